"""One table and one class, as successive releases of an application define them."""

import sqlalchemy as sa
from pydantic import create_model
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from labox_orm import StorableMixin, StorableModel, StorableType
from tests.fixtures.app import add
from tests.fixtures.databases import only_on

everywhere = only_on("sqlite", "postgresql", "mariadb")


def new_base():
    class Base(StorableMixin, DeclarativeBase):
        pass

    return Base


def entity(engine, cls=StorableModel, /, columns=(), **options):
    """Map the table `runs`, whose column `value` holds `cls`."""
    namespace = {
        "__tablename__": "runs",
        "id": mapped_column(sa.Integer, primary_key=True, autoincrement=False),
        "value": mapped_column(StorableType(cls, **options), nullable=True),
        **dict(columns),
    }
    Run = type("Run", (new_base(),), namespace)
    Run.metadata.create_all(engine)
    return Run


def fill(engine, Run, *values):
    add(engine, *(Run(id=n, value=value) for n, value in enumerate(values, 1)))


def assign(engine, Run, key, value):
    with Session(engine) as session, session.begin():
        session.get_one(Run, key).value = value


def values(engine, Run):
    with Session(engine) as session:
        return [run.value for run in session.scalars(sa.select(Run).order_by(Run.id))]


def refs(engine, Run):
    with Session(engine) as session:
        return list(session.scalars(sa.select(Run.value).order_by(Run.id)))


def model(version=1, upgrade=None, tags=None, **fields):
    """Define the class `Rod`, in place of any earlier one."""

    class Hooks(StorableModel):
        @classmethod
        def storable_upgrade(cls, data, version):
            return upgrade(data) if upgrade else data

        def storable_tags(self):
            return tags(self) if tags else {}

    keywords = {"class_id": "4e3417e000000001", "class_version": version}
    return create_model("Rod", __base__=Hooks, __cls_kwargs__=keywords, **fields)


def in_metres():
    return model(length=int)


def in_millimetres(on_upgrade=lambda metres: None, **options):
    def upgrade(data):
        on_upgrade(data["length"])
        return {"length": data["length"] * 1000}

    return model(2, upgrade, length=int, **options)


def old_rods(engine, *lengths, **options):
    Run, Rod = entity(engine, **options), in_metres()
    fill(engine, Run, *(length and Rod(length=length) for length in lengths))
    return Run


def lengths(engine, Run):
    """Read with a class that can upgrade nothing, so that a value left behind shows."""
    model(2, length=int)
    return [rod and rod.length for rod in values(engine, Run)]


def outcome(report):
    return report.rows_rewritten, report.rows_unchanged, [it.key for it in report.problems]

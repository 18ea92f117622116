import enum
import io
import json
import uuid
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pytest
import sqlalchemy as sa
from pydantic import BaseModel, ConfigDict, computed_field
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from labox_orm import (
    ConfigurationError,
    LaboxError,
    Registry,
    SchemaError,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableType,
    StorableValue,
    StorageError,
)
from labox_orm.builtin import FileStorage
from labox_orm.orm.backfilling import backfill
from tests.fixtures.app import Trial, add, async_engine_like, count, with_real_transactions
from tests.fixtures.databases import only_on, run

pytestmark = pytest.mark.usefixtures("storage")


class Tagged(StorableModel, class_id="bacf111000000001"):
    size: int

    def storable_tags(self):
        return {"size": self.size}


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")


class Strict(BaseModel):
    model_config = ConfigDict(strict=True)
    day: date
    notes: Open | None = None
    trials: list[Trial] = []

    @computed_field
    def year(self) -> int:
        return self.day.year


@dataclass
class Point:
    x: float


class Shade(enum.Enum):
    light = 1
    dark = 2


class JsonInText(sa.TypeDecorator):
    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value if isinstance(value, str) else json.dumps(value)

    def process_result_value(self, value, dialect):
        return json.loads(value)


@pytest.fixture
def base():
    class Base(StorableMixin, DeclarativeBase):
        pass

    return Base


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("labox_orm.orm.batches.BATCH_ROWS", 2)


@pytest.fixture
def table(engine, base):
    """Makes an entity with the attributes `old` and `new`, and a row for each old value."""

    def make(*olds, source=sa.JSON, target=Trial, **attributes):
        attributes = {
            "__tablename__": "runs",
            "id": mapped_column(sa.Integer, primary_key=True, autoincrement=False),
            "old": mapped_column(source),
            "new": mapped_column(StorableType(target), nullable=True),
            **attributes,
        }
        entity = type("Run", (base,), attributes)
        base.metadata.create_all(engine)
        add(engine, *(entity(id=key, old=old) for key, old in enumerate(olds, 1)))
        return entity

    return make


def column(engine, entity, name="new", **options):
    with Session(engine, **options) as session:
        rows = session.scalars(sa.select(entity).order_by(*sa.inspect(entity).primary_key))
        return [getattr(row, name) for row in rows]


def sites(*names):
    return [{"site": name} for name in names]


def trials(*names):
    return [name and Trial(site=name) for name in names]


def test_json_is_validated_and_nulls_stay_empty(engine, table, storage):
    olds = [{"site": "é報", "counts": [1]}, None, sa.null(), {"site": 5}, {"site": "b"}]
    Run = table(*olds, source=sa.JSON().with_variant(JSONB(), "postgresql"))

    report = backfill(engine, source=Run.old, target=Run.new)

    assert (report.ok, report.rows_filled, report.rows_empty) == (False, 2, 1)
    assert [(it.key, it.message) for it in report.problems] == [
        (4, "site: Input should be a valid string")
    ]
    assert column(engine, Run) == [Trial(site="é報", counts=[1]), *trials(None, None, None, "b")]
    assert column(engine, Run, "old") == [*olds[:2], None, *olds[3:]]
    assert storage.count("write") == 1


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@only_on("sqlite")
@pytest.mark.parametrize(
    ("source", "old", "target", "expected"),
    [
        (sa.JSON, [{"site": "a"}], list[Trial], [Trial(site="a")]),
        (sa.JSON, {"x": 1}, Point, Point(1.0)),
        (sa.JSON, {"a": [2**70, None]}, dict, {"a": [2**70, None]}),
        (sa.JSON, 0.1 + 0.2, float, 0.1 + 0.2),
        (sa.JSON, "null", str, "null"),
        (sa.JSON, [], list, []),
        (sa.JSON, [1], Any, [1]),
        (sa.JSON, {"a": 1}, StorableValue, StorableValue({"a": 1})),
        (sa.JSON, [1], StorableFile, StorableFile(b"[1]", content_type="application/json")),
        (sa.JSON, {"day": "2020-01-02"}, Strict, Strict(day=date(2020, 1, 2))),
        (sa.Text, '{"site": "a"}', Trial, Trial(site="a")),
        (sa.Text, '\ufeff{"site": "a"}', Trial, Trial(site="a")),
        (sa.Text, "\ufeffnull", Trial, None),
        (sa.Text, "\ufeffa", str, "\ufeffa"),
        (sa.LargeBinary, '{"é": 1}'.encode("utf-8-sig"), dict, {"é": 1}),
        (sa.LargeBinary, '{"site": "é"}'.encode("utf-16"), Trial, Trial(site="é")),
        (sa.LargeBinary, "[1]".encode("utf-8-sig"), bytes, b"\xef\xbb\xbf[1]"),
        (sa.Text, "null", Trial, None),
        (sa.Text, "null", str, "null"),
        (sa.Text, "", str, ""),
        (sa.Text, "é", bytes, "é".encode()),
        (sa.LargeBinary, b'{"site": "a"}', Trial, Trial(site="a")),
        (sa.LargeBinary, "é".encode(), str, "é"),
        (sa.LargeBinary, b"", StorableFile, StorableFile(b"")),
        (JsonInText, {"site": "a"}, Trial, Trial(site="a")),
    ],
)
def test_value_takes_the_type_of_the_target(engine, table, source, old, target, expected):
    Run = table(old, source=source, target=target)
    assert backfill(engine, Run.old, Run.new).problems == ()
    [value] = column(engine, Run)
    assert (value, type(value)) == (expected, type(expected))


def test_bytes_are_kept_exactly(engine, table):
    Run = table(b"\xff\x00\r\n", b"", None, source=sa.LargeBinary, target=bytes)
    assert backfill(engine, Run.old, Run.new).ok
    assert column(engine, Run) == [b"\xff\x00\r\n", b"", None]


@only_on("sqlite")
def test_bytes_in_the_format_of_the_target_are_read_by_its_serializer(engine, table):
    Run = table(npy(np.arange(3)), b"no array", source=sa.LargeBinary, target=np.ndarray)
    assert [it.key for it in backfill(engine, Run.old, Run.new).problems] == [2]
    assert column(engine, Run)[0].tolist() == [0, 1, 2]


@only_on("sqlite")
def test_keys_that_a_model_would_drop_are_refused_until_converted(engine, table):
    kept = {"day": "2020-01-02", "year": 2020, "notes": {"any": 1}}
    Run = table(kept, {**kept, "trials": [{"site": "a", "day": 1}]}, target=Strict)

    [problem] = backfill(engine, Run.old, Run.new).problems
    assert problem.key == 2
    assert problem.message.startswith("Strict would drop trials.0.day. Add the fields")
    assert column(engine, Run) == [Strict(day=date(2020, 1, 2), notes=Open(any=1)), None]

    def convert(old):
        return Strict.model_validate(old, strict=False)

    assert backfill(engine, Run.old, Run.new, convert=convert).ok
    assert column(engine, Run)[1].trials == [Trial(site="a")]


@only_on("sqlite")
def test_convert_serves_a_type_that_cannot_be_validated(engine, table):
    Run = table([1, 2], [[1], []], None, target=np.ndarray)
    assert "give backfill a function" in backfill(engine, Run.old, Run.new).problems[0].message

    report = backfill(engine, Run.old, Run.new, convert=np.array)
    assert [(it.key, it.message[:10]) for it in report.problems] == [(2, "ValueError")]
    assert (report.rows_filled, report.rows_empty) == (1, 1)
    assert column(engine, Run)[0].tolist() == [1, 2]


@only_on("sqlite")
def test_rows_that_cannot_be_read_or_stored_do_not_spoil_their_batch(engine, table):
    olds = [{"size": 1}, "{not json", {"size": 3}, {"size": 2**64}, {"size": 5}]
    Run = table(*olds, source=JsonInText, target=Tagged)
    report = backfill(engine, Run.old, Run.new)
    assert [it.key for it in report.problems] == [2, 4]
    assert "The tag 'size'" in report.problems[1].message
    assert report.rows_filled == count(engine) == 3


@only_on("sqlite")
def test_failure_keeps_finished_batches_and_a_second_run_does_the_rest(
    engine, table, storage, small_batches
):
    Run = table(*sites(*"abcde"))

    def fail_later(operation, key):
        if operation == "write" and storage.count("write") == 2:
            raise OSError("disk full")

    storage.before = fail_later
    with pytest.raises(StorageError, match="disk full"):
        backfill(engine, Run.old, Run.new)
    assert column(engine, Run) == trials("a", "b", None, None, None)

    steps = []
    report = backfill(engine, Run.old, Run.new, progress=lambda *step: steps.append(step))
    assert (report.ok, report.rows_filled) == (True, 3)
    assert steps == [("filling", 2, 3), ("filling", 3, 3)]
    assert column(engine, Run) == trials(*"abcde")
    assert backfill(engine, Run.old, Run.new).rows_filled == 0
    assert count(engine) == 5


@only_on("sqlite")
def test_large_rows_make_small_batches(engine, table, monkeypatch):
    monkeypatch.setattr("labox_orm.orm.batches.BATCH_SIZE", 100)
    Run = table(*sites("a", "b", "c" * 200, "d"))
    done = []
    assert backfill(engine, Run.old, Run.new, progress=lambda *step: done.append(step[1])).ok
    assert done == [2, 3, 4]


def test_what_the_application_writes_meanwhile_wins(engine, table):
    Run = table(*sites(*"abcd"))

    def convert(old):
        if old["site"] == "d":
            with Session(engine) as session, session.begin():
                session.get_one(Run, 1).new = Trial(site="set")
                session.get_one(Run, 2).old = {"site": "changed"}
                session.delete(session.get_one(Run, 3))
                session.add(Run(id=0, old={"site": "added"}))
        return Trial(**old)

    report = backfill(engine, Run.old, Run.new, convert=convert)
    assert column(engine, Run) == trials(None, "set", None, "d")
    assert report.rows_filled == 1
    assert [(it.key, it.message) for it in report.problems] == [
        (None, "Rows that were locked, changed or added meanwhile: 2. Run backfill again.")
    ]
    assert backfill(engine, Run.old, Run.new).ok
    assert column(engine, Run) == trials("added", "set", "changed", "d")


@only_on("postgresql", "mariadb")
def test_row_in_an_open_transaction_is_neither_awaited_nor_overwritten(engine, table):
    Run = table(*sites(*"ab"))
    with Session(engine) as session, session.begin():
        session.get_one(Run, 1).new = Trial(site="set")
        session.flush()
        report = backfill(engine, Run.old, Run.new)
    assert (report.ok, report.rows_filled) == (False, 1)
    assert column(engine, Run) == trials("set", "b")


@only_on("postgresql")
def test_rows_that_a_policy_hides_are_not_taken_for_done(engine, table):
    Run = table(*sites(*"ab"))
    role = f"labox_test_{uuid.uuid4().hex[:12]}"
    run(
        engine.url,
        f"CREATE USER {role} PASSWORD 'guest';"
        f"GRANT ALL ON SCHEMA public TO {role};"
        f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role};"
        "ALTER TABLE runs ENABLE ROW LEVEL SECURITY; CREATE POLICY first ON runs USING (id = 1)",
    )
    try:
        url = engine.url.set(username=role, password="guest")
        report = backfill(sa.create_engine(url, poolclass=sa.NullPool), Run.old, Run.new)
    finally:
        run(engine.url, f"DROP OWNED BY {role}", f"DROP ROLE {role}")
    assert (report.ok, report.rows_filled) == (False, 1)
    assert "Row-level security" in report.problems[0].message


def test_composite_keys_are_walked_and_reported(engine, table, small_batches):
    Run = table(
        id=mapped_column(sa.Enum(Shade), primary_key=True),
        token=mapped_column("the token", sa.Uuid, primary_key=True),
        day=mapped_column(sa.Date, primary_key=True),
        __table_args__=(sa.PrimaryKeyConstraint("id", "the token", "day"),),
    )
    keys = [(s, uuid.UUID(int=n), date(2020, 1, d)) for s in Shade for n in (1, 2) for d in (1, 2)]
    bad = keys[2:5]
    olds = [{} if key in bad else {"site": "a"} for key in keys]
    add(
        engine, *(Run(id=i, token=t, day=d, old=o) for (i, t, d), o in zip(keys, olds, strict=True))
    )

    report = backfill(engine, Run.old, Run.new)
    assert (report.rows_filled, len(report.problems)) == (5, 3)
    assert {it.key for it in report.problems} == set(bad)


@only_on("sqlite", "postgresql")
@pytest.mark.parametrize("joined", [False, True])
def test_subclass_fills_only_its_own_rows(engine, base, joined):
    class Run(base):
        __tablename__ = "runs"
        id = mapped_column(sa.String(9), primary_key=True)
        kind = mapped_column(sa.String(9))
        old = mapped_column(sa.JSON)
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "run"}

    class Child(Run):
        if joined:
            __tablename__ = "children"
            run_id = mapped_column(sa.ForeignKey("runs.id"), primary_key=True)
        new = mapped_column("stored", StorableType(Trial), nullable=True)
        __mapper_args__ = {"polymorphic_identity": "child"}

    class Grandchild(Child):
        __mapper_args__ = {"polymorphic_identity": "grand"}

    base.metadata.create_all(engine)
    entities = {"a": Run, "b": Child, "c": Grandchild}
    add(engine, *(cls(id=name, old={"site": name}) for name, cls in entities.items()))

    assert backfill(engine, Run.old, Grandchild.new).rows_filled == 1
    assert column(engine, Child) == trials(None, "c")
    assert backfill(engine, Child.old, Child.new).rows_filled == 1
    assert column(engine, Child) == trials("b", "c")
    assert count(engine) == 2


@only_on("sqlite")
def test_timestamps_and_version_counters_stay(engine, table):
    then, version = datetime(2020, 1, 1), sa.Column(sa.Integer)
    Run = table(
        {"site": "a"},
        updated_at=mapped_column(sa.DateTime, default=then, onupdate=datetime.now),
        version=version,
        __mapper_args__={"version_id_col": version},
    )
    assert backfill(engine, Run.old, Run.new).rows_filled == 1
    assert column(engine, Run, "updated_at") + column(engine, Run, "version") == [then, 1]


@only_on("sqlite")
@pytest.mark.parametrize(
    "setup", [with_real_transactions, lambda it: it.execution_options(isolation_level="AUTOCOMMIT")]
)
def test_any_transaction_mode_and_registry_serve(engine, table, storage, tmp_path, setup):
    Run = table(*sites("a"))
    registry = Registry(storages=[FileStorage(tmp_path / "other")])
    assert backfill(setup(engine), Run.old, Run.new, registry=registry).ok
    assert column(engine, Run, info={"labox": registry}) == trials("a")
    assert storage.calls == []


@only_on("sqlite")
def test_unusable_arguments_are_refused(engine, table, base):
    class Other(base):
        __tablename__ = "others"
        name = mapped_column(sa.String(9), primary_key=True)

    Run = table(*sites("a"))
    for arguments, message in [
        ((engine, Run.old, Run.old), "takes a storable attribute"),
        ((engine, "old", Run.new), "takes a mapped column"),
        ((engine, Run.new_manifest, Run.new), "takes a mapped column"),
        ((engine, Run.id, Run.new), "JSON, text or binary column, and Run.id is Integer"),
        ((engine, Run.new, Run.new), "JSON, text or binary"),
        ((engine, Other.name, Run.new), "on one entity"),
        ((async_engine_like(engine), Run.old, Run.new), "blocking driver"),
    ]:
        with pytest.raises(LaboxError, match=message):
            backfill(*arguments)
    with pytest.raises(ConfigurationError, match="No storage is configured"):
        backfill(engine, Run.old, Run.new, registry=Registry())
    with pytest.raises(SchemaError, match="alembic upgrade head"):
        backfill(sa.create_engine("sqlite://"), Run.old, Run.new)
    assert column(engine, Run) == [None]


@only_on("sqlite")
def test_number_that_a_decimal_would_get_rounded_is_reported(engine):
    class Price(BaseModel):
        total: Decimal
        share: float = 0

    class Base(DeclarativeBase):
        pass

    class Cart(StorableMixin, Base):
        __tablename__ = "carts"
        id = mapped_column(sa.Integer, primary_key=True)
        old = mapped_column(sa.Text)
        price = mapped_column(StorableType(Price))

    Base.metadata.create_all(engine)
    long = "12345678901234567.891"
    documents = [f'{{"total": {long}}}', f'{{"total": "{long}", "share": {long}}}']
    add(engine, *(Cart(id=n, old=old) for n, old in enumerate(documents, 1)))
    [problem] = backfill(engine, Cart.old, Cart.price).problems
    assert (problem.key, long in problem.message) == (1, True)
    with Session(engine) as session:
        assert session.get(Cart, 2).price.total == Decimal(long)


@only_on("sqlite")
@pytest.mark.parametrize("source", [sa.Text, sa.JSON])
def test_a_column_of_paths_is_reported_until_it_is_converted(engine, table, tmp_path, source):
    (path := tmp_path / "scan").write_bytes(b"the file")
    elsewhere = ["uploads/a b.pdf", "My Report.pdf", "ab/cd/ef01", r"C:\My scans\a", "s3://b/key"]
    Run = table(str(path), *elsewhere, source=source, target=StorableFile)

    report = backfill(engine, Run.old, Run.new)
    assert (report.ok, report.rows_filled) == (False, 0)
    assert ["convert=StorableFile" in it.message for it in report.problems] == [True] * 6

    assert backfill(engine, Run.old, Run.new, convert=StorableFile).rows_filled == 1
    assert column(engine, Run) == [StorableFile(b"the file", "scan"), *[None] * 5]


@only_on("sqlite")
@pytest.mark.usefixtures("small_batches")
def test_texts_become_files_and_only_a_clear_path_among_them_is_reported(engine, table):
    texts = ["Hello.", "<p>a</p>", "a/b.txt\nc/d.txt", "", "3.14", "n/a", "See a.pdf", "é" * 9999]
    Run = table(*texts, "uploads/a.pdf", source=sa.Text, target=StorableFile)
    assert [it.key for it in backfill(engine, Run.old, Run.new).problems] == [9]
    assert [file.read().decode() for file in column(engine, Run)[:-1]] == texts


@only_on("sqlite")
def test_value_that_the_old_type_gives_is_taken_as_it_is(engine, table):
    Run = table(np.arange(3), source=sa.PickleType, target=np.ndarray)
    assert backfill(engine, Run.old, Run.new).ok
    assert column(engine, Run)[0].tolist() == [0, 1, 2]


@only_on("sqlite")
def test_error_of_the_database_is_not_blamed_on_a_row(engine, table):
    Run = table(*sites("a"))

    @sa.event.listens_for(engine, "before_cursor_execute", retval=True)
    def spoil_the_read(connection, cursor, statement, parameters, *rest):
        return statement.replace("AS labox_state", "AS AS"), parameters

    with pytest.raises(sa.exc.OperationalError):
        backfill(engine, Run.old, Run.new)

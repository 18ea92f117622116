"""How `rewrite` finds its rows, and treats them beside a running application."""

import enum
import uuid
from datetime import date, datetime, timedelta

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session, mapped_column

from labox_orm import (
    LaboxError,
    SchemaError,
    StaleValueError,
    StorableModel,
    StorableType,
    collect,
    history,
    load,
    rewrite,
    verify,
)
from tests.fixtures.app import add, async_engine_like, count, with_real_transactions
from tests.fixtures.databases import only_on, run
from tests.orm.rewriting.support import (
    assign,
    entity,
    everywhere,
    fill,
    in_metres,
    in_millimetres,
    lengths,
    model,
    new_base,
    old_rods,
    outcome,
    refs,
)


def during_upload(storage, action):
    """Act once, after a batch has been read and before its rows are locked."""

    def before(operation, key):
        if operation == "write":
            storage.before = lambda *_: None
            action()

    storage.before = before


def point(engine, key, ref):
    """Commit a value that older code has stored."""
    with engine.begin() as connection:
        connection.execute(
            sa.text("UPDATE runs SET value = :ref WHERE id = :key"), {"ref": ref.hex, "key": key}
        )


def past(engine, Run):
    with Session(engine) as session:
        records = history(session.get_one(Run, 1), "value")
        return [(load(session, it).length, it.created_at) for it in records]


def with_history(engine):
    Run, Rod = old_rods(engine, 1, keep_versions=2), in_metres()
    for length in (2, 3, 4):
        assign(engine, Run, 1, Rod(length=length))
    return Run


@everywhere
def test_what_is_committed_meanwhile_wins(engine, storage):
    Run = old_rods(engine, 1, 2, 3, 4, 5, 6)
    stored_by_older_code = refs(engine, Run)[5]
    assign(engine, Run, 6, None)
    Rod = in_millimetres()

    def commit():
        assign(engine, Run, 1, Rod(length=7))
        assign(engine, Run, 2, None)
        point(engine, 3, stored_by_older_code)
        with engine.begin() as connection:
            connection.execute(sa.delete(Run.__table__).where(Run.id == 4))

    during_upload(storage, commit)
    assert outcome(rewrite(engine, Run.value)) == (2, 1, [])
    assert lengths(engine, Run) == [7, None, 6000, 5000, None]
    collect(engine, grace=timedelta(0))
    assert (count(engine), verify(engine).ok) == (3, True)


def test_row_that_is_mended_meanwhile_is_not_named(engine):
    Run = old_rods(engine, 1)

    def mend(metres):
        assign(engine, Run, 1, Rod(length=7))
        raise ValueError("bent")

    Rod = in_millimetres(mend)
    assert outcome(rewrite(engine, Run.value, dry_run=True)) == (0, 1, [])


@everywhere
@pytest.mark.parametrize("released", [True, False])
def test_locked_row_is_tried_again_and_else_named(engine, released):
    Run = old_rods(engine, 1)
    in_millimetres()
    options = {"timeout": 0} if engine.name == "sqlite" else {}
    impatient = sa.create_engine(engine.url, connect_args=options, poolclass=sa.NullPool)
    with engine.connect() as other:
        other.execute(sa.text("UPDATE runs SET id = id"))
        report = rewrite(impatient, Run.value, progress=lambda *_: released and other.commit())
    assert outcome(report) == ((1, 0, []) if released else (0, 0, [1]))
    assert released or "Run rewrite again" in report.problems[0].message
    assert lengths(engine, Run) == [1000 if released else 1]


@everywhere
def test_history_keeps_its_length_and_its_times(engine):
    Run = with_history(engine)
    in_millimetres()
    before, [old] = past(engine, Run), refs(engine, Run)

    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])
    assert refs(engine, Run) != [old]
    assert past(engine, Run) == before
    collect(engine, grace=timedelta(0))
    assert (past(engine, Run), count(engine)) == (before[:3], 3)


@everywhere
@pytest.mark.parametrize("writes", ["during", "after"])
def test_history_is_whole_beside_a_writer(engine, storage, writes):
    Run = with_history(engine)
    Rod = in_millimetres()
    with Session(engine, expire_on_commit=False) as session:
        row = session.get_one(Run, 1)
        session.commit()

        def write():
            row.value = Rod(length=5)
            session.commit()

        if writes == "during":
            during_upload(storage, write)
        assert rewrite(engine, Run.value).ok
        if writes == "after":
            collect(engine, grace=timedelta(0))
            write()
    collect(engine, grace=timedelta(0))
    assert [length for length, _ in past(engine, Run)] == [5, 4000, 3000]
    assert count(engine) == 3


@only_on("postgresql", "mariadb")
def test_collect_cannot_take_earlier_versions_while_a_row_is_swapped(engine):
    Run = with_history(engine)
    in_millimetres()
    free = []

    @sa.event.listens_for(engine, "after_cursor_execute")
    def look(connection, cursor, statement, *rest):
        if statement.startswith("UPDATE runs"):
            with engine.connect() as other:
                query = "SELECT id FROM labox_manifests FOR UPDATE SKIP LOCKED"
                free.extend(uuid.UUID(str(it)) for it in other.scalars(sa.text(query)))

    assert rewrite(engine, Run.value).rows_rewritten == 1
    with Session(engine) as session:
        earlier = history(session.get_one(Run, 1), "value")[1:]
    assert [it.id in free for it in earlier] == [False, False, True]


def test_value_kept_across_a_commit_is_stale_once_its_row_is_rewritten(engine):
    Run = old_rods(engine, 1)
    in_millimetres()
    with Session(engine) as session:
        row = session.get_one(Run, 1)
        rod = row.value
        session.commit()
        assert rewrite(engine, Run.value).rows_rewritten == 1
        rod.length += 1
        with pytest.raises(StaleValueError):
            session.commit()
    assert lengths(engine, Run) == [1000]


@everywhere
def test_timestamps_and_version_counters_stay(engine):
    then, version = datetime(2020, 1, 1), sa.Column(sa.Integer)
    by_server = "CURRENT_TIMESTAMP" + " ON UPDATE CURRENT_TIMESTAMP" * ("m" in engine.name)
    columns = {
        "updated_at": mapped_column(sa.DateTime, default=then, onupdate=datetime.now),
        "touched_at": mapped_column(sa.DateTime, default=then, server_default=sa.text(by_server)),
        "version": version,
        "__mapper_args__": {"version_id_col": version},
    }
    Run = old_rods(engine, 1, columns=columns)
    in_millimetres()
    assert rewrite(engine, Run.value).rows_rewritten == 1
    with Session(engine) as session:
        row = session.get_one(Run, 1)
        assert (row.updated_at, row.touched_at, row.version) == (then, then, 1)


class Shade(enum.Enum):
    light = 1
    dark = 2


@everywhere
def test_composite_keys_are_walked_and_reported(engine, small_batches):
    columns = {
        "id": mapped_column(sa.Enum(Shade), primary_key=True),
        "token": mapped_column("the token", sa.Uuid, primary_key=True),
        "day": mapped_column(sa.Date, primary_key=True),
        "__table_args__": (sa.PrimaryKeyConstraint("id", "the token", "day"),),
    }
    Run, Rod = entity(engine, columns=columns), in_metres()
    keys = [(s, uuid.UUID(int=n), date(2020, 1, d)) for s in Shade for n in (1, 2) for d in (1, 2)]
    bad = keys[2:5]
    rods = {key: Rod(length=int(key not in bad)) for key in keys}
    add(engine, *(Run(id=i, token=t, day=d, value=rod) for (i, t, d), rod in rods.items()))
    in_millimetres(lambda metres: 1 / metres)

    report = rewrite(engine, Run.value)
    assert (report.rows_rewritten, len(report.problems)) == (5, 3)
    assert {it.key for it in report.problems} == set(bad)


def test_row_that_its_key_does_not_find_is_named(engine):
    Run = entity(engine, columns={"id": mapped_column(sa.DateTime, primary_key=True)})
    add(engine, Run(id=datetime(2020, 1, 1), value=in_metres()(length=1)))
    with engine.begin() as connection:
        connection.execute(sa.text("UPDATE runs SET id = '2020-01-01 00:00:00'"))
    in_millimetres()
    assert outcome(rewrite(engine, Run.value)) == (0, 0, [datetime(2020, 1, 1)])


@everywhere
@pytest.mark.parametrize("kind", ["single", "joined", "concrete"])
def test_subclasses_are_covered_once(engine, kind):
    Base = new_base()

    class Run(Base):
        __tablename__ = "runs"
        id = mapped_column(sa.String(9), primary_key=True)
        value = mapped_column(StorableType(StorableModel))
        if kind != "concrete":
            sort = mapped_column(sa.String(9))
            __mapper_args__ = {"polymorphic_on": sort, "polymorphic_identity": "run"}

    class Child(Run):
        if kind != "single":
            __tablename__ = "children"
        if kind == "joined":
            id = mapped_column(sa.ForeignKey("runs.id"), primary_key=True)
        if kind == "concrete":
            id = mapped_column(sa.String(9), primary_key=True)
            value = mapped_column(StorableType(StorableModel))
        spare = mapped_column("the spare", StorableType(StorableModel), nullable=True)
        __mapper_args__ = {"polymorphic_identity": "child", "concrete": kind == "concrete"}

    Base.metadata.create_all(engine)
    Rod = in_metres()
    add(
        engine,
        Run(id="a", value=Rod(length=1)),
        Child(id="b", value=Rod(length=2), spare=Rod(length=3)),
    )
    in_millimetres()

    for columns, rows in [
        ([Run.value], 2),
        ([Child.value, Run.value, Run.value], 2),
        ([Child], 2),
        ([Base], 3),
    ]:
        assert outcome(rewrite(engine, *columns, dry_run=True)) == (rows, 0, [])
    assert outcome(rewrite(engine, Child.value)) == (1, 0, [])
    assert outcome(rewrite(engine, Run.value, Child.spare)) == (2, 1, [])
    model(2, length=int)
    with Session(engine) as session:
        rods = [session.get_one(Run, "a").value, session.get_one(Child, "b").spare]
    assert [rod.length for rod in rods] == [1000, 3000]


@everywhere
def test_large_values_make_small_batches(engine, monkeypatch):
    monkeypatch.setattr("labox_orm.orm.batches.BATCH_SIZE", 100)
    Run, done = entity(engine, bytes), []
    fill(engine, Run, b"a", b"b", b"c" * 200, b"d")
    assert rewrite(engine, Run.value, progress=lambda *step: done.append(step[1])).ok
    assert done == [2, 3, 4]


def test_small_values_share_requests(engine, storage):
    Run = old_rods(engine, *range(1, 101))
    in_millimetres()
    storage.calls.clear()
    assert rewrite(engine, Run.value).rows_rewritten == 100
    assert (storage.count("read"), storage.count("write")) == (1, 1)


@only_on("postgresql")
def test_rows_that_a_policy_hides_are_not_taken_for_checked(engine):
    Run = old_rods(engine, 1, 2)
    role = f"labox_test_{uuid.uuid4().hex[:12]}"
    run(
        engine.url,
        f"CREATE USER {role} PASSWORD 'guest';"
        f"GRANT USAGE ON SCHEMA public TO {role};"
        f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role};"
        "ALTER TABLE runs ENABLE ROW LEVEL SECURITY; CREATE POLICY first ON runs USING (id = 1)",
    )
    try:
        url = engine.url.set(username=role, password="guest")
        report = rewrite(sa.create_engine(url, poolclass=sa.NullPool), Run.value, dry_run=True)
    finally:
        run(engine.url, f"DROP OWNED BY {role}", f"DROP ROLE {role}")
    assert outcome(report) == (0, 1, [None])


@pytest.mark.parametrize(
    "setup", [with_real_transactions, lambda it: it.execution_options(isolation_level="AUTOCOMMIT")]
)
def test_any_transaction_mode_serves(engine, setup):
    Run = old_rods(engine, 1)
    in_millimetres()
    assert outcome(rewrite(setup(engine), Run.value)) == (1, 0, [])
    assert lengths(engine, Run) == [1000]


def test_unusable_arguments_are_refused(engine):
    Run = old_rods(engine, 1)
    for arguments, message in [
        ((engine,), "needs the columns"),
        ((engine, Run.id), "takes a storable attribute"),
        ((engine, "Run.value"), "takes a storable attribute"),
        ((engine, Run.value, new_base()), "has no storable column"),
        ((engine, in_metres()), "has no storable column"),
        ((async_engine_like(engine), Run.value), "blocking driver"),
    ]:
        with pytest.raises(LaboxError, match=message):
            rewrite(*arguments)
    with pytest.raises(SchemaError, match="alembic upgrade head"):
        rewrite(sa.create_engine("sqlite://"), Run.value)

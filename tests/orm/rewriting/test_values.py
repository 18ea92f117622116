"""Which values `rewrite` saves again, and which it names and leaves."""

import shutil
import warnings
from collections.abc import Iterable
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from pydantic import BaseModel, PositiveInt, create_model
from sqlalchemy.orm import Session

from labox_orm import (
    LaboxWarning,
    ManifestRef,
    Registry,
    StorableFile,
    StorableModel,
    StorableSpec,
    StorableStream,
    StorableValue,
    StorageError,
    StreamSerializer,
    configure,
    rewrite,
    save,
)
from labox_orm.builtin import FileStorage, JsonStreamSerializer
from tests.fixtures.app import count, statements
from tests.orm.rewriting.support import (
    assign,
    entity,
    everywhere,
    fill,
    in_metres,
    in_millimetres,
    lengths,
    model,
    old_rods,
    outcome,
    refs,
    values,
)

LINES = StorableSpec(serializer=JsonStreamSerializer)
both_runs = pytest.mark.parametrize("dry_run", [True, False])


def writes(sent):
    return [sql for sql in sent if not sql.startswith(("SELECT", "SET"))]


@everywhere
def test_old_values_get_todays_form_once(engine, storage, small_batches):
    Run = old_rods(engine, 1, None, 3, 4)
    Rod = in_millimetres()
    assign(engine, Run, 4, Rod(length=4000))
    steps = []

    report = rewrite(engine, Run.value, progress=lambda *step: steps.append(step))
    assert (report.ok, report.dry_run, report.columns) == (True, False, ("Run.value",))
    assert outcome(report) == (2, 1, [])
    assert steps == [("Run.value", 2, 3), ("Run.value", 3, 3)]
    assert lengths(engine, Run) == [1000, None, 3000, 4000]

    files = storage.files()
    with statements(engine) as sent:
        assert outcome(rewrite(engine, Run.value)) == (0, 3, [])
    assert (writes(sent), storage.files()) == ([], files)


@everywhere
def test_dry_run_needs_no_right_to_write(engine, storage):
    Run = old_rods(engine, 1, 2)
    in_millimetres(lambda metres: 1 / (metres - 2))
    reader = sa.create_engine(engine.url, poolclass=sa.NullPool)

    @sa.event.listens_for(reader, "connect")
    def read_only(driver, record):
        if engine.name == "postgresql":
            driver.read_only = True  # Through a pooler, a SET would reach other clients.
        elif engine.name == "sqlite":
            driver.execute("PRAGMA query_only = ON")
        else:
            driver.cursor().execute("SET SESSION TRANSACTION READ ONLY")

    storage.calls.clear()
    report = rewrite(reader, Run.value, dry_run=True)
    assert (report.ok, report.dry_run, outcome(report)) == (False, True, (1, 0, [2]))
    assert storage.count("write", "delete") == 0
    with pytest.raises(sa.exc.DBAPIError, match=r"(?i)read.?only"):
        rewrite(reader, Run.value)


@both_runs
def test_field_with_a_default_that_is_renamed_without_an_alias_is_named(engine, dry_run):
    Run, Old = entity(engine), model(place=(str, ""))
    fill(engine, Run, Old(place="north"))
    before = refs(engine, Run)
    model(site=(str, ""))

    [problem] = rewrite(engine, Run.value, dry_run=dry_run).problems
    assert (problem.column, problem.key) == ("Run.value", 1)
    assert "Rod.place, which today's class would drop" in problem.message
    assert (refs(engine, Run), count(engine)) == (before, 1)

    New = model(2, lambda data: {"site": data["place"]}, site=(str, ""))
    assert outcome(rewrite(engine, Run.value, dry_run=dry_run)) == (1, 0, [])
    assert values(engine, Run) == [New(site="north")]


@both_runs
def test_each_bad_row_of_a_batch_is_named_and_the_others_go_on(engine, storage, dry_run):
    Run = old_rods(engine, *range(1, 9))
    for key in (2, 3):
        earlier = set(storage.files())
        assign(engine, Run, key, in_metres()(length=20 + key))
        [path] = set(storage.files()) - earlier
        path.unlink() if key == 2 else path.write_bytes(b"x" * path.stat().st_size)
    assign(engine, Run, 4, model(3, length=int)(length=4))
    with engine.begin() as connection:
        row = "(SELECT value FROM runs WHERE id = 7)"
        connection.exec_driver_sql(
            f"UPDATE labox_manifests SET unpacker_name = 'gone' WHERE id = {row}"
        )
    in_millimetres(
        lambda metres: 1 / (metres - 5),
        tags=lambda rod: {"bad": object()} if rod.length == 6000 else {},
    )
    before = refs(engine, Run)

    report = rewrite(engine, Run.value, dry_run=dry_run)
    assert outcome(report) == (2, 0, [2, 3, 4, 5, 6, 7])
    reasons = ["missing", "sha256", "version", "ZeroDivisionError", "The tag 'bad'", "'gone'"]
    for problem, reason in zip(report.problems, reasons, strict=True):
        assert reason in problem.message
    assert refs(engine, Run)[1:7] == before[1:7]


@both_runs
def test_value_that_breaks_a_new_rule_is_named(engine, dry_run):
    fill(engine, entity(engine, list[int]), [1], [-1])
    report = rewrite(engine, entity(engine, list[PositiveInt]).value, dry_run=dry_run)
    assert outcome(report) == (0, 1, [2])
    assert "greater than 0" in report.problems[0].message


@both_runs
@pytest.mark.parametrize("stored_in_a_union", [True, False])
@pytest.mark.parametrize("action", ["error", "ignore"])
def test_guess_at_a_unions_member_does_not_become_a_fact(
    engine, dry_run, stored_in_a_union, action
):
    Charge, Refund, Fee = (create_model(name, cents=int) for name in ("Charge", "Refund", "Fee"))
    Run = entity(engine)
    fill(engine, Run, model(item=Charge | Fee if stored_in_a_union else Charge)(item={"cents": 5}))
    model(item=Refund | Fee)

    with warnings.catch_warnings(action=action):
        report = rewrite(engine, Run.value, dry_run=dry_run)
    assert outcome(report) == (0, 0, [1])
    assert "Rod.item: it was saved" in report.problems[0].message
    with pytest.warns(LaboxWarning, match="it was saved"):
        values(engine, Run)


def test_assigning_a_value_again_settles_which_member_it_is(engine):
    Charge, Fee = (create_model(name, cents=int) for name in ("Charge", "Fee"))
    Run = entity(engine)
    fill(engine, Run, model(item=Charge)(item={"cents": 5}))
    model(item=Charge | Fee)
    with pytest.warns(LaboxWarning, match="assign the value again"):
        assign(engine, Run, 1, *values(engine, Run))
    assert outcome(rewrite(engine, Run.value)) == (0, 1, [])


def test_field_that_a_cell_of_a_frame_would_lose_is_named(engine):
    Run = entity(engine, pd.DataFrame)
    fill(engine, Run, pd.DataFrame({"rod": [model(length=int, note=str)(length=1, note="a")]}))
    in_metres()
    assert ".note" in rewrite(engine, Run.value).problems[0].message


def test_columns_upgrade_is_applied_for_good(engine):
    class Point(BaseModel):
        x: int

    fill(engine, entity(engine, dict), {"across": 1})
    Run = entity(engine, Point, upgrade=lambda data: {"x": data["across"]})
    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])
    assert values(engine, entity(engine, Point)) == [Point(x=1)]


def test_values_take_todays_serializer_and_storage(engine, storage, tmp_path):
    fill(engine, entity(engine, dict), {"a": 1})
    Run = entity(engine, dict, serializer="labox.msgpack.value@v1")
    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])

    other = FileStorage(tmp_path / "other", name="other")
    both = Registry(storages=[storage, other], default_storage=other)
    assert outcome(rewrite(engine, Run.value, registry=both)) == (1, 0, [])
    configure(storage=other)
    with Session(engine) as session:
        run = session.get_one(Run, 1)
        [content] = run.value_manifest.contents
        assert (run.value, content.serializer_name) == ({"a": 1}, "labox.msgpack.value@v1")


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.arange(20_000.0),
        lambda: pd.DataFrame({"a": [1.5, None], "b": ["x", "y"]}),
        lambda: {"a": float("nan")},
        lambda: b"",
        lambda: StorableFile(b"", "empty.txt"),
        lambda: StorableValue([1]),
        lambda: StorableStream(iter([{"a": 1}])),
        lambda: model(rows=Annotated[list[int], LINES])(rows=[1, 2]),
        lambda: model(rows=Annotated[list[int], LINES])(rows=[]),
        lambda: model(rows=Annotated[Iterable[int], LINES])(rows=iter([])),
    ],
)
@both_runs
def test_no_kind_of_value_is_saved_again_for_nothing(engine, make, dry_run):
    value = make()
    Run = entity(engine, type(value))
    fill(engine, Run, value)
    assert outcome(rewrite(engine, Run.value, dry_run=dry_run)) == (0, 1, [])


def test_file_is_neither_downloaded_nor_copied(engine, storage):
    Run = entity(engine)
    fill(engine, Run, model(scan=StorableFile)(scan=StorableFile(b"pixels", "a.png")))
    [path] = storage.folder.rglob("*.png")
    model(2, scan=StorableFile)
    storage.calls.clear()

    assert outcome(rewrite(engine, Run.value, dry_run=True)) == (1, 0, [])
    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])
    assert {operation for operation, key in storage.calls if key.endswith(".png")} == {"size"}
    assert list(storage.folder.rglob("*.png")) == [path]
    assert values(engine, Run)[0].scan.read() == b"pixels"


def log_of(item, field="rods", base=StorableModel, **keywords):
    keywords["class_id"] = "4e3417e000000002"
    fields = {field: Annotated[Iterable[item], LINES]}
    return create_model("Log", __base__=base, __cls_kwargs__=keywords, **fields)


def test_items_of_a_stream_get_todays_form_once(engine):
    Run, Rod = entity(engine), in_metres()
    fill(engine, Run, log_of(Rod)(rods=(Rod(length=n) for n in (1, 2))))
    log_of(in_millimetres())
    assert outcome(rewrite(engine, Run.value, dry_run=True)) == (1, 0, [])
    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])
    assert outcome(rewrite(engine, Run.value)) == (0, 1, [])
    log_of(model(2, length=int))
    assert [rod.length for rod in values(engine, Run)[0].rods] == [1000, 2000]


@both_runs
@pytest.mark.parametrize("renamed", [False, True])
def test_stream_whose_item_does_not_load_or_loses_a_field_is_named(engine, dry_run, renamed):
    class Renaming(StorableModel):
        @classmethod
        def storable_upgrade(cls, data, version):
            return {"items": data["rods"]}

    fine = {"length": 1}
    Run, Log = entity(engine), log_of(dict)
    streams = [[fine, {"length": "long"}], [fine, fine], [fine, {**fine, "note": "bent"}]]
    fill(engine, Run, *(Log(rods=iter(items)) for items in streams))
    field, keywords = ("items", {"base": Renaming, "class_version": 2}) if renamed else ("rods", {})
    log_of(in_metres(), field, **keywords)

    report = rewrite(engine, Run.value, dry_run=dry_run)
    assert outcome(report) == (1, 0, [1, 3])
    assert "[1].length" in report.problems[0].message
    assert f"Log.{field}[1].note" in report.problems[1].message


@both_runs
def test_stream_that_fails_in_its_upgrade_spoils_no_other_row(engine, dry_run):
    Run, rows = entity(engine), Annotated[Iterable[int], LINES]
    fill(engine, Run, *(model(rows=rows)(rows=iter([n])) for n in (1, 0, 3)))
    model(2, lambda data: {"rows": (6 // n for n in data["rows"])}, rows=rows)

    report = rewrite(engine, Run.value, dry_run=dry_run)
    assert outcome(report) == (2, 0, [2])
    assert "ZeroDivisionError" in report.problems[0].message
    assert count(engine) == (3 if dry_run else 5)
    with Session(engine) as session:
        assert [list(session.get_one(Run, it).value.rows) for it in (1, 3)] == [[6], [2]]


@everywhere
def test_tags_are_kept_and_todays_win(engine):
    Run, Rod = entity(engine), model(length=int, tags=lambda rod: {"length": 1, "unit": "m"})
    with Session(engine) as session, session.begin():
        manifest = save(session, Rod(length=1), tags={"owner": "Zoë"})
        session.add(Run(id=1, value=ManifestRef(manifest.id)))
    in_millimetres(tags=lambda rod: {"length": rod.length})

    assert outcome(rewrite(engine, Run.value)) == (1, 0, [])
    assert outcome(rewrite(engine, Run.value)) == (0, 1, [])
    with Session(engine) as session:
        tags = session.get_one(Run, 1).value_manifest.tags
    assert tags == {"length": 1000, "unit": "m", "owner": "Zoë"}


@pytest.mark.parametrize(
    ("failing", "dry_run"), [("read", True), ("read", False), ("write", False)]
)
def test_outage_stops_the_run_and_a_second_does_the_rest(
    engine, storage, small_batches, failing, dry_run
):
    Run = old_rods(engine, 1, 2, 3, 4)
    in_millimetres()

    def fail(operation, key):
        if operation == failing:
            raise OSError("no route")

    with pytest.raises(StorageError, match="no route"):
        rewrite(
            engine, Run.value, dry_run=dry_run, progress=lambda *_: setattr(storage, "before", fail)
        )
    storage.before = lambda *_: None
    assert outcome(rewrite(engine, Run.value)) == ((4, 0, []) if dry_run else (2, 2, []))
    assert lengths(engine, Run) == [1000, 2000, 3000, 4000]


def test_outage_that_an_upgrade_meets_stops_the_run(engine, storage):
    Run = entity(engine)
    fill(engine, Run, model(scan=StorableFile)(scan=StorableFile(b"pixels", "a.png")))
    model(2, lambda data: {"size": len(data["scan"].read())}, size=int)

    def fail(operation, key):
        if key.endswith(".png"):
            raise OSError("no route")

    storage.before = fail
    with pytest.raises(StorageError, match="no route"):
        rewrite(engine, Run.value)


def test_storage_that_has_lost_everything_is_one_error(engine, storage):
    Run = old_rods(engine, 1, 2)
    assign(engine, Run, 2, in_metres()(length=3))
    shutil.rmtree(storage.folder)
    storage.folder.mkdir()
    with pytest.raises(StorageError, match="none of this database's objects"):
        rewrite(engine, Run.value, dry_run=True)


class Words(StreamSerializer):
    name = "tests.words@v1"
    types = (str,)
    content_type = "text/plain"

    def serialize_stream(self, values):
        for word in values:
            yield word.encode("ascii") + b" "

    def deserialize_stream(self, chunks):
        return iter(b"".join(chunks).decode().split())


def test_stream_that_fails_only_as_it_is_uploaded_spoils_no_other_row(engine, storage):
    configure(registry=Registry(serializers=[Words()], default_storage=storage))
    Run, Old = entity(engine), model(rows=Annotated[Iterable[str], LINES])
    fill(engine, Run, *(Old(rows=iter([word])) for word in ("a", "\xe9", "c")))
    model(rows=Annotated[Iterable[str], StorableSpec(serializer=Words)])

    report = rewrite(engine, Run.value)
    assert outcome(report) == (2, 0, [2])
    assert "ascii" in report.problems[0].message
    assert outcome(rewrite(engine, Run.value)) == (0, 2, [2])
    with Session(engine) as session:
        words = [list(session.get_one(Run, it).value.rows) for it in (1, 2, 3)]
    assert words == [["a"], ["\xe9"], ["c"]]


def test_row_whose_manifest_is_gone_is_named(engine):
    Run = old_rods(engine, 1, 2)
    with engine.begin() as connection:
        connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
        connection.exec_driver_sql("UPDATE runs SET value = ? WHERE id = 1", ("1" * 32,))
    assert outcome(rewrite(engine, Run.value)) == (0, 1, [1])

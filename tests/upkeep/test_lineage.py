"""A pack is repaired from a backup that has its contents in an earlier or a later pack."""

import shutil

import pytest

from labox_orm import repair, verify
from tests.fixtures.app import Run, add, stored
from tests.fixtures.databases import only_on
from tests.upkeep.support import back_up, execute, kinds, restore, small, sweep

pytestmark = only_on("sqlite")
VALUES = {key: small(key) * key for key in range(1, 9)} | {9: b"", 10: b"<"}


@pytest.fixture
def rewritten(app, storage, tmp_path):
    """The database as it was before its pack was rewritten twice. `older` has the first pack."""
    add(app, *(Run(id=key, raw=raw) for key, raw in VALUES.items()))
    shutil.copytree(storage.folder, tmp_path / "older")
    before = back_up(app)
    for keys in ("1, 4", "6"):
        execute(app, f"DELETE FROM runs WHERE id IN ({keys})")
        sweep(app)
    return before


@pytest.mark.usefixtures("rewritten")
def test_from_a_backup_older_than_the_pack(app, storage, tmp_path):
    [pack] = storage.files()
    data = pack.read_bytes()
    pack.unlink()
    assert repair(app, tmp_path / "older").objects_repaired == 1
    assert (pack.read_bytes(), verify(app).ok) == (data, True)


def test_from_the_storage_itself_after_an_old_database_is_restored(app, rewritten):
    restore(app, rewritten)
    [problem] = repair(app).problems
    assert sorted(row.primary_key for row in problem.rows) == [1, 4, 6]
    kept = {key: raw for key, raw in VALUES.items() if key not in (1, 4, 6)}
    assert {key: stored(app, Run.raw, key) for key in kept} == kept


def test_empty_location_is_filled_with_a_warning(app, storage, tmp_path, caplog):
    add(app, Run(id=1, raw=b"a"))
    storage.folder.rename(tmp_path / "real")
    assert kinds(repair(app, tmp_path / "real")) == []
    assert "may be the wrong folder" in caplog.text

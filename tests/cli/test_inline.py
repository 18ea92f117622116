import os

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session

import labox_orm
from tests.fixtures.app import Run, add, stored


@pytest.mark.skipif(bool(os.environ.get("LABOX_TEST_VERSION_1")), reason="needs version 2")
def test_commands_reach_contents_in_the_database(cli, app, storage, tmp_path):
    labox_orm.configure(storage="database://")
    add(app, Run(id=1, raw=b"kept here"))
    with Session(app) as session:
        ref = session.scalar(select(Run.raw))
    alone = ("--json", "--storage", "database://")
    assert cli("show", ref, *alone).json["contents"][0]["storage_name"] == "labox.database@v1"
    assert cli("stats", *alone).json["inline_size"] == cli("verify", *alone).json["bytes_read"] == 9
    assert cli("collect", "--apply", *alone).json["ok"]
    assert cli("export", ref, "out", *alone).code == 0
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [b"kept here"]
    assert cli("move", "labox.database@v1", storage.name, "--json").json["contents_moved"] == 1
    labox_orm.configure(storage=storage)
    assert (stored(app, Run.raw), len(storage.files())) == (b"kept here", 1)

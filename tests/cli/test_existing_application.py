"""Follows docs/existing-application.md: its file, its edits and its commands, in order."""

import re
import shlex
from importlib import import_module
from pathlib import Path

import alembic.config
from sqlalchemy import inspect, select
from sqlalchemy.orm import Session

from tests.cli.support import files_in
from tests.docs.follow import apply_diff, edit

PAGE = Path(__file__).parents[2] / "docs" / "existing-application.md"
DETAILS = [{"site": "north", "counts": [1, 2]}, None, {"site": "Zoë", "counts": []}]


def test_json_column_ends_up_on_s3(
    cli, forget_modules, tmp_path, monkeypatch, s3_client, s3_bucket
):
    monkeypatch.setattr("logging.config.fileConfig", lambda *_, **__: None)  # the tests' own stays

    def shell(line):
        program, *arguments = shlex.split(line)
        forget_modules()
        if program == "alembic":
            alembic.config.main(arguments)
        elif program != "pip":
            assert program == "labox-orm"
            result = cli(*arguments)
            assert result.code == 0, (line, result)

    def models():
        forget_modules()
        return import_module("models")

    page = PAGE.read_text().replace("my-bucket", s3_bucket)
    (_, first), *steps = re.findall(r"^```(python|diff|sh)\n(.*?)^```", page, re.M | re.S)
    Path("models.py").write_text(first)
    shell("alembic init migrations")
    edit("alembic.ini", "driver://user:pass@localhost/dbname", "sqlite:///app.db")
    metadata = "from models import Base\ntarget_metadata = Base.metadata"
    edit("migrations/env.py", "target_metadata = None", metadata)
    shell("alembic revision --autogenerate -m Start")
    shell("alembic upgrade head")
    before = models()
    with Session(before.engine) as session, session.begin():
        session.add_all(before.Run(details=details) for details in DETAILS)

    for language, block in steps:
        if language == "diff":
            apply_diff("models.py", block)
        else:
            for line in block.splitlines():
                shell(line)

    shell("alembic check")
    after = models()
    with Session(after.engine) as session:
        runs = session.scalars(select(after.Run).order_by(after.Run.id))
        assert [run.trial and run.trial.model_dump() for run in runs] == DETAILS
    assert [it["name"] for it in inspect(after.engine).get_columns("runs")] == ["id", "trial"]
    assert files_in(tmp_path / "blobs") == {}
    assert s3_client.list_objects_v2(Bucket=s3_bucket, Prefix="app/")["KeyCount"] == 1

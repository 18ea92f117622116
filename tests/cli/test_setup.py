import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import labox_orm
from tests.cli.support import saved
from tests.fixtures.app import Run, add


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("frob", "No such command"),
        ("ls --frob", "See `labox-orm ls --help`"),
        ("ls --older-than 7", "not a duration"),
        ("collect --grace -1d", "not a duration"),
        ("collect --grace 99999999999w", "100 years"),
        ("ls --tag site", "NAME=VALUE"),
        ("ls --tag =north", "tag"),
        ("ls", "alembic upgrade head"),
        ("show 123", "not a manifest's id"),
        ("ids nowhere", "no file or folder nowhere"),
        ("stats --app nowhere", "No module named 'nowhere'"),
        ("stats --app nowhere.py", "There is no file nowhere.py"),
        ("stats --app os:sep", "no module, Registry, Engine or application"),
        ("stats --database app.db", "such as sqlite:///app.db"),
        ("stats --database oracle://localhost/x", "does not support oracle"),
        ("stats --database postgresql+nothing://localhost/x", "labox-orm[postgres]"),
        ("verify --storage a --storage b", "NAME=LOCATION"),
        ("move ./blobs s3://bucket", "known: "),
        ("backfill Nothing.old Nothing.new", "--app"),
    ],
)
def test_bad_usage_is_one_line(cli, tmp_path, monkeypatch, arguments, message):
    (tmp_path / "empty.db").touch()
    monkeypatch.setenv("LABOX_DATABASE_URL", "sqlite:///empty.db")
    assert message in cli(*arguments.split()).error(2)


def test_help_and_version(cli):
    assert cli().code == 2
    assert cli("--help").code == 0
    assert "--apply" in cli("collect", "-h").out
    assert cli("--version").out == f"labox-orm {labox_orm.__version__}\n"
    assert "LABOX_DATABASE_URL" in cli("ls").error()


@pytest.mark.parametrize("url", ["sqlite:///typo.db", "sqlite:///file:typo.db?uri=true"])
def test_absent_sqlite_file_is_not_created(cli, url):
    assert "There is no SQLite database at" in cli("claim", "--database", url).error()
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("backend", "drivers"),
    [
        ("sqlite", ["sqlite+aiosqlite"]),
        ("postgresql", ["postgresql", "postgres", "postgresql+asyncpg"]),
        ("mariadb", ["mysql", "mariadb+asyncmy"]),
    ],
)
def test_url_of_an_async_application_or_without_a_driver_serves(cli, app, drivers):
    manifest = saved(app, b"value")
    for driver in drivers:
        if driver.startswith("mariadb") and not app.dialect.is_mariadb:
            driver = driver.replace("mariadb", "mysql")
        url = app.url.set(drivername=driver)
        if "asyncpg" in driver:
            url = url.update_query_dict({"ssl": "prefer", "prepared_statement_cache_size": "0"})
        result = cli("--json", "--database", url.render_as_string(hide_password=False), "ls")
        assert [row["id"] for row in result.json] == [manifest]


@pytest.fixture
def closed_port():
    """A port that this test holds, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.mark.parametrize(
    "arguments",
    [
        "ls --database postgresql://me:hunter2@{host}/app",
        "ls --database postgresql://me:x@{host}/hunter2@{host}/app",
        "ls --database postgresql://127.0.0.1:hunter2/app",
        "ls --database postgresql://me@{host}/app?password=hunter2&nothing=1",
        "ls postgresql://me:hunter2@{host}/app",
        "ls --databse=postgresql://me:hunter2@{host}/app",
        "show postgresql://me:hunter2@{host}/app",
        "verify --storage s3://key:hunter2@bucket/app",
        "move s3://key:hunter2/x@bucket other",
        "stats --app leaky",
    ],
)
def test_password_shows_in_no_error(cli, tmp_path, monkeypatch, closed_port, arguments):
    (tmp_path / "leaky.py").write_text("raise ValueError('mysql://me:' + 'hunter' + '2@db/app')")
    monkeypatch.setenv("LABOX_DATABASE_URL", f"postgresql://me:hunter2@127.0.0.1:{closed_port}/app")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed_port}")
    arguments = arguments.format(host=f"127.0.0.1:{closed_port}").split()
    result = cli(*arguments)
    assert result.error(result.code).startswith("Error: ")
    assert "hunter2" not in result.err
    monkeypatch.setenv("LABOX_TRACEBACK", "1")
    result = cli(*arguments)
    assert "Traceback" in result.err
    assert "hunter2" not in result.err


APPLICATION = """
from sqlalchemy.ext.asyncio import create_async_engine
import labox_orm
from labox_orm.builtin import FileStorage

print("starting")
engine = create_async_engine("sqlite+aiosqlite:///app.db")
registry = labox_orm.Registry(storages=[FileStorage("blobs")])
labox_orm.configure(storage="elsewhere")
"""


def test_application_gives_its_engine_and_storages(cli, app, tmp_path, monkeypatch):
    saved(app, b"value")
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "site_setup.py").write_text(APPLICATION)
    monkeypatch.delenv("LABOX_DATABASE_URL")

    def is_sound(*options):
        return cli("verify", "--json", "--app", "src/site_setup.py", *options).json["ok"]

    assert not is_sound()
    assert is_sound("--storage", "blobs")
    assert is_sound("--app", "site_setup:registry")
    monkeypatch.setenv("LABOX_DATABASE_URL", "sqlite:///typo.db")
    assert is_sound("--app", "site_setup:registry", "--app", "site_setup:engine")


def test_closed_pipe_ends_a_real_process_quietly(app):
    add(app, Run(raw=b"value"))
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "labox_orm.cli", "ls"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_database_without_a_blocking_driver_says_what_to_install(cli, monkeypatch, closed_port):
    monkeypatch.setattr("labox_orm.cli.setup.find_spec", lambda module: None)
    line = cli("ls", "--database", f"postgresql+asyncpg://127.0.0.1:{closed_port}/app").error()
    assert "one that is not async" in line
    assert "labox-orm[postgres]" in line


def test_unexpected_error_names_its_type_and_the_way_to_a_traceback(cli, app, monkeypatch):
    monkeypatch.setattr("labox_orm.upkeep.verify", lambda *_, **__: {}["odd"])
    assert cli("verify").error(1) == "Error: KeyError: 'odd' (LABOX_TRACEBACK=1 shows where)"


def test_command_runs_outside_the_main_thread(cli):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(cli, "--version").result().code == 0


FLASK_APP = """
import flask, flask_sqlalchemy, labox_orm

db = flask_sqlalchemy.SQLAlchemy()

class Note(labox_orm.StorableMixin, db.Model):
    id = db.Column(db.Integer, primary_key=True)
    body = db.Column(labox_orm.StorableType(dict))

def create_app():
    app = flask.Flask(__name__, instance_path=__file__ + ".instance")
    app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite:///notes.db"
    db.init_app(app)
    labox_orm.configure(storage="blobs")
    with app.app_context():
        db.create_all()
        db.session.merge(Note(id=1, body={"a": 1}))
        db.session.commit()
    return app
"""


@pytest.mark.parametrize("name", ["notes", "notes:app", "notes:create_app()"])
def test_app_may_be_one_of_flask_sqlalchemy(cli, tmp_path, name):
    ending = "" if name.endswith("()") else "\napp = create_app()"
    (tmp_path / "notes.py").write_text(FLASK_APP + ending)
    assert cli("verify", "--json", "--app", name).json["contents_checked"] == 1
    assert cli("rewrite", "--dry-run", "--app", name).code == 0

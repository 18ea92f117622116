import json
import sys
from typing import NamedTuple

import pytest

from labox_orm.cli import main
from labox_orm.storages import defaults


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def error(self, code=2):
        """The one line of a command that has failed."""
        assert (self.code, self.out) == (code, "")
        [line] = self.err.splitlines()
        return line


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def forget_modules(tmp_path, monkeypatch):
    """Makes the next import from the test's folder read the file again."""
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr("sys.path", list(sys.path))
    before = set(sys.modules)

    def forget():
        for name in set(sys.modules) - before:
            if str(tmp_path) in str(getattr(sys.modules[name], "__dict__", {}).get("__file__")):
                del sys.modules[name]

    yield forget
    forget()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, forget_modules):
    """Runs the command in the test's folder, as unconfigured as a new process is."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        forget_modules()
        capsys.readouterr()
        defaults._registry_for.cache_clear()
        with monkeypatch.context() as patch:
            patch.setattr(defaults, "_configured", None)
            code = main([str(argument) for argument in arguments])
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture
def app(app, storage, monkeypatch):
    """The small application, with its database and its folder in the environment."""
    monkeypatch.setenv("LABOX_DATABASE_URL", app.url.render_as_string(hide_password=False))
    monkeypatch.setenv("LABOX_STORAGE_URL", str(storage.folder))
    return app


@pytest.fixture
def terminal(capsys, monkeypatch):
    monkeypatch.setattr("_pytest.capture.CaptureIO.isatty", lambda self: True, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "160")

"""A SQLAlchemy that has renamed what the library relies on is refused, and drops no edit."""

import ast
import importlib.metadata
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sqlalchemy
from sqlalchemy.orm import Session

import labox_orm
from labox_orm.orm import compat
from labox_orm.orm import compat_checks as checks

PROGRAM = """
import labox_orm, sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

class Base(DeclarativeBase): ...

class Row(labox_orm.StorableMixin, Base):
    __tablename__ = "rows"
    id = mapped_column(sa.Integer, primary_key=True)
    data = mapped_column(labox_orm.StorableType(dict))

labox_orm.configure(storage="blobs")
Base.metadata.create_all(engine := sa.create_engine("sqlite://"))
with Session(engine) as session:
    session.add(Row(id=1, data={}))
    session.commit()
    session.get(Row, 1).data["edited"] = True
    session.commit()
"""

RENAMED = ["_is_clean", "_prepare_impl", "_begin(", "_current_fn", "_autoflush("]
CHANGES = {name: (name, f"_new{name}") for name in RENAMED}
CHANGES["unused"] = ("        if self._is_clean():\n", "        if False:\n")


@pytest.mark.parametrize("change", CHANGES)
def test_changed_sqlalchemy_fails_with_both_versions(tmp_path, change):
    source = Path(sqlalchemy.__file__).parent
    copy = shutil.copytree(
        source, tmp_path / "sqlalchemy", ignore=shutil.ignore_patterns("testing")
    )
    old, new = CHANGES[change]
    files = [path for path in (copy / "orm").glob("*.py") if old in path.read_text()]
    for path in files:
        path.write_text(path.read_text().replace(old, new))
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True)
    ours = importlib.metadata.version("labox-orm")
    expected = f"labox-orm {ours} does not work with SQLAlchemy {sqlalchemy.__version__}"
    assert files
    assert expected in run.stderr.decode()


def test_every_private_name_in_use_is_checked():
    listed = {
        name.lstrip(".")
        for names in checks.NAMES.values()
        for name in names.replace("|", " ").split()
    }
    used = set()
    for path in Path(compat.__file__).parent.glob("compat*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute):
                used.add(node.attr)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr":
                used.add(getattr(node.args[1], "value", ""))
    private = {name for name in used if name.startswith("_") and not name.startswith("__")}
    assert len(private) > 20
    assert private - listed == {"_all", "_unlisted"}  # These two are ours.


@pytest.mark.parametrize("name", ["_is_clean", "._flushing", "a|b"])
def test_absent_name_is_found(name):
    checks.require(Session, "_is_clean", "._flushing", "a|flush")
    with pytest.raises(labox_orm.ConfigurationError, match="has no"):
        checks.require(sqlalchemy.Table, name)


@pytest.mark.parametrize(
    ("table", "entry", "message"),
    [
        ("NAMES", {"orm:Gone": "name"}, "has no attribute 'Gone'"),
        ("PARAMETERS", {"orm:Session.flush": "self other"}, "Session.flush takes other arguments"),
    ],
)
def test_absent_class_and_other_arguments_are_found(monkeypatch, table, entry, message):
    monkeypatch.setattr(checks, table, entry)
    with pytest.raises(labox_orm.ConfigurationError, match=message):
        checks.check_sqlalchemy.__wrapped__()

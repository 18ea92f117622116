import pytest

SCRIPT = """
from pydantic import BaseModel
from sqlalchemy import String, create_engine
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column
from labox_orm import StorableMixin, StorableType, configure

class Base(DeclarativeBase): ...

class Point(BaseModel):
    {fields}

class Plot(StorableMixin, Base):
    __tablename__ = "plots"
    name = mapped_column(String, primary_key=True)
    corner = mapped_column(StorableType(Point))
    notes = mapped_column(StorableType(dict))

configure(storage="blobs")
engine = create_engine("sqlite:///app.db")
"""
FILL = """
Base.metadata.create_all(engine)
with Session(engine) as session, session.begin():
    session.add(Plot(name="[red]\\x1b[2J", corner=Point(x=1), notes={}))
"""


@pytest.fixture
def release(cli, tmp_path):
    def write(fields, rest=""):
        (tmp_path / "plots.py").write_text(SCRIPT.format(fields=fields) + rest)

    write("x: int", FILL)
    assert cli("stats", "--app", "plots").code == 0
    return write


def test_dry_run_names_rows_and_fails(cli, release):
    release("across: int = 0")
    result = cli("rewrite", "--dry-run", "--app", "plots")
    assert result.code == 1
    assert "Plot.corner, Plot.notes" in result.out
    assert r"Row [red]\x1b[2J of Plot.corner: The stored value has Point.x" in result.out

    result = cli("rewrite", "Plot.corner", "--app", "plots", "--json")
    [problem] = result.json["problems"]
    assert (result.code, problem["column"], problem["key"]) == (1, "Plot.corner", "[red]\x1b[2J")


def test_values_are_rewritten_unless_it_is_a_dry_run(cli, release, tmp_path):
    release("x: int; y: int = 0")
    (tmp_path / "entry.py").write_text("from plots import Base, engine")
    for options, rewritten in [(["--dry-run"], 1), ([], 1), ([], 0)]:
        result = cli("rewrite", "--app", "entry", "--json", *options)
        assert result.code == 0
        assert result.json == {
            "ok": True,
            "dry_run": bool(options),
            "columns": ["Plot.corner", "Plot.notes"],
            "rows_rewritten": rewritten,
            "rows_unchanged": 2 - rewritten,
            "problems": [],
        }


def test_terminal_gets_a_bar_for_each_column(cli, release, terminal):
    release("x: int")
    result = cli("rewrite", "--app", "plots")
    assert all(text in result.err for text in ("Plot.corner", "Plot.notes", "1/1"))


def test_having_nothing_to_check_is_an_error(cli, release):
    release("x: int")
    assert (
        "no storable column"
        in cli("rewrite", "--database=sqlite:///app.db", "--storage=blobs").error()
    )
    assert "storable attribute" in cli("rewrite", "Plot.name", "--app", "plots").error()

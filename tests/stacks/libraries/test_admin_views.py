"""`StorableModelView` in both admin sites, through HTTP."""

import csv
import html
import io
import json
import re
import subprocess
import sys
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pytest
import wtforms
from sqladmin.authentication import AuthenticationBackend
from sqlalchemy import select
from sqlalchemy.orm import Session
from starlette.testclient import TestClient

import labox_orm
from labox_orm import StorableFile
from labox_orm.builtin import DatabaseStorage
from tests.fixtures.app import add, count, statements, stored
from tests.stacks.libraries.admin_sites import (
    Bird,
    NightSurvey,
    Permit,
    Ring,
    Scan,
    Spot,
    Survey,
    full_bird,
    make_site,
    paths,
    png,
)

in_all = pytest.mark.parametrize("kind", ["sync", "async", "flask"])
in_one = pytest.mark.parametrize("kind", ["async"])


class Site:
    """A client that submits forms as a browser does."""

    def __init__(self, kind, engine, model=Bird, **options):
        app, self.engine = make_site(kind, engine, model, **options)
        self.at = paths(kind, model.__name__.lower())
        if kind == "flask":
            self.client = httpx.Client(transport=httpx.WSGITransport(app), base_url="http://test")
        else:
            self.client = TestClient(app, follow_redirects=False)

    def read(self, url):
        reply = self.client.get(url)
        assert reply.status_code == 200
        return reply.text

    def status(self, url):
        return self.client.get(url).status_code

    def submit(self, changes=(), *, url=None, form=None):
        """Return the form if it has come back, and else None."""
        url = url or self.at.edit
        parts = fields(form or self.read(url)) | dict(changes)
        body = b""
        for name, given in parts.items():
            for it in given if isinstance(given, list) else [given]:
                is_file = isinstance(it, tuple)
                data = it[1] if is_file else re.sub("\r?\n", "\r\n", it).encode()
                filename = f'; filename="{it[0]}"' if is_file else ""
                head = f'--edge\r\nContent-Disposition: form-data; name="{name}"{filename}\r\n\r\n'
                body += head.encode() + data + b"\r\n"
        headers = {"Content-Type": "multipart/form-data; boundary=edge"}
        reply = self.client.post(url, content=body + b"--edge--\r\n", headers=headers)
        assert reply.status_code in (200, 302, 400)
        return None if reply.status_code == 302 else reply.text


def fields(page):
    found = dict(re.findall(r'(?s)<textarea[^>]* name="(\w+)"[^>]*>(.*?)</textarea>', page))
    found = {name: html.unescape(text) for name, text in found.items()}
    for tag in re.findall("<input [^>]*>", page):
        it = dict(re.findall(r'(\w+)="(.*?)"', tag))
        if it.get("type") in ("text", "hidden", "file") and "name" in it:
            found[it["name"]] = ("", b"") if it["type"] == "file" else it.get("value", "")
    return found


def errors(page):
    found = re.findall(r'(?s)<div class="invalid-feedback">(.*?)</div>', page)
    return " ".join(html.unescape(re.sub("<.*?>", " ", " ".join(found))).split())


def row(engine):
    with Session(engine) as session:
        return session.execute(select(Bird.__table__).where(Bird.id == 1)).one()._asdict()


def change(engine, **values):
    with Session(engine) as session:
        for key, value in values.items():
            setattr(session.get(Bird, 1), key, value)
            session.commit()


@pytest.fixture(params=["async", "flask"])
def kind(request):
    return request.param


@pytest.fixture
def birds(engine, storage):
    Bird.metadata.create_all(engine)
    add(engine, full_bird(song=StorableFile(b"tweet", "song.mp3")))
    return engine


@pytest.fixture
def site(kind, birds):
    return Site(kind, birds)


@in_all
def test_saving_an_untouched_form_writes_no_value(site, birds, storage):
    before, writes, form = row(birds), storage.count("write"), site.read(site.at.edit)
    names = {"name", "photo", "song", "papers", "survey", "notes"}
    assert fields(form).keys() == names | {"survey-opened", "notes-opened"}
    assert site.submit({"name": "Egret", "site": "east", "trace": "1", "thumb": ("a", b"")}) is None
    assert (row(birds), storage.count("write")) == (before | {"name": "Egret"}, writes)


@in_all
def test_upload_download_and_clear(site, birds):
    papers = [("a.txt", b"a"), ("b.txt", b"b")]
    changes = {"photo": ("new.png", png(9, 9)), "song": ("empty.txt", b""), "papers": papers}
    assert site.submit(changes) is None
    assert stored(birds, Bird.thumb).filename == "new.webp"
    reply = site.client.get(site.at.file + "photo")
    assert (reply.content, reply.headers["Content-Type"]) == (png(9, 9), "image/png")
    assert reply.headers["Content-Disposition"].startswith("attachment")
    assert site.read(site.at.file + "song") == ""
    links = re.findall(r'href="([^"]*papers[^"]*)"', site.read(site.at.details))
    assert [site.read(html.unescape(it)) for it in links] == ["a", "b"]
    assert site.submit({"photo-clear": "on"}) is None
    assert row(birds)["photo"] is row(birds)["thumb"] is None
    for rest in ("photo", "papers&item=2", "papers&item=x", "name", "survey", "nothing"):
        assert site.status(site.at.file + rest) == 404


def test_rejected_file_is_an_error_of_its_field(site, birds):
    before = row(birds)
    form = site.submit({"name": "Egret", "photo": ("a.png", b"<html>"), "song": ("b.mp3", b"b")})
    assert "must be an image" in errors(form)
    assert "heron.png" in form
    assert form.count("choose it again") == 1
    assert "too large" in errors(site.submit({"photo": ("a.png", png() + bytes(200_000))}))
    assert row(birds) == before


def test_required_columns(kind, birds):
    site = Site(kind, birds, Permit)
    assert errors(site.submit(url=site.at.create)).count("required") == 2
    assert site.submit({"file": ("a.txt", b"a"), "data": "[]"}, url=site.at.create) is None
    assert "file-clear" not in site.read(site.at.edit)
    assert errors(site.submit({"file-clear": "on", "data": ""})).count("required") == 2
    assert stored(birds, Permit.data) == []
    assert site.submit({"data": "[1]"}) is None
    assert (stored(birds, Permit.file).read(), stored(birds, Permit.data)) == (b"a", [1])


@in_all
def test_edit_json(site, birds):
    data = json.loads(fields(site.read(site.at.edit))["survey"])
    data |= {"site": "süd", "spots": [{"x": 1}], "seenAt": "2026-05-01T06:00:00Z"}
    assert site.submit({"survey": json.dumps(data), "notes": " "}) is None
    survey, seen = stored(birds, Bird.survey), datetime(2026, 5, 1, 6, tzinfo=UTC)
    assert survey == Survey(site="süd", counts=[1, 2], spots=[Spot(1)], seenAt=seen)
    assert "token" not in survey.model_fields_set
    assert (row(birds)["site"], row(birds)["notes"]) == ("süd", None)
    assert "süd" in fields(site.read(site.at.edit))["survey"]


def test_invalid_json_is_shown_with_its_path_and_kept(site, birds):
    before, opened = row(birds), site.read(site.at.edit)
    for text, problem in {
        '{"site": "a", "counts": [1, "x"]}': "counts.1: Input should be a valid integer",
        '{"site": "a", "spots": [{"x": 1, "y": 2}]}': "spots.0.y: There is no such field.",
        '{"site": "a", "site": "b"}': "'site' is given more than once",
        '{"site": "a", "token": "**********"}': "mask of a secret",
        '{"site": </textarea>': "line 1 column 10",
        "[" * 5000: "recursion",
    }.items():
        form = site.submit({"name": "Egret", "survey": text}, form=opened)
        assert problem in errors(form)
        assert fields(form)["survey"] == text
    assert row(birds) == before


def test_change_by_someone_else(site, birds):
    opened = site.read(site.at.edit)
    change(birds, survey=Survey(site="theirs"))
    again = site.submit({"notes": "{"}, form=opened)
    assert site.submit({"notes": "{}"}, form=again) is None
    assert (row(birds)["site"], stored(birds, Bird.notes)) == ("theirs", {})
    again = site.submit({"survey": '{"site": "mine"}'}, form=opened)
    assert "Someone has changed this" in errors(again)
    assert row(birds)["site"] == "theirs"
    assert site.submit(form=again) is None
    assert row(birds)["site"] == "mine"


def with_private():
    survey = Survey(site="a")
    survey._visits = 3
    return survey


@in_one
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("survey", Survey(site="a", token="hunter2")),
        ("survey", Survey(site="a", seenAt=datetime(2026, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")))),
        ("survey", with_private()),
        ("survey", NightSurvey(site="a")),
        ("notes", {"a": (1, 2)}),
        ("notes", {"a": date(2026, 1, 1)}),
        ("notes", {"a": float("nan")}),
        ("notes", {"a": b"\xff"}),
        ("notes", {"a": {1: 2}}),
        ("notes", {"a": "x" * 100_000}),
        ("scan", Scan(pixels=np.zeros(2))),
        ("scan", Scan(source=StorableFile(b"a", "a.txt"))),
    ],
)
def test_value_that_json_would_change_is_read_only(site, birds, key, value):
    change(birds, **{key: value})
    before, form = row(birds), site.read(site.at.edit)
    assert key not in fields(form)
    assert "hunter2" not in form
    assert "cannot be loaded" not in form
    assert site.submit(form=form) is None
    assert "cannot be edited" in errors(site.submit({key: '{"site": "b"}'}, form=form))
    assert row(birds) == before


@in_all
def test_list_reads_no_object_in_a_constant_number_of_queries(site, birds, storage):
    def queries():
        storage.calls.clear()
        with statements(site.engine) as sent:
            page = site.read(site.at.list)
        assert storage.calls == []
        for text in ("heron.png", "Survey, ", "ndarray, 960.1 kB", "2 files, 11 bytes"):
            assert text in page
        return len(sent)

    one = queries()
    add(birds, *(full_bird() for _ in range(4)))
    assert queries() == one


@in_all
def test_pages_show_no_id_and_load_no_large_value(site, birds, storage, monkeypatch):
    sizes, read = [], storage.read
    monkeypatch.setattr(
        storage, "read", lambda key, start, end: sizes.append(end - start) or read(key, start, end)
    )
    ids = [it for it in row(birds).values() if hasattr(it, "hex")]
    for url in (site.at.list, site.at.details, site.at.edit, site.at.export):
        page = site.read(url)
        assert not any(str(it) in page or it.hex in page for it in ids)
        assert url == site.at.list or ("shape (300, 400)" in page and "7 rows" in page)
        assert "cannot be loaded" not in page
    assert 0 < max(sizes) < 100_000
    assert "<audio" in site.read(site.at.details)
    [line] = csv.DictReader(io.StringIO(page.lower()))
    assert (line["photo"], line["papers"]) == ("heron.png", "one.txt, two.txt")
    assert json.loads(line["notes"]) == {"weather": "fog"}


@in_all
def test_create_and_delete(site, birds, kind):
    assert site.submit({"name": "Coot", "photo": ("a.png", png())}, url=site.at.create) is None
    assert stored(birds, Bird.thumb, 2).filename == "a.webp"
    assert "Coot" in site.read(paths(kind, key=2).details)
    if kind == "flask":
        site.client.post("/admin/bird/delete/", data={"id": 1})
        site.client.post("/admin/bird/action/", data={"action": "delete", "rowid": 2})
    else:
        site.client.delete("/admin/bird/delete?pks=1,2")
    assert count(birds, Bird) == 0


@in_all
def test_damage_breaks_no_page(site, birds, storage, caplog):
    for path in storage.files():
        path.write_bytes(b"?" * path.stat().st_size)
    assert "heron.png" in site.read(site.at.list)
    for url in (site.at.details, site.at.edit, site.at.export):
        assert "cannot be loaded" in site.read(url)
    assert "Bird.survey" in caplog.text
    assert site.submit({"name": "Egret", "photo": ("a.png", png(5, 5))}) is None
    assert row(birds)["name"] == "Egret"
    assert site.client.get(site.at.file + "photo").content == png(5, 5)


def test_stored_text_is_escaped(site, birds):
    text = '"><i>x</i></textarea>{url}'
    song, papers = StorableFile(b"a", text, "audio/ogg"), [StorableFile(b"<svg/>", text + ".svg")]
    change(birds, song=song, papers=papers, notes={text: (text,)}, survey=Survey(site=text))
    for url in (site.at.list, site.at.details, site.at.edit):
        page = site.read(url)
        assert "&lt;i&gt;scan" in page
        assert "<i>" not in page
        assert not re.search('src="[^"]*papers', page)
    reply = site.client.get(site.at.file + "papers&inline=1")
    assert "sandbox" in reply.headers["Content-Security-Policy"]


def test_files_are_behind_the_checks_of_the_view(kind, birds):
    def status(**options):
        site = Site(kind, birds, **options)
        return site.status(site.at.file + "photo")

    hidden = {"column_list": ["name"], "column_details_list": ["name"]}
    assert status(is_accessible=lambda *_: False) == status(can_view_details=False) == 403
    assert status(**hidden) == 200
    assert status(**hidden, can_edit=False) == status(**hidden, form_columns=["name"]) == 404
    if kind == "flask":
        assert status(can_view_details=None) == 200
        assert status(get_query=lambda it: it.session.session.query(Bird).filter_by(id=2)) == 404
        assert status(get_one=lambda *_: None) == 404
    else:

        async def never(*_):
            return False

        backend = type("Backend", (AuthenticationBackend,), {"authenticate": never})("key")
        assert status(backend=backend) == 302
        assert status(check_can_view_details=never) == 403
        for query in ("list_query", "details_query"):
            assert status(**{query: lambda *_: select(Bird).filter_by(id=2)}) == 404
    site = Site(kind, birds, can_view_details=False)
    assert "column=photo" not in site.read(site.at.list)
    assert Site(kind, birds).status(paths(kind, key="x").file + "photo") == 404


def test_options_of_the_view_hold(kind, birds):
    site_of = (lambda *it: it[2].survey.site) if kind == "flask" else lambda *it: it[0].survey.site
    site = Site(
        kind,
        birds,
        column_list=["name", "survey"],
        column_formatters={"name": lambda *it: site_of(*it).upper(), "survey": site_of},
        column_labels={"photo": "Portrait"},
        form_columns=["photo", "site", "thumb", "name"],
    )
    assert "NORTH" in site.read(site.at.list)
    assert "north" in site.read(site.at.export)
    form = site.read(site.at.edit)
    assert list(fields(form)) == ["photo", "name"]
    assert "Portrait" in form


def test_field_of_ones_own(kind, birds):
    class Weather(wtforms.StringField):
        def process_formdata(self, sent):
            self.data = {"weather": sent[0]}

    site = Site(kind, birds, form_overrides={"notes": Weather})
    assert "fog" in fields(site.read(site.at.edit))["notes"]
    assert site.submit({"notes": "sun"}) is None
    assert stored(birds, Bird.notes) == {"weather": "sun"}


@in_one
def test_save_as_new_copies_what_was_left_alone(kind, birds):
    site = Site(kind, birds, save_as=True)
    assert site.submit({"save": "Save as new", "notes": "{}"}) is None
    assert stored(birds, Bird.trace, 2).shape == (300, 400)
    assert stored(birds, Bird.thumb, 2).filename == "heron.webp"
    assert stored(birds, Bird.notes, 2) == {}


@in_one
def test_checks_and_hooks_have_preloaded_values(kind, birds):
    seen = []

    async def check(view, request, bird):
        return bird.survey.site == "north"

    async def hook(view, data, bird, is_created, request):
        seen.append((data, bird.survey.site))

    query = select(Bird).options(labox_orm.preload(Bird.survey))
    site = Site(
        kind, birds, check_can_edit=check, on_model_change=hook, list_query=lambda *_: query
    )
    assert "Heron" in site.read(site.at.list)
    assert site.submit({"notes": "{}"}) is None
    assert seen == [({"name": "Heron", "notes": {}}, "north")]


@in_one
def test_other_exports(kind, birds):
    site = Site(kind, birds, use_pretty_export=True)
    assert "<div" not in site.read(site.at.export)
    assert json.loads(site.read("/admin/bird/export/json"))[0]["notes"] == {"weather": "fog"}


@in_one
def test_dataclass_is_created_without_a_file(kind, birds):
    site = Site(kind, birds, Ring)
    assert site.submit(url=site.at.create) is None
    assert (stored(birds, Ring.file), stored(birds, Ring.codes)) == (None, ["new"])


def test_values_in_the_database(kind, engine):
    labox_orm.configure(storage=DatabaseStorage())
    Bird.metadata.create_all(engine)
    add(engine, full_bird())
    site = Site(kind, engine)
    assert "shape (300, 400)" in site.read(site.at.details)
    assert site.client.get(site.at.file + "photo").content == png()


def test_missing_library_is_named():
    code = """if True:
        import importlib, sys
        sys.modules.update(sqladmin=None, flask=None, wtforms=None)
        for name in ("sqladmin", "flask_admin"):
            try:
                importlib.import_module(f"labox_orm.contrib.{name}")
            except ImportError as error:
                print(error)
    """
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert re.findall(r"labox-orm\[(.*)\]", said) == ["sqladmin", "flask-admin"]

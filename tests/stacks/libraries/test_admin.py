"""The default views of admin sites, which are made from the mapper alone."""

import re
import types

import flask
import flask_admin
import pytest
import sqladmin
from flask_admin.contrib.sqla import ModelView
from flask_sqlalchemy import SQLAlchemy
from starlette.applications import Starlette
from starlette.testclient import TestClient

from labox_orm import ConfigurationError
from tests.fixtures.app import Trial, async_engine_like, count, stored
from tests.stacks.libraries.pages import Page


def fields(html):
    return set(re.findall(r'<(?:input|select|textarea)[^>]* id="(\w+)"', html))


def check_untouched(engine):
    assert stored(engine, Page.title) == "new"
    assert stored(engine, Page.trial) == Trial(site="north")
    assert stored(engine, Page.file).read() == b"hello"
    assert count(engine, Page) == 3


@pytest.mark.parametrize("is_async", [False, True])
def test_sqladmin(pages, is_async):
    class PageAdmin(sqladmin.ModelView, model=Page):
        column_list = "__all__"

    site = Starlette()
    sqladmin.Admin(site, async_engine_like(pages) if is_async else pages).add_view(PageAdmin)
    with TestClient(site, follow_redirects=False) as client:
        form = client.get("/admin/page/edit/1").text
        assert fields(form) == {"title"}
        assert "secret.txt" not in form
        assert client.post("/admin/page/edit/1", data={"title": "new"}).status_code == 302
        assert client.post("/admin/page/create", data={"title": "third"}).status_code == 302
        for path in ("list", "details/1"):
            shown = client.get(f"/admin/page/{path}").text
            assert [word in shown for word in ("north", "a.txt", "ManifestRe")] == [
                True,
                True,
                False,
            ]
    check_untouched(pages)


def test_flask_admin(pages):
    site = flask.Flask(__name__)
    site.config.update(SECRET_KEY="testing", SQLALCHEMY_DATABASE_URI=pages.url)

    class PageAdmin(ModelView):
        can_view_details = True
        column_details_list = ["title", "trial", "file"]

    flask_admin.Admin(site).add_view(PageAdmin(Page, SQLAlchemy(site)))
    client = site.test_client()
    form = client.get("/admin/page/edit/?id=1").text
    assert fields(form) == {"title"}
    assert "secret.txt" not in form
    assert client.post("/admin/page/edit/?id=1", data={"title": "new"}).status_code == 302
    assert client.post("/admin/page/new/", data={"title": "third"}).status_code == 302
    assert "ManifestRe" not in client.get("/admin/page/").text
    assert "north" in client.get("/admin/page/details/?id=1").text
    check_untouched(pages)


OPTIONS = [
    ("column_searchable_list", ["trial"], "derived_column"),
    ("column_sortable_list", [Page.trial], "derived_column"),
    ("column_default_sort", ("trial", True), "derived_column"),
    ("form_columns", ["title", "trial"], "StorableModelView"),
]


@pytest.mark.parametrize(("option", "value", "remedy"), OPTIONS)
def test_view_that_would_act_on_the_id_is_refused(pages, option, value, remedy):
    with pytest.raises(ConfigurationError, match=f"{option} has 'trial'.*{remedy}"):
        type("View", (ModelView,), {option: value})(Page, SQLAlchemy())
    view = types.new_class(
        "View", (sqladmin.ModelView,), {"model": Page}, lambda it: it.update({option: value})
    )
    with pytest.raises(ConfigurationError, match=f"{option} has 'trial'.*{remedy}"):
        sqladmin.Admin(Starlette(), pages).add_view(view)

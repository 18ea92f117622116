"""Both admin sites in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.fixtures.app import add, stored
from tests.fixtures.web import serving_asgi, serving_wsgi
from tests.stacks.libraries.admin_sites import Bird, full_bird, make_site, paths, png


@pytest.fixture
def backend():
    return "sqlite"


@pytest.mark.parametrize("kind", ["async", "flask"])
def test_upload_preview_keep_clear_and_json_error(kind, engine, storage, page):
    def save():
        with page.expect_navigation():
            page.locator('input[type="submit"][value="Save"]').click()

    def expect_picture(column, width):
        picture = page.locator(f'img[src*="column={column}"]')
        picture.scroll_into_view_if_needed()
        expect(picture).to_have_js_property("naturalWidth", width)

    def ref(attribute):
        return stored(engine, attribute).id

    Bird.metadata.create_all(engine)
    add(engine, full_bird(photo=None))
    app, at = make_site(kind, engine)[0], paths(kind)
    survey = ref(Bird.survey_manifest)
    with (serving_wsgi if kind == "flask" else serving_asgi)(app) as root:
        page.goto(root + at.edit)
        file = {"name": "grey heron.png", "mimeType": "image/png", "buffer": png(300, 150)}
        page.set_input_files("#photo", file)
        save()
        expect_picture("thumb", 64)
        photo = ref(Bird.photo_manifest)

        page.goto(root + at.edit)
        expect_picture("photo", 300)
        page.fill("#name", "Egret")
        save()
        assert stored(engine, Bird.name) == "Egret"
        assert (ref(Bird.photo_manifest), ref(Bird.survey_manifest)) == (photo, survey)

        page.goto(root + at.edit)
        page.check("#photo-clear")
        page.fill("#survey", text := '{\n  "site": "south",\n  "counts": [1, "many"]\n}')
        save()
        expect(page.get_by_text("counts.1: Input should be a valid integer")).to_be_visible()
        expect(page.locator("#survey")).to_have_value(text)
        assert ref(Bird.photo_manifest) == photo

        page.fill("#survey", text.replace('"many"', "5"))
        save()
        assert (stored(engine, Bird.photo), stored(engine, Bird.survey).counts) == (None, [1, 5])
        page.close()  # The server would wait for its connections.

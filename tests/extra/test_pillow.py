import io
import random
import struct
import zlib
from datetime import timedelta

import pytest
from PIL import Image, ImageCms, ImageOps
from sqlalchemy import text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import (
    CorruptContentError,
    InvalidOptionError,
    StorableFile,
    StorableMixin,
    StorableType,
    StorageError,
    derived_column,
)
from labox_orm.extra.pillow import thumbnail
from tests.fixtures.app import add, stored
from tests.fixtures.databases import only_on
from tests.fixtures.files import PAGE, png

FORMATS = ["WEBP", "PNG", "JPEG", "AVIF"]


class Base(DeclarativeBase):
    pass


class Photo(StorableMixin, Base):
    __tablename__ = "photos"
    id: Mapped[int] = mapped_column(primary_key=True)
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))
    small: Mapped[StorableFile | None] = derived_column(
        "file", StorableType(StorableFile), using=thumbnail(20, 20)
    )


@pytest.fixture
def app(engine, storage):
    Base.metadata.create_all(engine)
    return engine


def encoded(image, format, **options):
    image.save(data := io.BytesIO(), format, **options)
    return data.getvalue()


def noise(format):
    pixels = random.Random(0).randbytes(200 * 200 * 3)
    return encoded(Image.frombytes("RGB", (200, 200), pixels), format)


def shrunk(data, width=20, height=20, format="PNG"):
    return Image.open(thumbnail(width, height, format)(StorableFile(data)).open())


@pytest.mark.parametrize("format", ["JPEG", "PNG", "GIF", "WEBP", "AVIF", "TIFF", "BMP"])
def test_a_thumbnail_keeps_the_proportions_and_is_never_enlarged(format):
    data = encoded(Image.new("RGB", (400, 100), "red"), format)
    assert [shrunk(data, *box).size for box in [(20, 20), (999, 10), (999, 999)]] == [
        (20, 5),
        (40, 10),
        (400, 100),
    ]


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_thumbnail_is_upright(format, orientation):
    image = Image.new("RGB", (320, 160), "white")
    image.paste("black", (0, 0, 160, 80))
    (exif := Image.Exif())[274] = orientation
    data = encoded(image, format, exif=exif)
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    expected.thumbnail((40, 30))
    found = shrunk(data, 40, 30)

    def corners(it):
        points = [(x, y) for x in (1, it.width - 2) for y in (1, it.height - 2)]
        return it.size, [it.convert("L").getpixel(at) < 128 for at in points]

    assert corners(found) == corners(expected)


@pytest.mark.parametrize("format", FORMATS)
def test_a_thumbnail_has_the_colour_profile_and_nothing_else_of_the_original(format):
    (exif := Image.Exif())[315] = "private"
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    notes = {"exif": exif, "xmp": b"private", "comment": "private", "icc_profile": profile}
    data = encoded(Image.new("RGB", (10, 10)), "JPEG", **notes)
    file = thumbnail(20, 20, format.lower())(StorableFile(data, "n" * 251 + ".jpg"))
    image = Image.open(file.open())
    assert (image.format, file.content_type) == (format, f"image/{format.lower()}")
    assert (dict(image.getexif()), image.info["icc_profile"]) == ({}, profile)
    assert b"private" not in file.read()


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "data",
    [
        png(mode="RGBA", color=(0, 0, 0, 0)),
        png(mode="LA", color=(0, 0)),
        encoded(Image.new("P", (40, 30)), "GIF", transparency=0),
        encoded(Image.new("RGB", (40, 30)), "PNG", transparency=(0, 0, 0)),
    ],
    ids=["rgba", "grey", "palette", "colour key"],
)
def test_transparency_is_kept_or_in_a_jpeg_is_white(data, format):
    pixel = shrunk(data, format=format).getpixel((5, 5))
    assert pixel == (255, 255, 255) if format == "JPEG" else pixel[3] == 0


@pytest.mark.parametrize(
    ("mode", "white"), [("I;16", 4000), ("I;16B", 60_000), ("F", 0.5), ("1", 1)]
)
def test_deep_greys_are_not_clipped(mode, white):
    image = Image.new(mode, (3, 1))
    image.putpixel((1, 0), type(white)(white / 2))
    image.putpixel((2, 0), white)
    small = shrunk(encoded(image, "TIFF"))
    greys = [small.getpixel((x, 0))[0] for x in range(3)]
    assert greys == pytest.approx([0, 0 if mode == "1" else 127, 255], abs=1)


def test_inks_become_colours():
    data = encoded(Image.new("CMYK", (8, 8), (0, 255, 255, 0)), "JPEG")
    assert shrunk(data).getpixel((1, 1)) == pytest.approx((255, 0, 0), abs=3)


def claiming(*size):
    """A PNG of a few bytes whose header claims this many pixels."""
    header = b"IHDR" + struct.pack(">II", *size) + png()[24:29]
    return png()[:12] + header + struct.pack(">I", zlib.crc32(header)) + png()[33:]


@pytest.mark.parametrize(
    "data",
    [
        b"",
        PAGE,
        encoded(Image.new("RGB", (8, 8)), "EPS"),
        *(noise(it)[:9000] for it in ("JPEG", "PNG", "WEBP", "GIF", "TIFF", "BMP")),
    ],
    ids=lambda data: data[:4].hex(),
)
def test_what_is_no_whole_image_has_no_thumbnail(data):
    assert thumbnail(20, 20)(StorableFile(data, "a.png")) is None


@pytest.mark.parametrize("size", [(8001, 8000), (100_000, 100_000), (1, 65_536)])
def test_too_many_pixels_are_never_decoded(size, monkeypatch):
    data = claiming(*size)
    monkeypatch.setattr("PIL.ImageFile.ImageFile.load", lambda _: pytest.fail("It was decoded."))
    assert thumbnail(20, 20)(StorableFile(data)) is None


@only_on("sqlite")
@pytest.mark.parametrize("format", ["PNG", "JPEG"])
@pytest.mark.parametrize("place", [0, 5000])
def test_a_fault_of_the_storage_does_not_pass_for_a_bad_picture(app, storage, format, place):
    add(app, Photo(id=1, file=StorableFile(data := noise(format), "a.png")))
    file = stored(app, Photo.file)
    [path] = [it for it in storage.files() if it.suffix == ".png"]
    path.write_bytes(data[:place] + b"\xff\xd9" * 50 + data[place + 100 :])
    with pytest.raises(CorruptContentError):
        thumbnail(20, 20)(file)

    def fail(*_):
        raise OSError("The disk is gone.")

    storage.before = fail
    with pytest.raises(StorageError):
        thumbnail(20, 20)(file)


def test_a_thumbnail_is_replaced_and_collected_with_its_source(app, storage):
    add(app, Photo(id=1, file=StorableFile(png((40, 20)), "wide.png")))
    for data, size in [(png((20, 40)), (10, 20)), (PAGE, None)]:
        with Session(app) as session, session.begin():
            session.get(Photo, 1).file = StorableFile(data, "new.png")
        small = stored(app, Photo.small)
        assert (small and Image.open(small.open()).size) == size
        assert labox_orm.collect(app, grace=timedelta(0)).ok
        kinds = sorted(it.suffix for it in storage.files() if it.suffix != ".pack")
        assert kinds == ([".png", ".webp"] if size else [".png"])


def test_backfill_makes_the_thumbnails_of_old_rows(app):
    add(app, Photo(id=1, file=StorableFile(png(), "a.png")), Photo(id=2, file=StorableFile(PAGE)))
    with app.begin() as connection:
        connection.execute(text("UPDATE photos SET small = NULL"))
    assert labox_orm.backfill(app, Photo.file, Photo.small).ok
    assert [stored(app, Photo.small, 1).filename, stored(app, Photo.small, 2)] == ["a.webp", None]


@pytest.mark.parametrize("arguments", [(0, 1), (1.5, 1), ("1", 1), (1, 99_999), (1, 1, "EPS")])
def test_unusable_arguments_are_refused(arguments):
    with pytest.raises(InvalidOptionError):
        thumbnail(*arguments)

import copy
import pickle

import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image

from labox_orm import SerializationError
from labox_orm.extra.imageio import Media, MediaSerializer
from labox_orm.testing import check_serializer
from tests.extra.support import reloaded

MEDIA = MediaSerializer()
NOISE = np.random.default_rng(0).integers(0, 256, (20, 30, 4), np.uint8)
RGB = NOISE[..., :3]


@pytest.mark.parametrize("form", ["png", "tiff", "bmp", "webp", "jpeg", "gif"])
def test_the_pixels_that_load_are_those_that_were_saved(form):
    media = Media(RGB, f"image/{form}")
    check_serializer(MEDIA, [media], refused=[RGB])
    loaded = reloaded(MEDIA, media)
    assert MEDIA.content_type_of(loaded) == f"image/{form}"
    assert np.array_equal(loaded.data, media.data)
    assert np.array_equal(loaded.data, RGB) == (form not in ("jpeg", "gif"))


@pytest.mark.parametrize(
    "pixels", [NOISE, NOISE[..., 0], NOISE[..., 0] * np.uint16(257), NOISE[..., 0] > 9]
)
def test_png_keeps_alpha_grey_and_depth(pixels):
    loaded = reloaded(MEDIA, Media(pixels)).data
    assert loaded.dtype == pixels.dtype
    assert np.array_equal(loaded, pixels)


def test_a_file_is_kept_byte_for_byte():
    file = iio.imwrite("<bytes>", RGB, extension=".jpg")
    assert MEDIA.serialize(Media(file)) is file


def test_pixels_cannot_be_edited_behind_the_file():
    source = RGB.copy()
    media = Media(source)
    source[:] = 0
    assert np.array_equal(media.data, RGB)
    with pytest.raises(ValueError, match="WRITEABLE"):
        media.data.flags.writeable = True


@pytest.mark.parametrize(
    "arguments",
    [
        (RGB / 255,),
        (NOISE[..., 0].astype(">i4") << 20,),
        (NOISE, "image/bmp"),
        (RGB, "video/mp4"),
        (b"not an image",),
        (b"GIF89a", "image/png"),
        ("photo.png",),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_a_format_cannot_hold_is_refused(arguments):
    with pytest.raises(SerializationError):
        Media(*arguments)


def test_a_pil_image_is_told_a_conversion_that_keeps_its_colours():
    image = Image.new("RGB", (2, 2), "red").convert("P")
    with pytest.raises(SerializationError, match=r'np\.asarray\(image\.convert\("RGBA"\)\)'):
        Media(image)
    assert Media(np.asarray(image.convert("RGBA"))).data[0, 0].tolist() == [255, 0, 0, 255]


def test_a_truncated_image_is_reported_when_it_is_decoded():
    media = MEDIA.deserialize(Media(RGB).encoded[:200])
    with pytest.raises(SerializationError, match="not valid image/png"):
        _ = media.data


def test_neither_an_image_nor_its_copy_can_be_changed():
    media = Media(RGB)
    with pytest.raises(AttributeError, match="immutable, so 'caption'"):
        media.caption = "x"
    for other in (copy.deepcopy(media), pickle.loads(pickle.dumps(media))):
        assert (other, other.data.flags.writeable) == (media, False)


def test_a_subclass_takes_attributes_and_needs_a_serializer_of_its_own():
    class Photo(Media): ...

    (photo := Photo(RGB)).caption = "x"
    assert not MEDIA.is_immutable(photo)
    check_serializer(MEDIA, [], refused=[photo])


def test_equal_images_hash_alike_and_show_their_format():
    media = Media(RGB)
    assert len({media, Media(media.encoded)}) == 1
    assert repr(media) == f"<Media image/png, {len(media.encoded)} bytes>"

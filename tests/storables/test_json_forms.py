"""Files and arrays in the JSON of Pydantic models, and in their JSON schemas."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel, ValidationError

from labox_orm import StorableFile, StorableModel, StorableStream

DESCRIBED = {"filename": "a.txt", "content_type": "text/plain", "size": None}


class Letter(BaseModel):
    files: list[StorableFile | int]


class Image(StorableModel, class_id="1a9e000000000001"):
    layers: dict[str, np.ndarray | None]
    path: Path = Path()
    sizes: Sequence[int] = ()
    log: StorableStream | None = None


def test_any_model_takes_a_file_and_describes_it():
    letter = Letter(files=[file := StorableFile(b"a", "a.txt"), 1])
    assert letter.model_dump()["files"][0] is file
    assert letter.model_dump(mode="json") == {"files": [DESCRIBED, 1]}


@pytest.mark.parametrize("data", [__file__, Path(__file__), b"bytes", DESCRIBED])
def test_no_input_becomes_a_file(data):
    with pytest.raises(ValidationError, match="instance of StorableFile"):
        Letter(files=[data])


def test_array_goes_through_json_unless_the_dump_has_a_fallback():
    image = Image(layers={"a": np.eye(2, dtype="int8"), "b": None}, path="x", sizes=[1])
    twin = Image.model_validate_json(image.model_dump_json())
    assert (twin.layers["a"].dtype, twin.layers["a"].tolist()) == ("int8", [[1, 0], [0, 1]])
    assert (twin.layers["b"], twin.path, twin.sizes) == (None, Path("x"), [1])
    assert image.model_dump(mode="json", fallback=np.ndarray.tolist)["layers"]["a"][0] == [1, 0]


@pytest.mark.parametrize("mode", ["validation", "serialization"])
def test_schemas(mode):
    fields = Image.model_json_schema(mode=mode)["properties"]
    assert "content_base64" in fields["layers"]["additionalProperties"]["anyOf"][0]["properties"]
    assert (fields["path"]["type"], fields["sizes"]["type"]) == ("string", "array")
    file, _ = Letter.model_json_schema(mode=mode)["properties"]["files"]["items"]["anyOf"]
    assert list(file["properties"]) == list(DESCRIBED)

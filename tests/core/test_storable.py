import dataclasses
import re
from uuid import UUID

import pytest
from sqlalchemy.orm import Session

from labox_orm import ConfigurationError, LaboxWarning, Registry, Storable, Unpacker, save
from tests.fixtures.databases import only_on


class NoContents(Unpacker):
    name = "tests.no-contents@v1"

    def unpack_object(self, obj, registry):
        return {}

    def repack_object(self, cls, contents, registry):
        return cls()


def define(name="Thing", bases=(Storable,), **options):
    return type(name, bases, {"__module__": __name__}, **options)


@pytest.mark.parametrize(
    ("class_id", "padded"),
    [
        ("c0de0001", "c0de0001-0000-0000-0000-000000000000"),
        ("C0DE0002aB", "c0de0002-ab00-0000-0000-000000000000"),
        ("c0de0003-1111-2222-3333-444444444444", "c0de0003-1111-2222-3333-444444444444"),
    ],
)
def test_class_id_is_padded_to_a_uuid(class_id, padded):
    cls = define(class_id=class_id)
    assert cls.storable_config().class_id == cls.get_storable_config().class_id == UUID(padded)
    assert Registry().get_storable(UUID(padded)) is cls


@pytest.mark.parametrize(
    "class_id", ["", "-", "xyzxyzxyz", "a" * 33, "c0de 0004", "c0de0004\n", 12]
)
def test_malformed_class_id_is_a_value_error(class_id):
    with pytest.raises(ValueError, match="Thing must be 8 to 32 hex digits"):
        define(class_id=class_id)


def test_short_class_id_warns_at_the_definition():
    with pytest.warns(LaboxWarning, match="'c0de05' of Thing is short") as caught:
        cls = define(class_id="c0de05")
    assert caught[0].filename == __file__
    assert cls.storable_config().class_id == UUID("c0de05".ljust(32, "0"))


@only_on("sqlite")
def test_placeholder_and_abstract_classes_cannot_be_saved(app):
    with pytest.warns(LaboxWarning, match="Thing has a placeholder") as caught:
        placeholder = define(class_id="...", unpacker=NoContents())
    assert re.search(r'class_id="[0-9a-f]{8,32}"', str(caught[0].message))
    child = define("Child", (define(class_id="c0de0006", unpacker=NoContents()),))
    assert isinstance(child.storable_config().unpacker, NoContents)
    with Session(app) as session:
        for cls in (placeholder, child):
            with pytest.raises(ConfigurationError, match="has no class id"):
                save(session, cls())
        with pytest.raises(ConfigurationError, match="has no unpacker"):
            save(session, define(class_id="c0de0007")())


def test_taken_class_id_names_both_classes():
    define("First", class_id="c0de0008")
    with pytest.raises(ConfigurationError, match=r"Second.*First"):
        define("Second", class_id="C0DE0008-00")


def test_class_defined_again_replaces_the_first():
    define(class_id="c0de0009")
    again = define(class_id="c0de0009")
    assert Registry().get_storable(again.storable_config().class_id) is again


def test_dataclass_with_slots_keeps_its_id():
    @dataclasses.dataclass(slots=True)
    class Slotted(Storable, class_id="c0de000a"):
        x: int

    assert Registry().get_storable(Slotted.storable_config().class_id) is Slotted


def test_an_unpacker_must_be_an_instance():
    with pytest.raises(ConfigurationError, match="must be an Unpacker instance"):
        define(unpacker=NoContents)

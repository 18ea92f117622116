import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session

from labox_orm import LaboxError, ManifestRef, MissingContentError
from tests.fixtures.app import count, statements
from tests.fixtures.databases import only_on
from tests.validation.garage import (
    ANN,
    INLINED,
    OWN,
    Car,
    Manual,
    Tag,
    User,
    errors,
    manual_ref,
    ref,
    run_async,
)

NOWHERE = "0193a1b2-0000-7000-8000-000000000000"


def dumped(engine, method="model_dump", key=1):
    with Session(engine) as session:
        return getattr(session.get_one(Car, key), method)()


def merge(engine, entity):
    with Session(engine) as session:
        session.merge(entity)
        session.commit()


def test_validated_refs_dump_is_equal_and_loads_nothing(garage, storage):
    data, text = dumped(garage, "model_dump_refs"), dumped(garage, "model_dump_json_refs")
    with statements(garage) as sent:
        for car in Car.model_validate(data), Car.model_validate_json(text):
            assert (car.owner_id, car.owner.id, [tag.id for tag in car.tags]) == (7, 7, [1, 2])
            assert car.model_dump_refs() == car.model_dump() == data
    assert (sent, storage.calls) == ([], [])


def test_merging_an_unchanged_dump_writes_nothing(garage, storage):
    car = Car.model_validate(dumped(garage, "model_dump_refs"))
    with statements(garage) as sent:
        merge(garage, car)
    assert {statement.split()[0] for statement in sent} == {"SELECT"}
    assert storage.calls == []


@only_on("sqlite", "postgresql")
def test_merge_restores_references_and_leaves_their_rows_alone(garage, storage):
    text = dumped(garage, "model_dump_json_refs")
    with Session(garage) as session:
        car = session.get_one(Car, 1)
        car.owner.name = "Anna"
        car.model_update(owner=None, tags=[Tag(id=3, label="new")], manual=Manual(title="Other"))
        session.commit()
    storage.calls.clear()
    merge(garage, Car.model_validate_json(text))
    assert storage.count("read", "write") == 0
    assert dumped(garage) == INLINED | {"owner": ANN | {"name": "Anna"}}


@pytest.mark.parametrize("save", [Session.merge, Session.add])
def test_refs_dump_makes_a_copy_under_a_new_key(garage, save):
    car = Car.model_validate(dumped(garage, "model_dump_refs") | {"id": None})
    with Session(garage) as session:
        save(session, car)
        session.commit()
    assert dumped(garage, key=2) == INLINED | {"id": 2}
    assert (count(garage, User), count(garage, Tag)) == (1, 2)


def test_inlined_dump_rebuilds_the_rows(garage):
    text = dumped(garage, "model_dump_json")
    Car.metadata.drop_all(garage)
    Car.metadata.create_all(garage)
    merge(garage, Car.model_validate_json(text, allow_refs=False))
    assert dumped(garage) == INLINED


def test_cycle_of_new_rows_is_closed_by_its_ref(garage):
    car = {"id": 2, "name": "New", "owner": ref("User", 8)}
    merge(garage, User.model_validate({"id": 8, "name": "Bob", "cars": [car]}))
    assert dumped(garage, key=2)["owner"] == {"id": 8, "name": "Bob", "level": 0}


def test_ref_to_an_unloaded_collection_leaves_it_as_it_is(garage):
    async def scenario(session):
        data = (await session.get_one(Car, 1)).model_dump_refs() | {"name": "Bug"}
        copy = Car.model_validate(data)
        assert copy.model_dump_refs() == data
        await session.merge(copy)
        await session.commit()

    run_async(garage, scenario)
    assert dumped(garage) == INLINED | {"name": "Bug"}


@pytest.mark.parametrize("build", [Car.model_validate, lambda data: Car(**data)])
def test_merge_keeps_what_the_data_does_not_mention(garage, build):
    car = build({"id": 1, "name": "Bug"})
    assert (car.seats, car.owner, car.tags, car.manual) == (4, None, [], None)
    merge(garage, car)
    assert dumped(garage) == INLINED | {"name": "Bug"}


@pytest.mark.parametrize(
    ("owner", "owner_id"),
    [(ref("User", 7), 8), (ref("User", 7), None), (ANN, 8), ({"name": "New"}, 7), (None, 7)],
)
def test_foreign_key_that_contradicts_its_relationship_is_refused(owner, owner_id):
    data = OWN | {"owner": owner, "owner_id": owner_id}
    assert errors(Car.model_validate, data) == [("owner_id", "key_conflict")]


@pytest.mark.parametrize(("owner", "owner_id"), [(ref("User", 7), "7"), (ANN, 7), (None, None)])
def test_foreign_key_may_repeat_its_relationship(owner, owner_id):
    car = Car.model_validate(OWN | {"owner": owner, "owner_id": owner_id})
    assert car.owner_id == (owner and 7)


def test_empty_references_are_cleared(garage):
    data = OWN | {"manual": None, "owner": None, "tags": []}
    merge(garage, Car.model_validate(data))
    assert dumped(garage) == data


@pytest.mark.parametrize("data", [{"owner": ref("User", 9)}, {"tags": [ref("Tag", 9)]}])
def test_ref_to_a_missing_row_fails_the_merge(garage, data):
    with pytest.raises(LaboxError, match=r"\(9,\), which does not exist"):
        merge(garage, Car.model_validate(OWN | data))
    assert (count(garage, User), count(garage, Tag), dumped(garage)) == (1, 2, INLINED)


@only_on("sqlite", "postgresql")
def test_ref_to_a_missing_manifest_fails_the_flush(garage):
    with pytest.raises(MissingContentError, match="Car.manual"):
        merge(garage, Car.model_validate(OWN | {"manual": ref("Manual", NOWHERE, NOWHERE)}))
    assert dumped(garage) == INLINED


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("owner", ref("Tag", 7)),
        ("owner", ref("User", "seven")),
        ("owner", ref("User", 7, "3")),
        ("owner", ref("User", 7, more="x")),
        ("owner", ref("User", 7) | {"name": "Eve"}),
        ("owner", {"ref": "7"}),
        ("owner", {"ref": {"class_name": "User"}}),
        ("owner", [ref("User", 7)]),
        ("owner", 7),
        ("tags", ref("Tag", 1)),
        ("tags", [ref("Tag", 1), ref("User", 7)]),
        ("tags", [ref("Car", 1, attribute="tags")]),
        ("tags", ref("Car", 1, attribute="owner")),
        ("tags", ref("User", 1, attribute="tags")),
        ("manual", ref("User", NOWHERE, NOWHERE)),
        ("manual", ref("Manual", 1)),
        ("manual", ref("Manual", NOWHERE, NOWHERE, attribute="title")),
        ("manual", {"ref": None}),
        ("manual", NOWHERE),
    ],
)
def test_wrong_or_malformed_ref_is_a_validation_error(field, value):
    found = errors(Car.model_validate, OWN | {field: value})
    assert {place.split(".")[0] for place, _ in found} == {field}


def test_refs_can_be_refused_at_any_depth(garage):
    data = dumped(garage, "model_dump_refs")
    refused = [(key, "ref_forbidden") for key in ("manual", "owner", "tags")]
    assert errors(Car.model_validate, data, allow_refs=False) == refused
    assert errors(Car, **data) == refused
    text = dumped(garage, "model_dump_json_refs")
    assert errors(Car.model_validate_json, text, allow_refs=False) == refused
    for manual in manual_ref(garage), ManifestRef(NOWHERE):
        nested = {"name": "Eve", "cars": [{"name": "Mine", "manual": manual}]}
        found = errors(User.model_validate, nested, allow_refs=False)
        assert found == [("cars.0.manual", "ref_forbidden")]


def test_code_may_still_assign_a_manifest_ref(garage):
    with Session(garage) as session:
        session.add(Car(id=2, name="Twin", manual=session.scalar(select(Car.manual))))
        session.commit()
    assert dumped(garage, key=2)["manual"] == INLINED["manual"]


def test_input_that_contains_itself_is_a_validation_error():
    car = {"name": "Loop"}
    car["owner"] = {"name": "Ann", "cars": [car]}
    assert [kind for _, kind in errors(Car.model_validate, car)] == ["too_deep"]


def test_input_that_is_no_object_is_a_validation_error():
    assert errors(Car.model_validate, [1]) == [("", "model_type")]
    assert errors(Car.model_validate_json, "{") == [("", "json_invalid")]
    car = Car(name="Same")
    assert Car.model_validate(car) is car

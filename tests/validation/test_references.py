"""What each kind of dump does with references, and at what cost, in both kinds of session."""

import json

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from labox_orm import LaboxError, preload
from tests.fixtures.app import statements
from tests.fixtures.databases import only_on
from tests.validation.garage import (
    ANN,
    INLINED,
    MANUAL,
    OWN,
    TAGS,
    Car,
    Manual,
    Tag,
    User,
    manual_ref,
    ref,
    run_async,
)

TAG_REFS = [ref("Tag", 1), ref("Tag", 2)]
ALL_TAGS = ref("Car", 1, attribute="tags")
EVERYTHING = (selectinload(Car.owner), selectinload(Car.tags), preload(Car.manual))


@pytest.fixture(params=["dict", "json"])
def dump(request):
    if request.param == "dict":
        return lambda entity: entity.model_dump()
    return lambda entity: json.loads(entity.model_dump_json())


@pytest.fixture(params=["dict", "json"])
def dump_refs(request):
    if request.param == "dict":
        return lambda entity: entity.model_dump_refs()
    return lambda entity: json.loads(entity.model_dump_json_refs())


@pytest.fixture
def refs(garage):
    return OWN | {"manual": manual_ref(garage), "owner": ref("User", 7), "tags": TAG_REFS}


@only_on("sqlite", "postgresql")
class TestSession:
    def test_dump_loads_and_inlines_once(self, garage, storage, dump):
        with Session(garage) as session:
            car = session.get_one(Car, 1)
            with statements(garage) as sent:
                assert dump(car) == INLINED
                assert (len(sent), storage.count("read")) == (3, 1)
                assert dump(car) == INLINED
                assert (len(sent), len(storage.calls)) == (3, 1)
            assert not session.dirty

    def test_refs_read_only_the_association_table(self, garage, storage, refs, dump_refs):
        with Session(garage) as session:
            car = session.get_one(Car, 1)
            with statements(garage) as sent:
                assert dump_refs(car) == refs
            assert list(session) == [car]
        assert [statement.split("FROM")[1].split()[0] for statement in sent] == ["car_tags"]
        assert storage.calls == []

    def test_refs_stay_refs_when_all_is_loaded(self, garage, storage, refs, dump_refs):
        with Session(garage) as session:
            car = session.scalars(select(Car).options(*EVERYTHING)).one()
            storage.calls.clear()
            with statements(garage) as sent:
                assert dump_refs(car) == refs
        assert (sent, storage.calls) == ([], [])


@only_on("sqlite", "postgresql")
class TestAsyncSession:
    def test_dump_inlines_just_what_was_awaited(self, garage, storage, refs, dump):
        async def scenario(session):
            car = await session.get_one(Car, 1)
            expected = refs | {"tags": ALL_TAGS}
            for key in ("id", "owner", "tags", "manual"):
                await getattr(car.awaitable_attrs, key)
                expected[key] = INLINED[key]
                storage.calls.clear()
                with statements(session.bind.sync_engine) as sent:
                    assert dump(car) == expected
                assert (sent, storage.calls) == ([], [])

        run_async(garage, scenario)

    def test_refs_stay_refs_and_load_nothing(self, garage, storage, refs, dump_refs):
        async def scenario(session):
            car = await session.get_one(Car, 1)
            with statements(session.bind.sync_engine) as sent:
                assert dump_refs(car) == refs | {"tags": ALL_TAGS}
            assert (sent, storage.calls) == ([], [])
            await car.amodel_dump()
            storage.calls.clear()
            with statements(session.bind.sync_engine) as sent:
                assert dump_refs(car) == refs
            assert (sent, storage.calls) == ([], [])

        run_async(garage, scenario)

    def test_amodel_dump_loads_and_inlines(self, garage, storage):
        async def scenario(session):
            car = await session.get_one(Car, 1)
            with statements(session.bind.sync_engine) as sent:
                assert await car.amodel_dump() == INLINED
            assert (len(sent), storage.count("read")) == (3, 1)

        run_async(garage, scenario)


def test_expired_entity_under_async_session_says_what_to_await(garage):
    async def scenario(session):
        car = await session.get_one(Car, 1)
        await session.commit()
        with pytest.raises(LaboxError, match="Car.id is not loaded.*amodel_dump"):
            car.model_dump()
        assert await car.amodel_dump() == INLINED

    run_async(garage, scenario)


def test_expired_relative_under_async_session_is_a_ref(garage):
    async def scenario(session):
        car = await session.get_one(Car, 1)
        session.expire(await car.awaitable_attrs.owner)
        return car.model_dump()["owner"]

    assert run_async(garage, scenario) == ref("User", 7)


def test_entity_just_flushed_under_async_session_dumps(garage):
    async def scenario(session):
        session.add(car := Car(id=2, name="New", manual=MANUAL))
        await session.flush()
        return car.model_dump(exclude={"tags"})

    expected = {"id": 2, "name": "New", "seats": 4, "manual": MANUAL, "owner": None}
    assert run_async(garage, scenario) == expected


def test_detached_entity_keeps_refs_to_what_it_lacks(garage, refs):
    with Session(garage) as session:
        car = session.get_one(Car, 1)
        assert car.owner.name == "Ann"
    assert car.model_dump() == refs | {"owner": ANN, "tags": ALL_TAGS}


def test_without_aliases_relationships_have_their_plain_names(garage, refs):
    with Session(garage) as session:
        data = session.get_one(Car, 1).model_dump_refs(by_alias=False)
    assert list(data) == ["id", "name", "seats", "manual", "_owner_ref", "_tags_ref"]
    assert Car.model_validate(data).model_dump_refs() == refs


@pytest.mark.parametrize(
    ("options", "expected", "cost"),
    [
        ({"include": {"name", "owner_id"}}, {"name": "Beetle", "owner_id": 7}, 0),
        ({"exclude": {"owner", "tags", "manual"}}, OWN, 0),
        ({"include": {"owner": {"name"}}}, {"owner": {"name": "Ann"}}, 1),
        ({"include": {"manual": {"title"}}}, {"manual": {"title": "Care"}}, 1),
        ({"include": {"manual"}, "exclude_none": True}, {"manual": {"title": "Care"}}, 1),
        ({"include": {"tags": {-1}}}, {"tags": TAGS[1:]}, 1),
        (
            {"include": {"tags": {"__all__": {"id"}, 0: {"label"}}}},
            {"tags": [TAGS[0], {"id": 2}]},
            1,
        ),
        (
            {"include": {"tags"}, "exclude": {"tags": {"__all__": {"label": ...}}}},
            {"tags": [{"id": 1}, {"id": 2}]},
            1,
        ),
    ],
)
def test_only_what_is_selected_is_dumped_and_loaded(garage, options, expected, cost):
    with Session(garage) as session:
        car = session.get_one(Car, 1)
        with statements(garage) as sent:
            assert car.model_dump(**options) == expected
    assert len(sent) == cost


def test_one_to_many_is_dumped_only_when_included_and_its_cycle_ends_in_a_ref(garage):
    with Session(garage) as session:
        ann = session.get_one(User, 7)
        assert ann.model_dump() == ANN
        assert ann.model_dump_refs(include={"cars"}) == {"cars": [ref("Car", 1)]}
        assert ann.model_dump(include={"cars"}) == {"cars": [INLINED | {"owner": ref("User", 7)}]}


def test_dump_follows_whichever_of_key_and_relationship_was_assigned(garage):
    with Session(garage) as session:
        session.add(bob := User(id=8, name="Bob"))
        car = session.get_one(Car, 1)
        assert car.owner.id == 7
        car.owner_id = 8
        assert car.model_dump()["owner"]["name"] == "Bob"
        assert car.model_dump_refs()["owner"] == ref("User", 8)
        car.owner = None
        assert car.model_dump_refs()["owner"] is None
        session.add(new := Car(name="New", owner_id=bob.id))
        assert new.model_dump()["owner"]["name"] == "Bob"


def test_refs_count_what_a_backref_changed_in_an_unloaded_collection(garage):
    with Session(garage, autoflush=False) as session:
        ann = session.get_one(User, 7)
        session.get_one(Car, 1).owner = None
        session.add(Car(id=2, name="New", owner=ann))
        assert ann.model_dump_refs(include={"cars"}) == {"cars": [ref("Car", 2)]}


def test_unflushed_objects_are_inlined_or_named_by_the_keys_that_they_have():
    car = Car(**OWN, owner=User(**ANN), tags=[Tag(**tag) for tag in TAGS], manual=MANUAL)
    assert car.model_dump() == INLINED
    expected = OWN | {"owner": ref("User", 7), "tags": TAG_REFS}
    assert car.model_dump_refs(exclude={"manual"}) == expected


@pytest.mark.parametrize("field", ["owner", "manual"])
def test_ref_to_what_has_no_id_takes_a_flush(garage, field):
    car = Car(
        name="New", **{field: {"owner": User(name="Bob"), "manual": Manual(title="x")}[field]}
    )
    with pytest.raises(LaboxError, match=f"Car.{field} .* until it is flushed"):
        car.model_dump_refs()
    with Session(garage) as session:
        session.add(car)
        data = car.model_dump_refs()
        assert data["id"] == 2
        target = car.owner if field == "owner" else car.manual_manifest
        assert data[field]["ref"]["object_id"] == str(target.id)


@pytest.mark.parametrize("options", [{"mode": "yaml"}, {"exclde": {"name"}}])
def test_unknown_option_is_refused(options):
    with pytest.raises(LaboxError, match="yaml|exclde"):
        Car(name="New").model_dump(**options)

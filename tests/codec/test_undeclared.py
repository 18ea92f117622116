"""Values that their annotation does not describe, as the models of other packages have them."""

import sys
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from types import ModuleType
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar

import pytest
from pydantic import (
    BaseModel,
    ImportString,
    PositiveInt,
    RootModel,
    SecretStr,
    TypeAdapter,
    create_model,
    model_validator,
)
from typing_extensions import TypedDict

from labox_orm import (
    InvalidValueError,
    NotRegisteredError,
    SerializationError,
    StorableModel,
    StorableSpec,
)
from labox_orm.codec.unpackers import TypeUnpacker
from tests.codec.support import (
    REGISTRY,
    VAULT,
    again,
    assert_survives,
    exactly,
    forget,
    get,
    put,
    reread,
)
from tests.fixtures.release1 import Release1Error
from tests.release import values

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")


class Message(BaseModel, extra="allow"):
    text: str
    role: Literal["user", "model"] = "user"


class Answer(Message):
    day: date = date.min


class Parsed(Message, Generic[T]):
    parsed: T


@dataclass
class Call:
    name: str
    result: Any = None


@dataclass
class SlowCall(Call):
    seconds: float = 0.5


class Span(NamedTuple):
    start: date


class Block(TypedDict):
    size: PositiveInt


class Turn(TypedDict):
    blocks: str | Iterable[Block]


def form(value, cls):
    return TypeUnpacker(cls).unpack_object(value, REGISTRY)["body"]["value"]


def from_form(data, cls):
    return TypeUnpacker(cls).repack_object(cls, {"body": {"value": data}}, REGISTRY)


def named(name, value):
    return {"__labox__": "instance", "class": name, "value": value}


@pytest.fixture
def define(monkeypatch):
    """Defines the model `plugin.Reply`, in place of any earlier one."""
    monkeypatch.setitem(sys.modules, "plugin", module := ModuleType("plugin"))

    def define(base=Message, **fields):
        module.Reply = create_model("Reply", __base__=base, __module__="plugin", **fields)
        return module.Reply

    return define


ANSWER = Answer(text="a", mood="calm")
KEPT = [
    (Message, ANSWER),
    (list[Message], [Message(text="a"), ANSWER, Parsed[Span](text="a", parsed=[date.min])]),
    (list[Message | Call | None], [ANSWER, SlowCall("a", ANSWER), None]),
    (list[BaseModel], [ANSWER, RootModel[list[Any]]([ANSWER])]),
    (RootModel[Message], RootModel[Message](ANSWER)),
    (dict[Any, Any], {Span(date.min): [Call("a", {"b": ANSWER})]}),
    (list[Parsed], [Parsed[Any](text="", parsed=1), Parsed[U](text="", parsed=ANSWER)]),
    (Message, Message.model_construct(text=None, role="newer", more=ANSWER)),
    (Message | Call, Message.model_construct(role=[ANSWER])),
    (Message, Message.model_construct(more=1)),
    (list[Turn], [{"blocks": [{"size": 1}, {"newer": None}]}]),
]


@pytest.mark.parametrize(("cls", "value"), KEPT)
def test_value_loads_with_its_own_class_and_state(cls, value):
    assert_survives(value, cls)


def test_state_beside_the_fields_is_kept():
    class Closed(BaseModel):
        key: SecretStr = None

    value = Closed().model_copy(update={"more": 1})
    setattr(value, "__buffer", b"a")
    assert_survives(value)
    assert again(value).key is None


def test_items_of_a_stream_keep_their_classes():
    class Log(StorableModel, class_id="0dec1a01"):
        items: Annotated[Iterable[Message], StorableSpec()]

    assert exactly(list(again(Log(items=iter([ANSWER]))).items)) == exactly([ANSWER])


def test_type_variable_is_found_where_its_class_has_not_been_made():
    data = form(Parsed[U](text="a", parsed=1), Parsed)
    data["__labox__"]["full_names"] = [f"{__name__}:V"]
    assert type(from_form(data, Parsed)) is Parsed[V] is not Parsed[U]


def test_generic_arguments_with_one_label_are_told_apart():
    other = create_model("Answer", __module__="elsewhere")
    boxes = [Parsed[it].model_construct(text="a") for it in (Any, object, U, Answer, other)]
    assert_survives(boxes, list[Message])


def test_class_from_a_function_is_stored_unless_its_name_is_taken():
    def make():
        class Local(Message): ...

        return Local(text="a")

    first = make()
    manifest_id = put(first, Message)
    with pytest.raises(SerializationError, match="more than one class has the name .*Local"):
        put(make(), Message)
    assert type(get(manifest_id, Message)) is type(first)


def test_value_of_another_type_does_not_leave_the_storage_of_its_spec():
    class Patient(BaseModel):
        notes: list[Annotated[int, StorableSpec(storage=VAULT)]]

    with pytest.raises(SerializationError, match="Patient.notes: expected list"):
        put(Patient.model_construct(notes="private"))


def test_unstorable_value_deep_in_undeclared_ones_is_refused_at_once_with_its_path():
    class Node(BaseModel):
        child: "Node | Any"

    value = threading.Lock()
    for _ in range(40):
        value = Node(child=value)
    with pytest.raises(SerializationError, match="class lock") as caught:
        put(value)
    assert caught.value.path == ("child",) * 40


def test_text_with_attributes_is_refused():
    class Token(str): ...

    token = Token("a")
    token.start = 1
    with pytest.raises(SerializationError, match="attributes of this .*Token would be lost"):
        put([token], list[str])


@pytest.mark.parametrize("name", ["canary:Reply", "lazy:Reply", "os:system", "subprocess:Popen"])
def test_stored_name_imports_nothing_and_finds_only_data(name, tmp_path, monkeypatch):
    (tmp_path / "canary.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "lazy", lazy := ModuleType("lazy"))
    lazy.__getattr__ = lambda name: __import__("canary")
    with pytest.raises(NotRegisteredError, match=f"saved as {name}.*Import its module"):
        from_form([named(name, {})], list[Any])
    assert "canary" not in sys.modules


def test_class_that_the_annotation_does_not_allow_is_not_loaded():
    with pytest.raises(SerializationError, match="SlowCall, which Message does not include"):
        reread([SlowCall("a")], list[Call], list[Message])


RAN = []


@dataclass
class Hooked:
    path: str
    handle: Any = field(init=False, default=None)

    def __post_init__(self):
        RAN.append(self.path)
        self.lock = threading.Lock()


class Checked(BaseModel):
    size: int = 0
    function: ImportString = None

    @model_validator(mode="before")
    @classmethod
    def _note(cls, data):
        RAN.append(data)
        return data


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("Hooked", {"path": "a"}, "post-init hook of Hooked"),
        ("Checked", {"size": "1"}, "does not fit int"),
        ("Checked", {"function": "this"}, "ImportString"),
    ],
)
def test_class_that_only_the_data_names_gets_no_code_run(name, data, message):
    RAN.clear()
    with pytest.raises(SerializationError, match=message):
        from_form([named(f"{__name__}:{name}", data)], list[Any])
    assert not RAN
    assert "this" not in sys.modules


def test_value_that_needs_its_hook_is_stored_only_where_it_is_declared():
    assert not again([Hooked("a")], list[Hooked])[0].lock.locked()
    with pytest.raises(SerializationError, match="post-init hook.*Declare that class"):
        put([Hooked("a")], list[Any])


@pytest.mark.parametrize("cls", [list[Message], list[Any]])
def test_named_class_may_gain_and_lose_fields(cls, define):
    base = Message if cls == list[Message] else BaseModel
    old = define(base, gone=(int, 1), day=(date, date.max))(text="a")

    def change():
        define(base, day=(date, ...), added=(int, 2))
        return cls

    (loaded,), dropped = reread([old], cls, change)
    assert (type(loaded), loaded.day, loaded.added) == (sys.modules["plugin"].Reply, date.max, 2)
    assert (loaded.gone == 1) if base is Message else (dropped == ("value[0].gone",))


def test_named_class_that_gains_a_required_field_needs_an_upgrade(define):
    manifest_id = put([old := define()(text="a")], list[Message])

    def change():
        define(size=(int, ...))
        return list[Message]

    (loaded,), _ = reread([old], list[Message], change, lambda it: [it[0] | {"size": "3"}])
    assert (type(loaded), loaded.size) == (sys.modules["plugin"].Reply, 3)
    with pytest.raises(SerializationError, match=r"\[0\].size: the body has no value"):
        get(manifest_id, list[Message])


def test_field_of_a_class_under_any_changes_its_type_through_an_upgrade(define):
    old = define(BaseModel, size=(str, ...))(size="3")

    def change():
        define(BaseModel, size=(int, ...))
        return list[Any]

    (loaded,), _ = reread([old], list[Any], change, lambda it: [it[0] | {"size": 3}])
    assert (type(loaded), loaded.size) == (sys.modules["plugin"].Reply, 3)


def test_renamed_class_loads_once_its_old_name_is_kept(define):
    data = [named("plugin:Former", {"text": "a"})]
    cls = define()
    with pytest.raises(NotRegisteredError, match="keep the old name"):
        from_form(data, list[Message])
    sys.modules["plugin"].Former = cls
    assert type(from_form(data, list[Message])[0]) is cls


def test_upgrade_of_the_class_around_them_keeps_the_classes_of_items():
    class Old(StorableModel, class_id="0dec1a02"):
        items: list[Message]

    def change():
        forget("0dec1a02")

        class New(StorableModel, class_id="0dec1a02", class_version=2):
            log: list[Message]

            @classmethod
            def storable_upgrade(cls, data, version):
                return {"log": [data["items"][0] | {"text": "b"}, data["items"][1]]}

        return New

    odd = Message.model_construct(role="newer")
    loaded, _ = reread(Old(items=[ANSWER, odd]), Old, change)
    assert exactly(loaded.log) == exactly([Answer(text="b", mood="calm"), odd])


LAZY = TypeAdapter(Turn).validate_python


@pytest.mark.parametrize("make", [LAZY, lambda it: {"blocks": (block for block in it["blocks"])}])
def test_iterator_in_a_typed_dict_becomes_a_list_unless_it_has_been_read(make):
    class Chat(BaseModel):
        turn: Turn

    turn = {"blocks": [{"size": 1}, {"size": 2}]}
    chat = Chat.model_construct(turn=make(turn))
    assert again(chat).turn == chat.turn == turn == again(chat).turn
    chat.turn = make(turn)
    next(chat.turn["blocks"])
    with pytest.raises(SerializationError, match="pass a list"):
        put(chat)


def test_iterator_that_fails_is_not_saved_in_part_by_a_second_attempt():
    class Chat(BaseModel):
        turn: Turn

    chat = Chat(turn={"blocks": [{"size": -1}, {"size": 2}]})
    for message in ("reading the iterator failed", "pass a list"):
        with pytest.raises(SerializationError, match=message):
            put(chat)


@pytest.mark.parametrize("cls", [list[Turn], Iterable[Block | str]])
def test_rules_of_the_column_hold_for_items_that_nothing_else_checks(cls):
    blocks = [{"size": -1, "newer": 1}] if cls == list[Turn] else [{"size": -1.5}]
    with pytest.raises(InvalidValueError):
        put([{"blocks": blocks}] if cls == list[Turn] else blocks, cls)


def test_new_forms_are_only_for_values_that_release_1_refuses(release1):
    for index, (value, cls) in enumerate(values.WITH_OLD_FORMS):
        assert release1(values.loads_equal, "WITH_OLD_FORMS", index, form(value, cls))
    for index, (value, cls) in enumerate(values.WITH_NEW_FORMS):
        with pytest.raises(Release1Error, match="SerializationError"):
            release1(values.loads_equal, "WITH_NEW_FORMS", index, form(value, cls))

"""Replies and histories as their packages build them. No client is made, and nothing is sent."""

import subprocess
import sys
from datetime import date
from enum import Enum

import pytest
from anthropic._models import construct_type as anthropic_construct
from anthropic.lib.streaming._messages import accumulate_event
from anthropic.types import Message, MessageParam, RawMessageStreamEvent
from fhir.resources.bundle import Bundle
from fhir.resources.patient import Patient
from langchain_core import messages as lc
from langchain_core.outputs import ChatGeneration, LLMResult
from openai._models import add_request_id
from openai.lib.streaming.chat import ChatCompletionStreamState
from openai.types.chat import (
    ChatCompletion,
    ChatCompletionChunk,
    ChatCompletionMessage,
    ChatCompletionMessageParam,
)
from openai.types.responses import Response
from pydantic import BaseModel
from pydantic_ai import Agent, BinaryContent, ImageUrl
from pydantic_ai.messages import ModelMessage, ModelRequest, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from sqlalchemy import create_engine
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column
from sqlalchemy.types import Integer

from labox_orm import StorableMixin, StorableModel, StorableType
from tests.fixtures.app import add, count, stored
from tests.stacks.models.state import state


class Sky(Enum):
    CLEAR = "clear"


class Weather(BaseModel):
    day: date
    sky: Sky = Sky.CLEAR


class Thread(StorableModel, class_id="c4a7c4a7"):
    messages: list[MessageParam]


class Base(DeclarativeBase): ...


class Chat(StorableMixin, Base):
    __tablename__ = "chats"
    id = mapped_column(Integer, primary_key=True)
    completion = mapped_column(StorableType(ChatCompletion))
    response = mapped_column(StorableType(Response))
    openai = mapped_column(StorableType(list[ChatCompletionMessageParam | ChatCompletionMessage]))
    message = mapped_column(StorableType(Message))
    anthropic = mapped_column(StorableType(list[MessageParam]))
    thread = mapped_column(StorableType(Thread))
    langchain = mapped_column(StorableType(list[lc.BaseMessage]))
    result = mapped_column(StorableType(LLMResult))
    agent = mapped_column(StorableType(list[ModelMessage]))
    bundle = mapped_column(StorableType(Bundle))


@pytest.fixture
def db(tmp_path, folder):
    engine = create_engine(f"sqlite:///{tmp_path}/app.db")
    Base.metadata.create_all(engine)
    yield engine
    engine.dispose()


def assert_kept(db, attribute, value, edit=None):
    """Save and load a value. Reading it must write nothing, and an edit in place must be saved."""
    expected = state(value)
    add(db, Chat(id=1, **{attribute.key: value}))
    with Session(db) as session, session.begin():
        assert state(loaded := getattr(session.get(Chat, 1), attribute.key)) == expected
    assert count(db) == 1
    if edit:
        with Session(db) as session, session.begin():
            edit(loaded := getattr(session.get(Chat, 1), attribute.key))
        assert state(stored(db, attribute)) == state(loaded) != expected


def completion():
    call = {"id": "c1", "type": "function", "function": {"name": "weather", "arguments": None}}
    message = {"role": "model", "tool_calls": [call, {"type": "newer"}], "reasoning": "Hm."}
    choice = {"index": 0, "finish_reason": "eos", "message": message}
    reply = ChatCompletion.construct(id=None, created=1.5, choices=[choice], usage={"cost": 0.1})
    add_request_id(reply, "req_1")
    return reply


def test_openai_reply_that_is_off_its_spec(db):
    assert_kept(
        db, Chat.completion, completion(), lambda it: it.choices[0].message.tool_calls.pop()
    )
    loaded = stored(db, Chat.completion)
    assert (loaded.id, loaded.choices[0].finish_reason, loaded._request_id) == (
        None,
        "eos",
        "req_1",
    )
    assert loaded.choices[0].message.reasoning == "Hm."


def test_openai_response_with_an_item_of_a_newer_type(db):
    text = {"type": "output_text", "text": "Hi", "annotations": []}
    output = [{"type": "message", "content": [text]}, {"type": "newer", "payload": [1]}]
    assert_kept(db, Chat.response, Response.construct(id="r", status="paused", output=output))
    assert stored(db, Chat.response).output_text == "Hi"


def streamed_completion(**options):
    stream = ChatCompletionStreamState(**options)
    call = {"index": 0, "id": "c1", "type": "function", "function": {"name": "f", "arguments": "{"}}
    deltas = [{"role": "assistant", "content": '{"day": '}, {"content": '"2024-05-01"}'}]
    for delta in [*deltas, {"tool_calls": [call]}]:
        chunk = {"object": "chat.completion.chunk", "choices": [{"index": 0, "delta": delta}]}
        stream.handle_chunk(ChatCompletionChunk.construct(id="c", created=1, model="m", **chunk))
    return stream


@pytest.mark.parametrize("options", [{}, {"response_format": Weather}])
@pytest.mark.parametrize("finished", [False, True])
def test_openai_stream_that_was_accumulated(db, options, finished):
    stream = streamed_completion(**options)
    reply = stream.get_final_completion() if finished else stream.current_completion_snapshot
    assert_kept(db, Chat.completion, reply)
    if finished and options:
        assert stored(db, Chat.completion).choices[0].message.parsed == Weather(day="2024-05-01")


def test_openai_history_of_dicts_and_replies(db):
    history = [
        {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]},
        completion().choices[0].message,
        {"role": "assistant", "tool_calls": completion().choices[0].message.tool_calls},
        {"role": "tool", "tool_call_id": "c1", "content": "Clear."},
    ]
    parsed = streamed_completion(response_format=Weather).get_final_completion().choices[0].message
    assert_kept(db, Chat.openai, history, lambda it: it.append(parsed))


def message():
    content = [
        {"type": "thinking", "thinking": "Hm.", "signature": None},
        {"type": "text", "text": "Hi"},
        {"type": "tool_use", "id": "t1", "name": "weather", "input": {"days": [1]}},
        {"type": "newer", "payload": {"a": 1}},
    ]
    return Message.construct(id="m", role="assistant", content=content, stop_reason="newer")


def streamed_message():
    start = {"id": "m", "role": "assistant", "content": [], "usage": {"input_tokens": 1}}
    tool = {"type": "tool_use", "id": "t1", "name": "weather", "input": {}}
    events = [
        ("message_start", {"message": start}),
        ("content_block_start", {"index": 0, "content_block": {"type": "text", "text": ""}}),
        ("content_block_delta", {"index": 0, "delta": {"type": "text_delta", "text": "Hi"}}),
        ("content_block_stop", {"index": 0}),
        ("content_block_start", {"index": 1, "content_block": tool}),
        (
            "content_block_delta",
            {"index": 1, "delta": {"type": "input_json_delta", "partial_json": '{"days": 1}'}},
        ),
        ("content_block_stop", {"index": 1}),
        ("message_delta", {"delta": {"stop_reason": "tool_use"}, "usage": {"output_tokens": 2}}),
    ]
    snapshot, buffers = None, {}
    for kind, fields in events:
        event = anthropic_construct(type_=RawMessageStreamEvent, value={"type": kind, **fields})
        snapshot = accumulate_event(event=event, current_snapshot=snapshot, json_bufs=buffers)
    return snapshot


@pytest.mark.parametrize("make", [message, streamed_message])
def test_anthropic_message(db, make):
    assert_kept(db, Chat.message, make(), lambda it: it.content.reverse())


def anthropic_history():
    result = {
        "type": "tool_result",
        "tool_use_id": "t1",
        "content": [{"type": "text", "text": "C"}],
    }
    return [{"role": "user", "content": "Weather?"}, {"role": "user", "content": [result]}]


def test_anthropic_history_of_dicts_and_blocks(db):
    history = [*anthropic_history(), {"role": "assistant", "content": message().content}]
    more = {"role": "assistant", "content": streamed_message().content}
    assert_kept(db, Chat.anthropic, history, lambda it: it.append(more))


@pytest.mark.parametrize("dump", ["to_dict", "model_dump"])
def test_anthropic_history_of_dumped_blocks(db, dump):
    blocks = [getattr(it, dump)() for it in (*streamed_message().content, *message().content)]
    assert_kept(db, Chat.anthropic, [{"role": "assistant", "content": blocks}])


def test_anthropic_history_whose_iterables_pydantic_has_made_lazy(db):
    thread = Thread(messages=anthropic_history())
    assert type(thread.messages[1]["content"]) is not list
    add(db, Chat(id=1, thread=thread))
    assert stored(db, Chat.thread).messages == thread.messages == anthropic_history()
    assert count(db) == 1


def test_langchain_history(db):
    call = {"name": "weather", "args": '{"days": 1}', "id": "c1", "index": 0}
    chunk = lc.AIMessageChunk("H") + lc.AIMessageChunk("i", tool_call_chunks=[call])
    usage = {"input_tokens": 1, "output_tokens": 2, "total_tokens": 3}
    history = [
        lc.SystemMessage("Be brief."),
        lc.HumanMessage([{"type": "text", "text": "Weather?"}], mood="calm"),
        chunk,
        lc.message_chunk_to_message(chunk),
        lc.ToolMessage("Clear.", tool_call_id="c1", artifact=Weather(day="2024-05-01")),
        lc.AIMessage("", additional_kwargs={"raw": completion()}, usage_metadata=usage),
        lc.ChatMessage("Hi", role="guest"),
        lc.RemoveMessage(id="1"),
    ]
    assert_kept(db, Chat.langchain, history, lambda it: it.append(lc.HumanMessage("Thanks.")))


def test_langchain_result(db):
    result = LLMResult(generations=[[ChatGeneration(message=lc.AIMessage("Hi"))]])
    assert_kept(db, Chat.result, result)


def test_pydantic_ai_history_whose_tools_returned_models(db):
    calls = [("weather", {"day": "soon"}), ("weather", {"day": "2024-05-01"}), ("maps", {})]

    def answer(messages, info):
        return ModelResponse([ToolCallPart(*calls.pop(0)) if calls else TextPart("Clear.")])

    agent = Agent(FunctionModel(answer), retries=3)

    @agent.tool_plain
    def weather(day: date):
        return Weather(day=day)

    @agent.tool_plain
    def maps():
        return {
            "days": [Weather(day=date.min)],
            "map": BinaryContent(b"\xff", media_type="image/png"),
        }

    history = agent.run_sync(["Weather?", ImageUrl("https://example.org/a.png")]).all_messages()
    assert_kept(db, Chat.agent, history, lambda it: it.append(ModelRequest.user_text_prompt("Hi")))
    loaded = stored(db, Chat.agent)
    assert loaded[4].parts[0].content == Weather(day="2024-05-01")
    assert agent.run_sync("Again?", message_history=loaded).output == "Clear."


PATIENT = {
    "resourceType": "Patient",
    "name": [{"family": "Diaz", "given": ["Ana", None], "_given": [None, {"id": "g"}]}],
    "birthDate": "1974-12",
    "deceasedDateTime": "2024-05-01T12:00:00+02:00",
    "photo": [{"data": "/w==", "url": "https://example.org/a.png"}],
    "extension": [{"url": "urn:oid:1.2", "valueQuantity": {"value": "1.10"}}],
}


def test_fhir_bundle(db):
    bundle = Bundle(type="collection", entry=[{"resource": PATIENT}])
    assert_kept(db, Chat.bundle, bundle, lambda it: it.entry[0].resource.name[0].given.append("B"))
    assert type(stored(db, Chat.bundle).entry[0].resource) is Patient


def test_fhir_resource_loads_in_a_process_that_has_imported_only_its_class(db, folder):
    bundle = Bundle(type="collection", entry=[{"resource": PATIENT}])
    add(db, Chat(id=1, bundle=bundle))
    script = """
import sys, labox_orm, sqlalchemy.orm
from fhir.resources.bundle import Bundle
labox_orm.configure(storage=sys.argv[2])
session = sqlalchemy.orm.Session(sqlalchemy.create_engine(sys.argv[1]))
manifest = session.query(labox_orm.ManifestRecord).one()
try:
    labox_orm.load(session, manifest, cls=Bundle)
except labox_orm.NotRegisteredError as error:
    print(error)
import fhir.resources.patient
print(labox_orm.load(session, manifest, cls=Bundle).model_dump_json())
"""
    command = [sys.executable, "-c", script, str(db.url), folder]
    error, dump = subprocess.check_output(command, text=True).splitlines()
    assert "saved as fhir.resources.patient:Patient" in error
    assert dump == bundle.model_dump_json()

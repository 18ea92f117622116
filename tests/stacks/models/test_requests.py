"""Histories as they reach a column from a request's body."""

import pytest
from anthropic.types import MessageParam
from langchain_core.messages import AIMessage, AnyMessage, HumanMessage, ToolMessage
from pydantic import BaseModel
from sqlalchemy import Integer
from sqlalchemy.orm import DeclarativeBase, mapped_column

from labox_orm import SerializationError, StorableMixin, StorableType
from tests.fixtures.app import add, stored
from tests.fixtures.databases import only_on

pytestmark = only_on("sqlite")


class Chat(StorableMixin, type("Base", (DeclarativeBase,), {})):
    __tablename__ = "chats"
    id = mapped_column(Integer, primary_key=True)
    params = mapped_column(StorableType(list[MessageParam]))
    messages = mapped_column(StorableType(list[AnyMessage]))


class Request(BaseModel):
    params: list[MessageParam]


def params():
    result = {"type": "tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": "a"}]}
    return [{"role": "user", "content": [result]}]


def test_dump_of_a_body_is_stored_whole_and_a_drained_one_is_refused(engine, storage):
    Chat.metadata.create_all(engine)
    add(engine, Chat(id=1, **Request(params=params()).model_dump()))
    assert stored(engine, Chat.params) == params()
    twice = Request(params=Request(params=params()).params)
    with pytest.raises(SerializationError, match="validating the value a second time"):
        add(engine, Chat(id=2, params=twice.params))


def test_dumped_messages_become_messages_of_their_own_classes(engine, storage):
    call = {"id": "1", "name": "f", "args": {"x": 1}}
    messages = [
        HumanMessage("hi"),
        AIMessage("", tool_calls=[call]),
        ToolMessage("r", tool_call_id="1"),
    ]
    Chat.metadata.create_all(engine)
    add(engine, Chat(id=1, messages=[it.model_dump() for it in messages]))
    assert stored(engine, Chat.messages) == messages

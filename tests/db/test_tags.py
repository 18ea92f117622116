import enum

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session

from labox_orm import ManifestRecord, SerializationError, save
from tests.fixtures.databases import only_on

VALUES = [
    1,
    "1",
    True,
    0,
    False,
    "",
    "true",
    1.5,
    2**53 + 1,
    2**53,
    "a",
    "A",
    "a ",
    "é",
    "e",
    "😀",
    "😁",
]
VALUES += ["'; --", 'a"b\\', "%", "line\n", 1e-13, 2e-13, -(2**63)]
NAMES = ["k", "K", "a.b", 'q"uote', "$[0]", "報 告", "cls", "back\\slash", ":x"]


def matching(session, /, **tags):
    query = select(ManifestRecord.id).where(ManifestRecord.has_tags(**tags))
    return set(session.scalars(query))


def test_each_tag_matches_itself_and_nothing_else(app):
    tags = [{"k": value} for value in VALUES] + [{name: "x"} for name in NAMES]
    with Session(app) as session:
        ids = [save(session, b"", tags=each).id for each in tags]
        session.expire_all()
        assert [session.get(ManifestRecord, id_).tags for id_ in ids] == tags
        wrong = [
            each for each, id_ in zip(tags, ids, strict=True) if matching(session, **each) != {id_}
        ]
        assert wrong == []
        assert matching(session, k=1.0) == {ids[0]}


def test_all_tags_must_match_and_the_filter_can_be_negated(app):
    class Site(enum.StrEnum):
        NORTH = "north"

    with Session(app) as session:
        both = save(session, b"", tags={"site": Site.NORTH, "n": 1}).id
        one = save(session, b"", tags={"site": "north"}).id
        none = save(session, b"").id
        assert matching(session, site="north", n=1) == {both}
        assert matching(session) == {both, one, none}
        without = select(ManifestRecord.id).where(~ManifestRecord.has_tags(n=1))
        assert set(session.scalars(without)) == {one, none}


@only_on("sqlite")
@pytest.mark.parametrize(
    "tags",
    [
        {"k": None},
        {"k": [1]},
        {"k": float("nan")},
        {"k": 2**63},
        {"k": "\0"},
        {"k": "\ud800"},
        {"": 1},
        {1: 1},
        {"k": "x" * 70_000},
        ["k"],
    ],
)
def test_bad_tags_are_refused(app, storage, tags):
    with Session(app) as session, pytest.raises(SerializationError, match="[Tt]ag"):
        save(session, b"", tags=tags)
    assert storage.calls == []

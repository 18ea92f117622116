"""The stated limits. Each lies above real use, and each is listed in docs/guarantees.md."""

import re

from labox_orm.core.errors import SerializationError

MAX_DEPTH = 100
# This leaves room within the 16 MiB that MariaDB sends at once by default.
MAX_INLINE_SIZE = 15 * 1024 * 1024
MAX_CONTENTS = 100_000
MAX_NAME_LENGTH = 255
MAX_TAGS_SIZE = 64 * 1024

# PostgreSQL stores no NUL, and no database stores half of a surrogate pair.
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def check_text(text: str, what: str) -> None:
    """Refuse text that a database would reject or change."""
    if found := _UNSTORABLE.search(text):
        raise SerializationError(
            f"{what} {text[:60]!r} holds the character {found[0]!r}, which a database cannot "
            "store. Remove it."
        )


def check_name(name: object, what: str) -> None:
    """Refuse a name that does not fit its column."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise SerializationError(
            f"{what} must be a str of 1 to {MAX_NAME_LENGTH} characters, not {name!r:.60}."
        )
    if not name.isidentifier():
        check_text(name, what)

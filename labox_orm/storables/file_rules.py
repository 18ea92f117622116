"""Limits on the size and the type of a file.

They are applied twice. On assignment, Pydantic runs them as a validator, so that a bad upload is
refused at once. Saving runs them again, which covers what has gone round validation, and the type
of a file that is stored already: to read that one, an assignment would have to wait for a storage.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from types import NoneType
from typing import Annotated, Any, get_args

from pydantic_core import core_schema

from labox_orm.codec import UNIONS, SaveRule, origin_of, unaliased
from labox_orm.core import (
    FileRejectedError,
    InvalidOptionError,
    extension_of,
    is_active,
    media_type_of,
    rejected,
    type_name,
)
from labox_orm.storables.file import StorableFile
from labox_orm.storables.file_types import canonical, possible_types, signatures

_PATTERN = re.compile(r"\*/\*|[a-z]+/(\*|[\w!#$&^.+-]+)", re.ASCII)
_FAMILIES = {"audio": "audio", "image": "an image", "text": "text", "video": "a video"}


@dataclass(frozen=True)
class FileRules(SaveRule):
    """Says which files a column, a list or a field takes: `Annotated[StorableFile, FileRules()]`.

    The file's type is detected from its bytes, and replaces the one that was claimed. This needs
    the `files` extra.

    Args:
        max_size: The most bytes that a file may have.
        content_types: The types that it may have, such as `"application/pdf"` or `"image/*"`. A
            type that can have scripts, such as SVG or HTML, passes only if it is named in full.

    Raises:
        FileRejectedError: When a file that breaks them is assigned or saved.
        InvalidOptionError: If an argument is unusable, or the annotation is not that of a file.

    Examples:
        >>> from typing import Annotated
        >>> Pdf = Annotated[StorableFile, FileRules(2_000_000, ["application/pdf"])]
        >>> load(session, save(session, StorableFile(b"%PDF-1.7", "scan"), cls=Pdf))
        <StorableFile 'scan', application/pdf, 8 bytes>
        >>> try:
        ...     save(session, StorableFile(b"<html>", "scan.pdf"), cls=Pdf)
        ... except FileRejectedError as error:
        ...     print(error)
        The file is of the type text/html, and must be PDF.
    """

    max_size: int | None = None
    content_types: Collection[str] = ()

    def __post_init__(self) -> None:
        if self.max_size is not None and (type(self.max_size) is not int or self.max_size < 0):
            raise InvalidOptionError(
                f"max_size must be a number of bytes, such as 500_000, not {self.max_size!r:.80}."
            )
        given = self.content_types
        if not isinstance(given, list | tuple | set | frozenset) or not all(
            isinstance(it, str) and _PATTERN.fullmatch(it.lower()) for it in given
        ):
            raise InvalidOptionError(
                'content_types must be a list of types such as ["image/*", "application/pdf"], '
                f"not {given!r:.200}."
            )
        ordered = given if isinstance(given, list | tuple) else sorted(given)
        object.__setattr__(self, "content_types", tuple(dict.fromkeys(map(canonical, ordered))))
        signatures()

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        self.check_annotation(source)
        return core_schema.no_info_after_validator_function(self._on_assignment, handler(source))

    def check_annotation(self, annotation: Any) -> None:
        if not _is_file(annotation):
            raise InvalidOptionError(
                f"FileRules go on a StorableFile, and not on {type_name(annotation)}. For several "
                "files, write list[Annotated[StorableFile, FileRules(...)]]."
            )

    def for_saving(self, value: Any) -> Any:
        if not isinstance(value, StorableFile):
            return value
        self._check_size_of(value)
        stream = value._stream
        kinds = stream.possible_types or possible_types(
            stream.range_reader(),
            value.size,
            media_type_of(value.filename or ""),
            value.content_type,
        )
        if stream.stored:  # Only those bytes cannot change.
            stream.possible_types = kinds
        accepted = self._accepted(kinds, value.size)
        is_settled = stream.stored and value.content_type in accepted
        return value if is_settled else value._as_type(accepted[0])

    def _on_assignment(self, value: Any) -> Any:
        if isinstance(value, StorableFile) and value._stream.stored:
            self._check_size_of(value)
            return value
        return self.for_saving(value)

    def _check_size_of(self, file: StorableFile) -> None:
        if self.max_size is not None and file._stream.is_longer_than(self.max_size):
            raise too_large(self.max_size)

    def _accepted(self, kinds: list[str], size: int) -> list[str]:
        if accepted := list(filter(self._accepts, kinds)):
            return accepted
        if not size:
            raise rejected("empty", "The file is empty.")
        *others, last = dict.fromkeys(map(_plain_name, self.content_types))
        wanted = f"{', '.join(others)} or {last}" if others else last
        raise rejected("type", f"The file is of the type {kinds[0]}, and must be {wanted}.")

    def _accepts(self, kind: str) -> bool:
        wanted = self.content_types
        is_covered = f"{kind.partition('/')[0]}/*" in wanted and not is_active(kind)
        return not wanted or is_covered or kind in wanted or "*/*" in wanted


def _plain_name(pattern: str) -> str:
    family, _, kind = pattern.partition("/")
    if kind == "*":
        return _FAMILIES.get(family, pattern)
    extension = extension_of(pattern)
    return pattern if extension == ".bin" else extension[1:].upper()


def _is_file(annotation: Any) -> bool:
    origin, inner = origin_of(hint := unaliased(annotation)), get_args(hint)
    if origin is Annotated or origin in UNIONS:
        return all(map(_is_file, inner[:1] if origin is Annotated else inner))
    return isinstance(origin, type) and issubclass(origin, StorableFile | NoneType)


def detect_type(
    rules: Sequence[FileRules],
    read: Callable[[int, int], bytes],
    size: int,
    filename: str | None,
    claimed: str,
) -> str:
    """Apply rules to bytes that are no file yet, and return the type that they give it."""
    kinds = [claimed]
    if rules:
        kinds = possible_types(read, size, media_type_of(filename or ""), claimed)
    for rule in rules:
        if rule.max_size is not None and size > rule.max_size:
            raise too_large(rule.max_size)
        kinds = rule._accepted(kinds, size)
    return kinds[0]


def too_large(limit: int) -> FileRejectedError:
    units = {"GiB": 2**30, "GB": 10**9, "MiB": 2**20, "MB": 10**6, "KiB": 2**10, "kB": 10**3}
    # Of the units that divide it, the largest gives the number that the programmer had in mind.
    exact = (f"{limit // size:,} {it}" for it, size in units.items() if limit and not limit % size)
    return rejected(
        "size", f"The file is too large. The limit is {next(exact, f'{limit:,} bytes')}."
    )

"""Any file, kept byte for byte."""

from __future__ import annotations

import hashlib
import io
import os
import re
from collections.abc import AsyncIterator, Callable, Generator, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from datetime import timedelta
from typing import IO, TYPE_CHECKING, Any, Self

from pydantic import TypeAdapter
from pydantic_core import core_schema
from typing_extensions import TypedDict

from labox_orm.core import (
    MAX_NAME_LENGTH,
    Buffer,
    Registry,
    SerializationError,
    Storable,
    StorageError,
    StoredContent,
    Stream,
    Tags,
    Unpacked,
    Unpacker,
    aiterate,
    check_name,
    check_text,
    extension_of,
    in_thread,
    media_type_of,
    rejected,
)
from labox_orm.storables.attributes import (
    attributes_of,
    restore_attributes,
    set_attribute,
    unpack_attributes,
)
from labox_orm.storables.file_readers import (
    AsyncReader,
    LocalCopy,
    open_content,
    range_reader,
    read_span,
)
from labox_orm.storables.file_sources import (
    BytesSource,
    PipeSource,
    Source,
    blocking_file,
    is_upload,
    source_of,
)

FILE_UNPACKER = "labox.file.unpacker@v1"

_OWN = ("_filename", "_stream")
_MEDIA_TYPE = re.compile(r"[\w!#$&^.+-]+/[\w!#$&^.+-]+( *;[ -~]*)?", re.ASCII)


class _FileStream(Stream[bytes]):
    """A file's bytes: from where they are stored, or else from where they came."""

    possible_types: list[str] | None = None
    """What `FileRules` have found in the stored bytes."""

    def __init__(self, origin: Source | StoredContent, content_type: str) -> None:
        super().__init__(None)
        self._origin = origin
        self._content_type = content_type

    @property
    def content(self) -> Source | StoredContent:
        return self.stored or self._origin

    @property
    def repeatable(self) -> bool:
        return not isinstance(self._origin, PipeSource) or self._origin.is_copied

    def size(self) -> int | None:
        content = self.content
        if isinstance(content, PipeSource) and not content.is_copied:
            content.check_readable()  # Fail now, before the flush has written anything.
            return None
        return content.size

    def content_type(self) -> str:
        return self._content_type

    def range_reader(self) -> Callable[[int, int], bytes]:
        return range_reader(self.content)

    def is_longer_than(self, limit: int) -> bool:
        found = self.content
        return found.is_longer_than(limit) if isinstance(found, Source) else found.size > limit

    def from_source(self) -> Generator[bytes, None, None]:
        if isinstance(self._origin, PipeSource) and not self._origin.is_copied:
            return self._origin.drain()
        return self._origin.chunks()


class _FileUnpacker(Unpacker["StorableFile"]):
    name = FILE_UNPACKER

    def unpack_object(self, obj: StorableFile, registry: Registry, /) -> Mapping[str, Unpacked]:
        return {
            "data": {"value_stream": obj._stream, "serializer": "labox.bytes.stream@v1"},
            "filename": {"value": obj.filename, "serializer": "labox.json.value@v1"},
            **unpack_attributes(obj, obj._added(), registry, None),
        }

    def repack_object(
        self, cls: type[StorableFile], contents: Mapping[str, Any], registry: Registry, /
    ) -> StorableFile:
        filename, stream = contents["filename"]["value"], contents["data"]["value_stream"]
        if not isinstance(stream, _FileStream):
            if stored := getattr(stream, "stored", None):
                stream = _FileStream(stored, stored.content_type)
                stream.stored = stored
            else:
                stream = _FileStream(BytesSource(b"".join(stream)), media_type_of(filename or ""))
        file = cls.__new__(cls)
        file._filename, file._stream = filename, stream
        restore_attributes(file, contents, registry)
        return file

    def is_immutable(self, obj: StorableFile, /) -> bool:
        return type(obj) is StorableFile  # A subclass can have attributes.


class _Etag:
    """Unlike a property, it gives way to an attribute of this name that a subclass has stored."""

    def __get__(self, file: StorableFile | None, owner: object = None) -> str:
        return self if file is None else etag_of(file)  # type: ignore[return-value]


class StorableFile(Storable, class_id="02d0a585d2af4b21b7a5757e4a4e6183", unpacker=_FileUnpacker()):
    """An immutable file, which is stored as an object of its own.

    The source is read when the session flushes, and must last unchanged until then. From then on
    the bytes come from the storage, with or without a session. `for` and `async for` yield them in
    chunks. Two files are equal if their names, content types and bytes are.

    As a field of a Pydantic model it takes only a `StorableFile` or a web framework's upload, and
    dumps to JSON as its `filename`, `content_type` and `size`.

    It takes no other attributes. Those of a subclass are saved with it.

    Args:
        source: Bytes, a path, or a binary file object, which is read from its present position
            and never closed. Or another `StorableFile`, to give its bytes a new name.
        filename: By default the name of the path or the file object, without its folder.
        content_type: By default the one that goes with the extension of `filename`.

    Raises:
        WrongTypeError: If the source is of another type, or is a file in text mode.
        SerializationError: If the source cannot be read, or the name or the content type is
            unusable. At the flush, if the source has changed or is cut short.

    Examples:
        >>> file = load(session, save(session, StorableFile(b"site,count", "counts.csv")))
        >>> file
        <StorableFile 'counts.csv', text/csv, 10 bytes>
        >>> file.read()
        b'site,count'
        >>> with file.open() as reader:
        ...     reader.seek(5), reader.read()
        (5, b'count')
        >>> async with file.aopen() as reader:
        ...     print(await reader.read(4))
        b'site'
        >>> file.url()
        'file:///...csv'
        >>> with file.as_path() as path:
        ...     path.read_text()
        'site,count'
    """

    def __init__(
        self,
        source: Buffer | str | os.PathLike[str] | IO[bytes] | io.IOBase | StorableFile,
        filename: str | None = None,
        content_type: str | None = None,
    ) -> None:
        origin = source_of(source.open() if isinstance(source, StorableFile) else source)
        if isinstance(source, StorableFile) and filename is None:
            content_type = content_type or source.content_type
        self._filename = _name_of(source) if filename is None else filename
        if self._filename is not None:
            _check_filename(self._filename)
        content_type = content_type or media_type_of(self._filename or "")
        check_name(content_type, "A content type")
        if not _MEDIA_TYPE.fullmatch(content_type):
            raise SerializationError(f"{content_type!r} is not a content type, such as 'text/csv'.")
        self._stream = _FileStream(origin, content_type)

    def __repr__(self) -> str:
        stored = self._stream.stored
        state = f"{stored.size} bytes" if stored else "unsaved"
        return f"<{type(self).__name__} {self.filename!r}, {self.content_type}, {state}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StorableFile):
            return NotImplemented
        return self is other or (
            (self.filename, self.content_type) == (other.filename, other.content_type)
            and self.size == other.size
            and etag_of(self) == etag_of(other)
        )

    def __hash__(self) -> int:
        return hash(self.filename)

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks()

    def __aiter__(self) -> AsyncIterator[bytes]:
        return aiterate(self._chunks())

    if not TYPE_CHECKING:  # Type checkers would otherwise allow any attribute.

        def __setattr__(self, name, value):
            if type(self) is StorableFile and name not in _OWN:
                raise AttributeError(
                    f"A StorableFile is immutable, so {name!r} cannot be set. Rename it with "
                    "StorableFile(file, filename, content_type); keep other data in a subclass, or "
                    "in a model that holds the file."
                )
            super().__setattr__(name, value)

    def __copy__(self) -> Self:
        return self._copied(lambda value: value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._copied(lambda value: deepcopy(value, memo))

    def __getstate__(self) -> dict[str, Any]:
        # Pickle the bytes, as the other process may have neither the source nor the storage.
        stream = _FileStream(BytesSource(self.read()), self.content_type)
        return {**vars(self), **attributes_of(self), "_stream": stream}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            set_attribute(self, name, value)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        instance = core_schema.is_instance_schema(
            cls,
            serialization=core_schema.plain_serializer_function_ser_schema(_dump, when_used="json"),
            metadata={"pydantic_js_functions": [lambda *_: TypeAdapter(StoredFile).json_schema()]},
        )
        return core_schema.no_info_before_validator_function(_unless_upload, instance)

    @property
    def filename(self) -> str | None:
        """The name exactly as it was given. It is not safe to use as a path."""
        return self._filename

    @property
    def content_type(self) -> str:
        """The media type, such as `application/pdf`. Only `FileRules` check it."""
        return self._stream.content_type()

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self._stream.content.size

    etag = _Etag()
    """An opaque string that is the same for the same bytes. An unsaved file is read for it."""

    def storable_tags(self) -> Tags:
        """Return `content_type`, and `filename` if there is one, for queries that read no file."""
        named = {"filename": self.filename} if self.filename else {}
        return {**named, "content_type": self.content_type}

    def read(self) -> bytes:
        """Return all the bytes, checked against their hash.

        Raises:
            MissingContentError: If the stored object is gone.
            CorruptContentError: If its bytes do not match their size or hash.
            StorageError: If the storage cannot be reached.
        """
        return self._stream.content.read()

    def open(self) -> io.BufferedReader:
        """Return a seekable file object that fetches only the ranges that are read.

        The hash is checked if it is read through from the start. Its reads raise what `read` does.
        """
        return open_content(self._stream.content, self.filename)

    def as_path(self) -> LocalCopy:
        """Give a checked, read-only copy to a library that wants a path, in a `with` block.

        The copy has the file's extension, lies in a private folder under `TMPDIR`, and is removed
        when the block ends. `async with` works too. Entering the block raises what `read` does.
        """
        suffix = re.search(r"(?i)(\.tar|\.nii)?\.[a-z0-9]{1,16}\Z", self.filename or "", re.ASCII)
        return LocalCopy(self, f"file{suffix[0] if suffix else extension_of(self.content_type)}")

    def url(self, expires: timedelta = timedelta(hours=1), inline: bool = False) -> str:
        """Return a URL that downloads the file under its name, signed where the storage can.

        Args:
            expires: How long a signed URL works. On S3 it is at most 7 days.
            inline: Have browsers show a picture, a sound, a video, a PDF or plain text. Any other
                type, such as HTML, is a download all the same.

        Raises:
            StorageError: If the file is not stored yet, or its storage has no URLs.
            InvalidOptionError: If the storage cannot sign a URL for that long.
        """
        return self._stored().url(expires=expires, filename=self.filename or "", inline=inline)

    def public_url(self) -> str:
        """Return the file's lasting, unsigned address under its storage's `public_url`.

        Raises:
            StorageError: If the file is not stored yet, or its storage has no `public_url`.
        """
        return self._stored().public_url()

    async def aread(self) -> bytes:
        """`read`, without blocking the event loop."""
        return await in_thread(self.read)

    def aopen(self) -> AsyncReader:
        """`open`, for `async with` or `await`. The reader's methods are awaited."""
        return AsyncReader(self.open)

    async def aurl(self, expires: timedelta = timedelta(hours=1), inline: bool = False) -> str:
        """`url`, without blocking the event loop."""
        # A subclass from release 1 may have a `url` with one argument.
        return await in_thread(self.url, expires, *[inline] * inline)

    def _stored(self) -> StoredContent:
        if (stored := self._stream.stored) is None:
            raise StorageError(f"{self!r} has no URL until it is stored. Flush its session first.")
        return stored

    def _as_type(self, content_type: str) -> Self:
        """Return the file with another type. A stored one stays as its own row has it."""
        if (stored := self._stream.stored) is None:
            self._stream._content_type = content_type
            return self
        file = type(self).__new__(type(self))
        file.__setstate__({**vars(self), **attributes_of(self)})
        file._stream = _FileStream(stored, content_type)
        file._stream.stored, file._stream.stands_in = stored, True
        return file

    def _added(self) -> dict[str, Any]:
        """Return the attributes of a subclass, unless it has an unpacker of its own for them."""
        cls = type(self)
        if cls is StorableFile or not isinstance(cls.storable_config().unpacker, _FileUnpacker):
            return {}
        return {name: value for name, value in attributes_of(self).items() if name not in _OWN}

    def _copied(self, copy_value: Callable[[Any], Any]) -> Self:
        if not (added := self._added()):
            return self
        file = type(self).__new__(type(self))
        vars(file).update(vars(self))
        for name, value in added.items():
            set_attribute(file, name, copy_value(value))
        return file

    def _chunks(self) -> Generator[bytes, None, None]:
        yield from self._stream.content.chunks()


def etag_of(file: StorableFile) -> str:
    if known := file._stream.content.sha256:
        return known
    hasher = hashlib.sha256()
    for chunk in file:
        hasher.update(chunk)
    return hasher.hexdigest()


# Its name and docstring appear in the JSON schemas of applications.
class StoredFile(TypedDict):
    """Describes a file, whose bytes are not in the dump."""

    filename: str | None
    content_type: str
    size: int | None


def _dump(value: object) -> object:
    # It may be of another member of a union.
    return describe_file(value) if isinstance(value, StorableFile) else value


def file_of_upload(upload: Any) -> StorableFile:
    source = blocking_file(upload)
    with suppress(OSError, AttributeError):  # The program may have looked at its first bytes.
        source.seek(0)
    file = file_as_sent(source, upload.filename, upload.content_type)
    if upload.filename == "" and not file._stream.is_longer_than(0):
        # That is what a browser sends for a field that was left empty.
        raise rejected("empty", "No file was chosen.")
    return file


def file_as_sent(source: Any, filename: str | None, claimed: str | None) -> StorableFile:
    """Make a file of what a client has sent. A claim that is no type at all is left out."""
    try:
        described = StorableFile(b"", filename or None)
    except SerializationError:
        limit = f"It may have {MAX_NAME_LENGTH} characters."
        raise rejected("name", f"The name of the file is unusable. {limit}") from None
    with suppress(SerializationError):
        described = StorableFile(b"", filename or None, claimed or None)
    return StorableFile(source, described.filename, described.content_type)


def _unless_upload(value: object) -> object:
    return file_of_upload(value) if is_upload(value) else value


def stream_file(file: StorableFile, span: range) -> Generator[bytes, None, None]:
    """Yield a range of a file's bytes. If that is all of them, the hash is checked."""
    return read_span(file._stream.content, span)


def stored_file(content: StoredContent, filename: str | None) -> StorableFile:
    file = StorableFile(b"", filename)
    file._stream = _FileStream(content, content.content_type)
    file._stream.stored = content
    return file


def describe_file(file: StorableFile) -> StoredFile:
    # To measure a pipe would use it up.
    size = file.size if file._stream.stored else None
    return StoredFile(filename=file.filename, content_type=file.content_type, size=size)


def _check_filename(name: object) -> None:
    if not isinstance(name, str) or len(name) > MAX_NAME_LENGTH:
        raise SerializationError(
            f"A file name must be a str of at most {MAX_NAME_LENGTH} characters, not {name!r:.60}."
        )
    check_text(name, "A file name")


def _name_of(source: object) -> str | None:
    # An upload's `name` is that of its form field.
    if isinstance(name := getattr(source, "filename", None), str):
        return name
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(path, str | os.PathLike):
        return None
    return os.path.basename(os.fsdecode(path)) or None

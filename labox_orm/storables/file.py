"""Any file, kept byte for byte."""

from __future__ import annotations

import errno
import hashlib
import io
import os
import re
from collections.abc import AsyncIterator, Callable, Generator, Iterator, Mapping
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
    in_thread,
    media_type_of,
)
from labox_orm.storables.attributes import (
    attributes_of,
    restore_attributes,
    set_attribute,
    unpack_attributes,
)
from labox_orm.storables.file_sources import BytesSource, PipeSource, Source, source_of

_OWN = ("_filename", "_stream")
_BUFFER_SIZE = 2048
_MAX_READ_AHEAD = 8 * 1024 * 1024
_MEDIA_TYPE = re.compile(r"[\w!#$&^.+-]+/[\w!#$&^.+-]+( *;[ -~]*)?", re.ASCII)


class _FileStream(Stream[bytes]):
    """A file's bytes: from where they are stored, or else from where they came."""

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

    def from_source(self) -> Generator[bytes, None, None]:
        if isinstance(self._origin, PipeSource) and not self._origin.is_copied:
            return self._origin.drain()
        return self._origin.chunks()


class _FileUnpacker(Unpacker["StorableFile"]):
    name = "labox.file.unpacker@v1"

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


class StorableFile(Storable, class_id="02d0a585d2af4b21b7a5757e4a4e6183", unpacker=_FileUnpacker()):
    """An immutable file, which is stored as an object of its own.

    The source is read when the session flushes, and must last unchanged until then. From then on
    the bytes come from the storage, with or without a session. `for` and `async for` yield them in
    chunks. Two files are equal if their names, content types and bytes are.

    As a field of a Pydantic model it takes only a `StorableFile`, and dumps to JSON as its
    `filename`, `content_type` and `size`.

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
            and self._sha256() == other._sha256()
        )

    def __hash__(self) -> int:
        return hash((self.filename, self.content_type))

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
        return core_schema.is_instance_schema(
            cls,
            serialization=core_schema.plain_serializer_function_ser_schema(_dump, when_used="json"),
            metadata={"pydantic_js_functions": [lambda *_: TypeAdapter(StoredFile).json_schema()]},
        )

    @property
    def filename(self) -> str | None:
        """The name exactly as it was given. It is not safe to use as a path."""
        return self._filename

    @property
    def content_type(self) -> str:
        """The media type, such as `application/pdf`."""
        return self._stream.content_type()

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self._stream.content.size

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

    def url(self, expires: timedelta = timedelta(hours=1)) -> str:
        """Return a URL that downloads the file under its name, signed where the storage can.

        Args:
            expires: How long a signed URL works. On S3 it is at most 7 days.

        Raises:
            StorageError: If the file is not stored yet, or its storage has no URLs.
            InvalidOptionError: If the storage cannot sign a URL for that long.
        """
        stored = self._stream.stored
        if stored is None:
            raise StorageError(f"{self!r} has no URL until it is stored. Flush its session first.")
        return stored.url(expires=expires, filename=self.filename)

    async def aread(self) -> bytes:
        """`read`, without blocking the event loop."""
        return await in_thread(self.read)

    def aopen(self) -> AsyncReader:
        """`open`, for `async with` or `await`. The reader's methods are awaited."""
        return AsyncReader(self.open)

    async def aurl(self, expires: timedelta = timedelta(hours=1)) -> str:
        """`url`, without blocking the event loop."""
        return await in_thread(self.url, expires)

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

    def _sha256(self) -> str:
        if known := self._stream.content.sha256:
            return known
        hasher = hashlib.sha256()
        for chunk in self:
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


def describe_file(file: StorableFile) -> StoredFile:
    # To measure a pipe would use it up.
    size = file.size if file._stream.stored else None
    return StoredFile(filename=file.filename, content_type=file.content_type, size=size)


def open_content(content: StoredContent | Source, name: str | None) -> io.BufferedReader:
    return io.BufferedReader(RangeReader(content, name), _BUFFER_SIZE)


class RangeReader(io.RawIOBase):
    """Fetches only what is asked for after a seek, and more and more while reads follow on."""

    def __init__(self, content: StoredContent | Source, name: str | None) -> None:
        self._content = content
        self._name = name
        self._size = content.size
        self._position = 0
        self._window, self._window_start = b"", 0
        self._read_range = (
            content.read_range if isinstance(content, Source) else content.range_reader()
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = (0, self._position, self._size)[whence] + offset
        if position < 0:
            raise OSError(errno.EINVAL, "Cannot seek to before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._window_start < len(self._window):
            self._fetch(len(buffer))
        offset = self._position - self._window_start
        piece = memoryview(self._window)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def readall(self) -> bytes:
        if self._position == 0:
            data = self._content.read()
            self._position = len(data)
            return data
        rest = bytearray(max(self._size - self._position, 0))
        view = memoryview(rest)
        while view:
            view = view[self.readinto(view) :]
        return bytes(rest)

    def close(self) -> None:
        self._window = b""
        super().close()

    def _fetch(self, wanted: int) -> None:
        start = self._position
        if start == self._window_start + len(self._window):
            wanted = max(wanted, 4 * len(self._window))
        end = min(start + min(wanted, _MAX_READ_AHEAD), self._size)
        data = self._read_range(start, end)
        if len(data) != end - start:
            raise SerializationError(f"The source of {self._name!r} shrank while it was open.")
        self._window, self._window_start = data, start


class AsyncReader:
    """A seekable binary file for coroutines. `StorableFile.aopen` returns it.

    Await it, or enter it with `async with`.

    Examples:
        >>> async with StorableFile(b"one\\ntwo").aopen() as reader:
        ...     await reader.readline(), await reader.tell()
        (b'one\\n', 4)
    """

    _file: io.BufferedReader

    def __init__(self, open_file: Callable[[], io.BufferedReader]) -> None:
        self._open_file = open_file

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not hasattr(self, "_file"):
            self._file = await in_thread(self._open_file)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def read(self, size: int | None = -1) -> bytes:
        return await in_thread(self._file.read, size)

    async def readline(self, size: int | None = -1) -> bytes:
        return await in_thread(self._file.readline, size)

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return await in_thread(self._file.seek, offset, whence)

    async def tell(self) -> int:
        return self._file.tell()

    async def aclose(self) -> None:
        await in_thread(self._file.close)  # It waits for a read whose task was cancelled.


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

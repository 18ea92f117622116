"""What users assign: models, dataclasses, files, values and streams."""

from typing import TYPE_CHECKING

from labox_orm.core import lazy_names
from labox_orm.storables.attributes import attributes_of as attributes_of
from labox_orm.storables.dataclass import StorableDataclass as StorableDataclass
from labox_orm.storables.file import FILE_UNPACKER as FILE_UNPACKER
from labox_orm.storables.file import StorableFile as StorableFile
from labox_orm.storables.file import StoredFile as StoredFile
from labox_orm.storables.file import describe_file as describe_file
from labox_orm.storables.file import etag_of as etag_of
from labox_orm.storables.file import file_as_sent as file_as_sent
from labox_orm.storables.file import file_of_upload as file_of_upload
from labox_orm.storables.file import stored_file as stored_file
from labox_orm.storables.file import stream_file as stream_file
from labox_orm.storables.file_readers import AsyncReader as AsyncReader
from labox_orm.storables.file_readers import open_content as open_content
from labox_orm.storables.file_rules import FileRules as FileRules
from labox_orm.storables.file_rules import detect_type as detect_type
from labox_orm.storables.file_rules import too_large as too_large
from labox_orm.storables.file_sources import is_upload as is_upload
from labox_orm.storables.value import PLAIN as PLAIN
from labox_orm.storables.value import StorableStream as StorableStream
from labox_orm.storables.value import StorableValue as StorableValue

if TYPE_CHECKING:
    from labox_orm.storables.model import StorableModel as StorableModel
    from labox_orm.storables.model import StorableModelUnpacker as StorableModelUnpacker
else:
    # Defining a model imports much of Pydantic.
    __getattr__ = lazy_names(__name__, StorableModel=".model", StorableModelUnpacker=".model")

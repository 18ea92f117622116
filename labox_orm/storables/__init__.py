"""What users assign: models, dataclasses, files, values and streams."""

from typing import TYPE_CHECKING

from labox_orm.core import lazy_names
from labox_orm.storables.attributes import attributes_of as attributes_of
from labox_orm.storables.dataclass import StorableDataclass as StorableDataclass
from labox_orm.storables.file import AsyncReader as AsyncReader
from labox_orm.storables.file import StorableFile as StorableFile
from labox_orm.storables.file import StoredFile as StoredFile
from labox_orm.storables.file import describe_file as describe_file
from labox_orm.storables.file import open_content as open_content
from labox_orm.storables.value import PLAIN as PLAIN
from labox_orm.storables.value import StorableStream as StorableStream
from labox_orm.storables.value import StorableValue as StorableValue

if TYPE_CHECKING:
    from labox_orm.storables.model import StorableModel as StorableModel
    from labox_orm.storables.model import StorableModelUnpacker as StorableModelUnpacker
else:
    # Defining a model imports much of Pydantic.
    __getattr__ = lazy_names(__name__, StorableModel=".model", StorableModelUnpacker=".model")

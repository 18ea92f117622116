"""What users assign: models, dataclasses, files, values and streams."""

from labox_orm.storables.dataclass import StorableDataclass as StorableDataclass
from labox_orm.storables.file import StorableFile as StorableFile
from labox_orm.storables.value import StorableStream as StorableStream
from labox_orm.storables.value import StorableValue as StorableValue

"""Exact conversion between typed values and plain JSON data, compiled once per annotation.

docs/format-values.md gives the stored form. It is permanent.
"""

from typing import TYPE_CHECKING

from labox_orm.codec.base import JSON as JSON
from labox_orm.codec.base import CodecError as CodecError
from labox_orm.codec.base import Notice as Notice
from labox_orm.codec.base import Reader as Reader
from labox_orm.codec.base import Writer as Writer
from labox_orm.codec.base import codec_for as codec_for
from labox_orm.codec.base import gathering_notices as gathering_notices
from labox_orm.codec.base import has_no_equality as has_no_equality
from labox_orm.codec.base import too_deep as too_deep
from labox_orm.codec.base import warn_of as warn_of
from labox_orm.codec.body import BodyUnpacker as BodyUnpacker
from labox_orm.codec.body import HasBody as HasBody
from labox_orm.codec.body import generic_origin as generic_origin
from labox_orm.codec.body import load_error as load_error
from labox_orm.codec.body import repack_with_notices as repack_with_notices
from labox_orm.codec.body import report_notices as report_notices
from labox_orm.codec.body import root_name as root_name
from labox_orm.codec.contents import embedded as embedded
from labox_orm.codec.contents import path_to as path_to
from labox_orm.codec.contents import pieces_of as pieces_of
from labox_orm.codec.kinds.composites import import_library as import_library
from labox_orm.codec.kinds.composites import object_array as object_array
from labox_orm.codec.spec import StorableSpec as StorableSpec
from labox_orm.codec.streams import UnreadItems as UnreadItems
from labox_orm.codec.type_hints import UNIONS as UNIONS
from labox_orm.codec.type_hints import annotated as annotated
from labox_orm.codec.type_hints import field_types as field_types
from labox_orm.codec.type_hints import is_record as is_record
from labox_orm.codec.type_hints import origin_of as origin_of
from labox_orm.codec.type_hints import resolve as resolve
from labox_orm.codec.type_hints import union_of as union_of
from labox_orm.codec.type_hints import walk_annotation as walk_annotation
from labox_orm.codec.unpackers import TypeUnpacker as TypeUnpacker
from labox_orm.core import lazy_names

if TYPE_CHECKING:
    from labox_orm.codec.evolution.changed_class import upgrade_value as upgrade_value
    from labox_orm.codec.rules import Rules as Rules
    from labox_orm.codec.rules import has_rules as has_rules
else:
    # These import the compiler, and so much of Pydantic.
    __getattr__ = lazy_names(
        __name__, Rules=".rules", has_rules=".rules", upgrade_value=".evolution.changed_class"
    )

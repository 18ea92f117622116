"""Exact conversion between typed values and plain JSON data, compiled once per annotation.

docs/format-values.md gives the stored form. It is permanent.

Start with compiler.py, which explains how codecs are made and used. From the top down:

- unpackers.py stores a value through its codec, and rules.py checks a column's constraints.
- compiler.py chooses the codec for an annotation.
- evolution/ loads old data into types that have changed.
- kinds/ has the codecs of each kind of type.
- The other modules are what those share.
"""

from typing import TYPE_CHECKING, Any

from labox_orm.codec.base import JSON as JSON
from labox_orm.codec.base import Codec, set_compiler
from labox_orm.codec.base import Reader as Reader
from labox_orm.codec.base import SaveRule as SaveRule
from labox_orm.codec.base import Writer as Writer
from labox_orm.codec.base import codec_for as codec_for
from labox_orm.codec.body import HasBody as HasBody
from labox_orm.codec.body import generic_origin as generic_origin
from labox_orm.codec.body import repack_with_notices as repack_with_notices
from labox_orm.codec.body import report_notices as report_notices
from labox_orm.codec.contents import embedded as embedded
from labox_orm.codec.contents import path_to as path_to
from labox_orm.codec.contents import pieces_of as pieces_of
from labox_orm.codec.contents import serializer_for as serializer_for
from labox_orm.codec.errors import CodecError as CodecError
from labox_orm.codec.errors import Notice as Notice
from labox_orm.codec.errors import gathering_notices as gathering_notices
from labox_orm.codec.errors import load_error as load_error
from labox_orm.codec.errors import root_name as root_name
from labox_orm.codec.errors import too_deep as too_deep
from labox_orm.codec.errors import warn_of as warn_of
from labox_orm.codec.introspection import has_no_equality as has_no_equality
from labox_orm.codec.introspection import is_read_only as is_read_only
from labox_orm.codec.kinds.composites import import_library as import_library
from labox_orm.codec.kinds.composites import object_array as object_array
from labox_orm.codec.storable_spec import StorableSpec as StorableSpec
from labox_orm.codec.storable_spec import give_json_forms as give_json_forms
from labox_orm.codec.streams import UnreadItems as UnreadItems
from labox_orm.codec.type_hints import UNIONS as UNIONS
from labox_orm.codec.type_hints import annotated as annotated
from labox_orm.codec.type_hints import annotations_of as annotations_of
from labox_orm.codec.type_hints import declares_fields as declares_fields
from labox_orm.codec.type_hints import field_types as field_types
from labox_orm.codec.type_hints import origin_of as origin_of
from labox_orm.codec.type_hints import parts_of as parts_of
from labox_orm.codec.type_hints import resolve as resolve
from labox_orm.codec.type_hints import signature_of as signature_of
from labox_orm.codec.type_hints import unaliased as unaliased
from labox_orm.codec.type_hints import union_of as union_of
from labox_orm.codec.type_hints import walk_annotation as walk_annotation
from labox_orm.codec.unpackers import BodyUnpacker as BodyUnpacker
from labox_orm.codec.unpackers import TypeUnpacker as TypeUnpacker
from labox_orm.core import lazy_names

if TYPE_CHECKING:
    from labox_orm.codec.evolution.upgrades import upgrade_value as upgrade_value
    from labox_orm.codec.rules import Rules as Rules
    from labox_orm.codec.rules import has_rules as has_rules
else:
    # These import the codecs, and with them most of Pydantic.
    __getattr__ = lazy_names(
        __name__, Rules=".rules", has_rules=".rules", upgrade_value=".evolution.upgrades"
    )


def _compile(annotation: Any) -> Codec:
    # Importing the compiler on first use keeps `import labox_orm` light.
    from labox_orm.codec.compiler import compile_annotation

    return compile_annotation(annotation)


set_compiler(_compile)

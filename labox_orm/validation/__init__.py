"""Pydantic validation and dumps for entities, which `ModelMixin` offers.

An entity is no Pydantic model, so there is no one schema for it. On first use, `fields` reads the
mapper and makes a field of each column, relationship and `@computed_field`. `types` finds what
each may contain, and `decorators` finds the methods that validate and serialize it. From the
fields, small `TypeAdapter`s are built as they are needed, and cached with `Fields.built`. Those in
`schema` serve only to generate JSON schemas.

Input takes this road. It begins in `changes` for the constructor and assignments, and in
`input.parse` for outside data.

1. The "before" model validators get the raw data, if an entity is being built.
2. `input.validate_fields` sorts the fields. SQL expressions are left to the flush, `refs` reads
   refs, and the rest goes through Pydantic and the field validators. A nested entity starts again
   at step 1.
3. The values are assigned as one batch, at the end of which `validators` runs the other model
   validators. One that needs what cannot be loaded yet is skipped.
4. The flush checks the required fields, and runs the model validators again.

A dump takes this road.

1. `dump` selects the fields, and `loading` says whether it may do I/O for them.
2. `values` dumps the value of each column, and `related` finds the members of each relationship.
   A member starts again at step 1.
3. What may not be loaded, or would close a cycle, becomes a ref.

In this package a ref is the dict `{"ref": ...}` of a dump. A `ManifestRef` is called by its name.
"""

from labox_orm.validation.mixin import ModelMixin
from labox_orm.validation.values import json_form as json_form

__all__ = ["ModelMixin"]

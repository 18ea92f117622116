"""Keeps derived columns out of SQLAdmin's forms, and storable ones that a view has no field for.

SQLAdmin would read them after its session has closed, and might offer a text field for the id. A
view that would search or sort by that id is refused.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from sqlalchemy import inspect

from labox_orm.contrib.adapters.views import has_storable_fields, refuse_by_id, refuse_without_field
from labox_orm.orm import derivations_of
from labox_orm.store import columns_of


def adapt(library: Any) -> None:
    all_columns = library.ModelView.get_form_columns

    @wraps(all_columns)
    def get_form_columns(view: Any) -> list[str]:
        options = ("column_searchable_list", "column_sortable_list", "column_default_sort")
        refuse_by_id(view, view.model, *options)
        refuse_without_field(view, view.model, "sqladmin")
        own = {getattr(name, "key", name) for name in view.form_overrides}
        mapper = inspect(view.model)
        stored = set() if has_storable_fields(view) else columns_of(mapper).keys() - own
        left_out = stored | derivations_of(mapper).keys()
        return [name for name in all_columns(view) if name not in left_out]

    library.ModelView.get_form_columns = get_form_columns

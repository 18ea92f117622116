"""Refuses a Flask-Admin view that would search, sort or edit a storable column by its id."""

from __future__ import annotations

from functools import wraps
from typing import Any

from labox_orm.contrib.adapters.views import refuse_by_id, refuse_without_field


def adapt(library: Any) -> None:
    set_up = library.ModelView.__init__

    @wraps(set_up)
    def check_and_set_up(view: Any, model: type, *args: Any, **kwargs: Any) -> None:
        options = ("column_searchable_list", "column_sortable_list", "column_default_sort")
        refuse_by_id(view, model, *options, "column_filters", "column_editable_list")
        refuse_without_field(view, model)
        set_up(view, model, *args, **kwargs)

    library.ModelView.__init__ = check_and_set_up

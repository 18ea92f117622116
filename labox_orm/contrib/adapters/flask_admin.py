"""Refuses a Flask-Admin view that would search, sort or edit a storable column by its id.

Derived columns are kept out of its forms.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from sqlalchemy import inspect

from labox_orm.contrib.adapters.views import refuse_by_id, refuse_without_field
from labox_orm.orm import derivations_of


def adapt(library: Any) -> None:
    set_up = library.ModelView.__init__

    @wraps(set_up)
    def check_and_set_up(view: Any, model: Any, *args: Any, **kwargs: Any) -> None:
        options = ("column_searchable_list", "column_sortable_list", "column_default_sort")
        refuse_by_id(view, model, *options, "column_filters", "column_editable_list")
        refuse_without_field(view, model)
        if derived := derivations_of(inspect(model)):
            view.form_excluded_columns = [*(view.form_excluded_columns or ()), *derived]
        set_up(view, model, *args, **kwargs)

    library.ModelView.__init__ = check_and_set_up

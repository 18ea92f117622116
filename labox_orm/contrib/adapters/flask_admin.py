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
        refuse_without_field(view, model, "flask_admin")
        if derived := derivations_of(inspect(model)):
            view.form_excluded_columns = [*(view.form_excluded_columns or ()), *derived]
            for option in ("form_columns", "column_editable_list"):
                named = getattr(view, option) or ()
                if any(getattr(it, "key", it) in derived for it in named):
                    kept = [it for it in named if getattr(it, "key", it) not in derived]
                    if not kept and option == "form_columns":  # An empty list would mean all.
                        view.form_excluded_columns = inspect(model).attrs.keys()
                    setattr(view, option, kept)
        set_up(view, model, *args, **kwargs)

    library.ModelView.__init__ = check_and_set_up

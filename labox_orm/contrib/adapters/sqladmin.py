"""Keeps storable columns out of SQLAdmin's forms, unless a view has a field of its own for one.

SQLAdmin would read them after its session has closed, and might offer a text field for the id.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from sqlalchemy import inspect

from labox_orm.store import columns_of


def adapt(library: Any) -> None:
    all_columns = library.ModelView.get_form_columns

    @wraps(all_columns)
    def get_form_columns(view: Any) -> list[str]:
        left_out = columns_of(inspect(view.model)).keys() - view.form_overrides.keys()
        return [name for name in all_columns(view) if name not in left_out]

    library.ModelView.get_form_columns = get_form_columns

"""Pages for storable columns in Flask-Admin."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from sqlalchemy import inspect

from labox_orm.core import LaboxError, needs_extra
from labox_orm.store import columns_of

with needs_extra("flask-admin"):
    from flask import Response, abort, request
    from flask_admin import expose
    from flask_admin.contrib.sqla import ModelView, tools
    from jinja2 import pass_context
    from wtforms.fields.core import UnboundField

from labox_orm.contrib.admin import display, forms, values
from labox_orm.contrib.flask import file_response
from labox_orm.orm import derivations_of

__all__ = ["StorableModelView"]


class StorableModelView(ModelView):  # type: ignore[misc]
    """A `ModelView` that uploads and previews files, edits values as JSON, and sums up the rest.

    As in Flask-Admin, there is no details page until you set `can_view_details`. Setting that to
    False also turns off downloads and previews.

    Examples:
        >>> from pathlib import Path
        >>> from flask import Flask
        >>> from flask_admin import Admin
        >>> from flask_sqlalchemy import SQLAlchemy
        >>> from labox_orm.contrib.flask_admin import StorableModelView
        >>> app = Flask("lab")
        >>> url = f"sqlite:///{Path('app.db').resolve()}"
        >>> app.config.update(SECRET_KEY="secret", SQLALCHEMY_DATABASE_URI=url)
        >>> Admin(app).add_view(StorableModelView(Run, SQLAlchemy(app)))
        >>> _ = app.test_client().post("/admin/run/edit/?id=1", data={"trial": '{"site": "south"}'})
        >>> session.get(Run, 1).trial.site
        'south'
    """

    can_view_details: bool | None = None
    form_base_class: Any
    _has_storable_fields = True

    def __init__(self, model: Any, *args: Any, **kwargs: Any) -> None:
        self._stored = stored = columns_of(inspect(model))
        own = stored.keys() - derivations_of(inspect(model))

        class Converter(self.model_form_converter):  # type: ignore[name-defined, misc]
            def convert(self, model: Any, mapper: Any, name: str, prop: Any, *rest: Any) -> Any:
                # An inline form has another view, and an extra field has no key.
                if not (
                    isinstance(self.view, StorableModelView) and getattr(prop, "key", 0) in own
                ):
                    return super().convert(model, mapper, name, prop, *rest)
                about = (self.view.column_descriptions or {}).get(name, "")
                options = {"label": self.view.get_column_name(name), "description": about}
                make = self._get_field_override(name) or partial(forms.field_for, stored[name])
                return make(**options | (rest[0] or {}))

        self.model_form_converter = Converter
        self.form_base_class = forms.form_class(self.form_base_class, self._look_up)
        super().__init__(model, *args, **kwargs)

    @expose("/file/")  # type: ignore[untyped-decorator]
    def file_view(self) -> Response:
        """Serve a file of a column that the view shows, in a row that its query has."""
        if self._hides_files:
            abort(403)
        key, pk = request.args["column"], request.args["id"]
        pages = self._list_columns + (self._details_columns if self.can_view_details else [])
        is_edited = self.can_edit and isinstance(
            getattr(self._edit_form_class, key, 0), UnboundField
        )
        if key not in self._stored or not (key in dict(pages) or is_edited):
            abort(404)
        query = self.get_query().options(*values.rows_only(self.model))
        entity = tools.get_query_for_ids(query, self.model, (pk,)).first() and self.get_one(pk)
        file = entity and values.load_file(entity, key, request.args.get("item", "0"))
        if file is None:
            abort(404)
        return file_response(file, inline="inline" in request.args)

    @property
    def _hides_files(self) -> bool:
        return self.can_view_details is not None and not self.can_view_details

    def _look_up(self, entity: Any, key: str) -> tuple[values.Shown, str | None]:
        if entity is None or not inspect(entity).persistent:
            return values.Shown(), None
        values.describe([entity], [key], in_full=True)
        return values.shown_of(entity, key), self._url(entity, key)

    def _url(self, entity: Any, key: str) -> str | None:
        url = self.get_url(".file_view", id=self.get_pk_value(entity), column=key)
        return None if self._hides_files else f"{url}&item="

    def scaffold_list_columns(self) -> list[Any]:
        """Add the storable columns, which count as foreign keys."""
        wanted = {*super().scaffold_list_columns(), *self._stored}
        return [it.key for it in self._get_model_iterator() if it.key in wanted]

    def get_query(self) -> Any:
        return super().get_query().options(*values.rows_only(self.model))

    def get_one(self, id: Any) -> Any:
        options = values.rows_only(self.model)
        return super().get_query().session.get(self.model, tools.iterdecode(id), options=options)

    def get_list(self, *args: Any, **kwargs: Any) -> Any:
        given = signature(super().get_list).bind(*args, **kwargs).arguments
        count, query = super().get_list(**given | {"execute": False})
        if not given.get("execute", True):
            return count, query
        rows = query.options(*values.rows_only(self.model)).all()
        values.describe(rows, self._stored.keys() & dict(self._list_columns), in_full=False)
        return count, rows

    @pass_context
    def get_list_value(self, context: Any, model: Any, name: str) -> Any:
        if name not in self._stored or name in self.column_formatters:
            return self._formatted(super().get_list_value, context, model, name)
        if (values.Shown, name) not in inspect(model).info:  # A subclass has its own `get_list`.
            values.describe([model], [name], in_full=False)
        return display.as_html(values.shown_of(model, name), self._url(model, name), in_full=False)

    @pass_context
    def get_detail_value(self, context: Any, model: Any, name: str) -> Any:
        if name not in self._stored or name in (self.column_formatters_detail or ()):
            return self._formatted(super().get_detail_value, context, model, name)
        return display.as_html(*self._look_up(model, name), in_full=True)

    def _formatted(self, get: Callable[..., Any], *args: Any) -> Any:
        try:
            return get(*args)
        except LaboxError:
            values.log.exception("A value of %s cannot be loaded.", self.name)
            return values.UNLOADABLE

    def _export_data(self) -> Any:
        count, rows = super()._export_data()
        values.describe(rows, self._stored.keys() & dict(self._export_columns), in_full=True)
        return count, rows

    def get_export_value(self, model: Any, name: Any) -> Any:
        if name not in self._stored or name in (self.column_formatters_export or ()):
            if inspect(model).detached:  # The rows are sent after their session has closed.
                super().get_query().session.add(model)
            return self._formatted(super().get_export_value, model, name)
        return display.as_text(values.shown_of(model, name))

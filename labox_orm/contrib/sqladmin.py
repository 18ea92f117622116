"""Pages for storable columns in SQLAdmin."""

from __future__ import annotations

import builtins
import json
from collections.abc import Callable, Collection
from contextvars import ContextVar
from copy import copy
from dataclasses import MISSING, fields, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any
from urllib.parse import quote, urlencode

from sqlalchemy import inspect
from sqlalchemy.orm import undefer
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm.core import LaboxError, in_thread, needs_extra
from labox_orm.orm import slot_of
from labox_orm.store import columns_of

with needs_extra("sqladmin"):
    from sqladmin import ModelView, expose
    from sqladmin.helpers import get_object_identifier
    from starlette.datastructures import FormData
    from starlette.exceptions import HTTPException
    from starlette.requests import Request
    from starlette.responses import Response

from labox_orm.contrib.admin import display, forms, values
from labox_orm.contrib.starlette import file_response

__all__ = ["StorableModelView"]

# SQLAdmin gives a submitted form neither its entity nor the request.
_editing: ContextVar[tuple[Any, Request] | None] = ContextVar("editing", default=None)
_EXPORT = "labox_orm.export"


class StorableModelView(ModelView):
    """A `ModelView` that uploads and previews files, edits values as JSON, and sums up the rest.

    Examples:
        >>> from sqladmin import Admin
        >>> from starlette.applications import Starlette
        >>> from starlette.testclient import TestClient
        >>> from labox_orm.contrib.sqladmin import StorableModelView
        >>> class RunAdmin(StorableModelView, model=Run):
        ...     column_list = [Run.id, Run.trial, Run.report]
        >>> Admin(app := Starlette(), engine).add_view(RunAdmin)
        >>> client = TestClient(app)
        >>> _ = client.post("/admin/run/edit/1", files={"report": ("counts.csv", b"north,3")})
        >>> client.get("/admin/run/file/1?column=report").text
        'north,3'
    """

    _has_storable_fields = True

    def __init__(self) -> None:
        self._stored = stored = columns_of(inspect(self.model))
        self._preloaded = [key for key, it in stored.items() if it.lazy == "preload"]
        super().__init__()
        self._own_fields = stored.keys() & self._form_prop_names - self._form_overrides.keys()

        class Converter(self.form_converter):  # type: ignore[name-defined, misc]
            async def convert(self, model: type, prop: Any, **given: Any) -> Any:
                if prop.key not in stored:
                    return await super().convert(model=model, prop=prop, **given)
                widget = {"class": "form-control", **given["field_widget_args"]}
                options = {"label": given["label"], "description": prop.doc, "render_kw": widget}
                make = given["override"] or partial(forms.field_for, stored[prop.key])
                return make(**options | given["field_args"])

        vars(self).update(
            form_converter=Converter,
            form_base_class=forms.form_class(self.form_base_class, self._look_up),
        )

    @expose("/file/{pk:path}", include_in_schema=False)
    async def _storable_file(self, request: Request) -> Response:
        query = request.query_params
        try:
            this_row: Any = self._stmt_by_identifier(request.path_params["pk"]).whereclause
        except ValueError:
            raise HTTPException(404) from None
        entity = await self.get_object_for_details(request)
        if not (self.can_view_details and await self.check_can_view_details(request, entity)):
            raise HTTPException(403)
        if entity is None or not await self._run_query(self.list_query(request).where(this_row)):
            raise HTTPException(404)
        shown = [*self._details_prop_names]
        if await self.check_can_list(request):
            shown += self._list_prop_names
        if self.can_edit and self.form is None and await self.check_can_edit(request, entity):
            shown += set(self._form_edit_rules or self._form_prop_names) & self._own_fields
        if (key := query.get("column")) not in self._stored.keys() & shown:
            raise HTTPException(404)
        file = await self._attached([entity], values.load_file, entity, key, query.get("item", "0"))
        if file is None:
            raise HTTPException(404)
        return file_response(file, inline="inline" in query)

    def _url(self, request: Request | None, entity: object, key: str) -> str | None:
        if request is None or not self.can_view_details:
            return None
        pk = quote(str(get_object_identifier(entity)), safe="")
        url = request.url_for(f"admin:view-{self.identity}-_storable_file", pk=pk)
        return f"{url}?{urlencode({'column': key})}&item="

    async def _attached(self, entities: Any, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function while entities, whose own session has closed, are in another."""

        def call(session: Any) -> Any:
            session.add_all(entities)
            return function(*args)

        def call_in_session() -> Any:
            with self.session_maker() as session:
                return call(session)

        if not self.is_async:
            return await in_thread(call_in_session)
        async with self.session_maker() as session:
            return await session.run_sync(call)

    async def _describe(self, rows: Any, keys: Collection[str], *, in_full: bool) -> None:
        await self._attached(rows, partial(values.describe, rows, keys, in_full=in_full))

    async def _run_query(self, stmt: Any) -> Any:
        if any(it["expr"] is self.model for it in getattr(stmt, "column_descriptions", ())):
            stmt = stmt.options(*values.rows_only(self.model))
        return await super()._run_query(stmt)

    def _stmt_by_identifier(self, identifier: str) -> Any:
        """Let a row be saved without preloading what its form could not, or would not, load."""
        stmt = super()._stmt_by_identifier(identifier)
        if editing := _editing.get():
            keys = [it for it in self._preloaded if not slot_of(inspect(editing[0]), it).saved]
            return stmt.options(*(undefer(getattr(self.model, it)) for it in keys))
        return stmt

    async def _get_object_by_pk(self, stmt: Any) -> Any:
        entity = await super()._get_object_by_pk(stmt)
        if entity is not None and self._preloaded:  # The view's access checks may read them.
            await self._attached([entity], values.preload_small, entity, self._preloaded)
        return entity

    async def list(self, request: Request) -> Any:
        page = await super().list(request)
        await self._describe(page.rows, self._list_prop_names, in_full=False)
        return page

    async def get_list_value(self, obj: Any, prop: str, request: Request | None = None) -> Any:
        if prop not in self._stored or prop in self._list_formatters:
            return await self._formatted(super().get_list_value, obj, prop, request)
        if _EXPORT in inspect(obj).info:
            return (await self.get_prop_value(obj, prop),) * 2
        if (values.Shown, prop) not in inspect(obj).info:  # A subclass has its own `list`.
            await self._describe([obj], self._list_prop_names, in_full=False)
        url = self._url(request, obj, prop)
        return (display.as_html(values.shown_of(obj, prop), url, in_full=False),) * 2

    async def get_detail_value(self, obj: Any, prop: str, request: Request | None = None) -> Any:
        if prop not in self._stored or prop in self._detail_formatters:
            return await self._formatted(super().get_detail_value, obj, prop, request)
        await self._describe([obj], [prop], in_full=True)
        url = self._url(request, obj, prop)
        return (display.as_html(values.shown_of(obj, prop), url, in_full=True),) * 2

    async def _formatted(self, get: Callable[..., Any], obj: Any, *args: Any) -> Any:
        """Run SQLAdmin's formatters, of which one may count on `lazy="preload"`."""
        try:
            try:
                return await get(obj, *args)
            except DetachedInstanceError:
                for key in self._preloaded:
                    await self._lazyload_prop(obj, key)
                return await get(obj, *args)
        except LaboxError:
            values.log.exception("A value of %s cannot be loaded.", self.name)
            return None, values.UNLOADABLE

    async def export_data(
        self, data: Any, export_type: str = "csv", request: Request | None = None
    ) -> Any:
        await self._describe(data, self._export_prop_names, in_full=True)
        for entity in data:
            inspect(entity).info[_EXPORT] = export_type
        return await super().export_data(data, export_type, request)

    async def get_prop_value(self, obj: Any, prop: str) -> Any:
        if prop not in self._stored or not (export := inspect(obj).info.get(_EXPORT)):
            return await super().get_prop_value(obj, prop)
        shown = values.shown_of(obj, prop)
        if export != "json":
            return display.as_text(shown)
        return json.loads(shown.text) if shown.text else display.as_text(shown) or None

    def get_import_columns(self) -> builtins.list[str]:
        # An export has no more than a summary of some values.
        left_out = () if self.column_import_list else self._stored
        return [it for it in super().get_import_columns() if it not in left_out]

    async def scaffold_form(self, rules: builtins.list[str] | None = None) -> Any:
        _editing.set(None)
        return await super().scaffold_form(rules)

    async def get_object_for_edit(self, request: Request) -> Any:
        if (entity := await super().get_object_for_edit(request)) is None:
            return None
        await self._describe([entity], self._own_fields, in_full=True)
        _editing.set((entity, request))
        if request.method == "POST" and self.form is None:
            own = self._stored.keys() - self._form_overrides.keys()
            # For an empty upload SQLAdmin would read the attribute, and upload that again.
            sent: Any = [
                (
                    key,
                    it if isinstance(it, str) or key not in own else SimpleNamespace(upload=it),
                )
                for key, it in (await request.form()).multi_items()
            ]
            request._form = FormData(sent)
        return entity

    async def get_form_data_for_edit(self, obj: Any) -> dict[str, Any]:
        for key in self._stored.keys() & self._form_overrides.keys():
            await self.get_prop_value(obj, key)
        # SQLAdmin reads every attribute that the form has.
        view = copy(self)
        view._form_prop_names = [it for it in self._form_prop_names if it not in self._own_fields]
        return await super(StorableModelView, view).get_form_data_for_edit(obj)

    def _look_up(self, _: object, key: str) -> tuple[values.Shown, str | None]:
        if (editing := _editing.get()) is None:
            return values.Shown(), None
        return values.shown_of(editing[0], key), self._url(editing[1], editing[0], key)

    async def insert_model(self, request: Request, data: dict[str, Any]) -> Any:
        kept: dict[str, Any] = {}
        if (editing := _editing.get()) and editing[1] is request:  # This is "Save as new".
            in_form = self._own_fields & set(self._form_edit_rules or self._own_fields)
            kept = {key: values.shown_of(editing[0], key).ref for key in in_form}
        for it in fields(self.model) if is_dataclass(self.model) else ():
            if it.name in self._own_fields and it.default is it.default_factory is MISSING:
                kept.setdefault(it.name, None)  # The constructor insists on it.
        return await super().insert_model(request, kept | data)

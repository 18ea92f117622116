"""Form fields for storable columns. One that the user has not changed assigns nothing."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, get_args, get_origin

from markupsafe import Markup
from wtforms import Field, Form
from wtforms.validators import StopValidation
from wtforms.widgets import html_params

from labox_orm.contrib.admin.display import as_html
from labox_orm.contrib.admin.json_text import JsonError, adapter_of, digest, parse
from labox_orm.contrib.admin.values import Shown, bare
from labox_orm.core import SerializationError
from labox_orm.orm import checked_assignment
from labox_orm.storables import StorableFile
from labox_orm.store import StorableColumn

Lookup = Callable[[Any, str], tuple[Shown, str | None]]
"""Given a form's entity and a key, it returns what is stored and the URL of its files."""


class SummaryField(Field):
    """Shows a value and leaves it alone. A subclass that edits it sets `data` and `changed`."""

    is_editable = False

    def __init__(self, column: StorableColumn, **options: Any) -> None:
        super().__init__(**options)
        self.column, self.shown, self.changed = column, Shown(), False
        self.url: str | None = None
        own = column.column
        self.flags.required = self.is_editable and not own.nullable
        self._has_default = own.default is not None or own.server_default is not None

    def process(self, formdata: Any, data: Any = None, extra_filters: Any = None) -> None:
        self.data = None
        self.sent: Any = formdata or {}

    def pre_validate(self, form: Any) -> None:
        self.read()
        is_empty = self.data is None if self.changed else not (self.shown.ref or self._has_default)
        if is_empty and self.flags.required and not self.errors:
            raise StopValidation(self.gettext("This field is required."))
        if self.errors or self.data is None:
            raise StopValidation

    def populate_obj(self, obj: object, name: str) -> None:
        if self.changed:
            setattr(obj, name, self.data)

    def __call__(self, **options: Any) -> Markup:
        given = {"id": self.id, "name": self.name, **(self.render_kw or {}), **options}
        return self.render({name.rstrip("_"): it for name, it in given.items()})

    def read(self) -> None:
        """Set `data` and `changed`, or add to `errors`."""

    def refuse(self, *problems: str) -> None:
        self.errors = [*self.errors, *problems]

    def render(self, options: dict[str, Any]) -> Markup:
        shown = self.shown if self.shown.ref else Shown(summary="None")
        html = as_html(shown, self.url, in_full=True)
        return Markup('<div id="{}" class="py-2">{}</div>').format(self.id, html)


class FileField(SummaryField):
    is_editable = True

    @property
    def _is_list(self) -> bool:
        return bare(self.column.value_type.cls) is not StorableFile

    def _uploads(self) -> list[Any]:
        sent = self.sent.getlist(self.name) if self.name in self.sent else []
        unwrapped = (getattr(it, "upload", it) for it in sent)
        return [it for it in unwrapped if getattr(it, "filename", None)]

    def read(self) -> None:
        try:
            if uploads := self._uploads():
                self.data = checked_assignment(
                    self.column, uploads if self._is_list else uploads[0]
                )
            self.changed = bool(uploads) or f"{self.name}-clear" in self.sent
        except SerializationError as error:
            self.refuse(str(error))

    def render(self, options: dict[str, Any]) -> Markup:
        html = as_html(self.shown, self.url, in_full=True) if self.shown.ref else Markup()
        options = {"type": "file", "multiple": self._is_list, "style": "height: auto", **options}
        html += Markup(f"<input {html_params(**options)}>")
        if self.shown.ref and not self.flags.required:
            name = f"{self.name}-clear"
            box = html_params(type="checkbox", name=name, id=name, checked=name in self.sent)
            html += Markup(f'<label class="d-block mt-1 mb-0"><input {box}> Clear</label>')
        if self.data is not None:  # No page can fill in a file input.
            html += Markup('<div class="small text-danger">Not saved yet: choose it again.</div>')
        elif self._is_list and self.shown.files:
            html += Markup('<small class="text-muted">New files replace all of these.</small>')
        return html


class JsonField(SummaryField):
    """A hidden input has the digest of the text that the form was opened with."""

    is_editable = True
    text: str | None = None
    opened: str | None = None

    def read(self) -> None:
        if self.name not in self.sent:
            return
        present = digest(self.shown.text)
        self.text = str(self.sent[self.name]).strip()
        self.opened = str(self.sent.get(f"{self.name}-opened", present))
        if digest(self.text) in (self.opened, present):
            return
        if self._is_read_only:
            self.refuse("The stored value cannot be edited here. Reload the page.")
        elif self.opened != present:
            self.opened = present
            self.refuse("Someone has changed this meanwhile. Save again to overwrite their change.")
        else:
            try:
                self.data, self.changed = parse(self.column, self.text, self.shown.value), True
            except JsonError as error:
                self.refuse(*error.args)

    @property
    def _is_read_only(self) -> bool:
        return self.shown.ref is not None and self.shown.value is None

    def render(self, options: dict[str, Any]) -> Markup:
        if self._is_read_only and not self.errors:
            return super().render(options)
        text = self.shown.text if self.text is None else self.text
        rows = min(max(text.count("\n") + 2, 3), 24)
        # A browser that restored the text of an earlier visit would make it look edited.
        own = {"rows": rows, "style": "font-family: monospace", "autocomplete": "off"}
        area = Markup(html_params(spellcheck="false", **{**own, **options}))
        return Markup(
            '<input type="hidden" name="{}-opened" value="{}"><textarea {}>{}</textarea>'
        ).format(self.name, self.opened or digest(text), area, text)


def field_for(column: StorableColumn, **options: Any) -> Any:
    cls = bare(column.value_type.cls)
    item = bare(get_args(cls)[0]) if get_origin(cls) is list else cls
    kind = FileField if item is StorableFile else JsonField if adapter_of(column) else SummaryField
    return kind(column=column, **options)


def form_class(base: type[Form], look_up: Lookup) -> type[Form]:
    """Return a base for forms that neither loads nor hands on the values of these fields."""

    class StorableForm(base):  # type: ignore[valid-type, misc]
        def process(self, formdata: Any = None, obj: Any = None, *args: Any, **kwargs: Any) -> None:
            others = {}
            for name, field in self._fields.items():
                if isinstance(field, SummaryField):
                    field.shown, field.url = look_up(obj, field.column.key)
                elif obj is not None and hasattr(obj, name):
                    others[name] = getattr(obj, name)
            has_ours = any(isinstance(it, SummaryField) for it in self)
            super().process(
                formdata, SimpleNamespace(**others) if has_ours else obj, *args, **kwargs
            )

        @property
        def data(self) -> dict[str, Any]:
            found: dict[str, Any] = super().data
            for name, field in self._fields.items():
                if isinstance(field, SummaryField):
                    del found[name]  # SQLAdmin would load a column that it has had to rename.
                    found |= {field.column.key: field.data} if field.changed else {}
            return found

    return StorableForm

"""Pydantic validation and dumps for entities."""

from labox_orm.orm._model._mixin import ModelMixin

__all__ = ["ModelMixin"]

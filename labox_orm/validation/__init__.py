"""Pydantic validation and dumps for entities."""

from labox_orm.validation.mixin import ModelMixin

__all__ = ["ModelMixin"]

"""The `labox-orm` command."""

from labox_orm.cli._main import main

__all__ = ["main"]

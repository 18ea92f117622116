"""The `labox-orm` command."""

from labox_orm.cli.app import main

__all__ = ["main"]

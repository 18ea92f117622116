"""The `alembic.plugins` entry point. It is loaded in the middle of `import alembic`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from alembic.util import DispatchPriority, PriorityDispatchResult

if TYPE_CHECKING:
    from alembic.autogenerate.api import AutogenContext
    from alembic.operations.ops import UpgradeOps
    from alembic.runtime.plugins import Plugin

# An unedited env.py runs only the plugins that match "alembic.autogenerate.*". The one that Alembic
# makes for us is named after the entry point, so `setup` registers a second.
NAME = "alembic.autogenerate.labox_orm"


def setup(plugin: Plugin) -> None:
    plugin = type(plugin)(NAME)
    plugin.add_autogenerate_comparator(_begin, "autogenerate", priority=DispatchPriority.FIRST)


def _begin(context: AutogenContext, upgrade_ops: UpgradeOps) -> PriorityDispatchResult:
    from labox_orm.migrations.autogenerate import prepare

    prepare(context)
    return PriorityDispatchResult.CONTINUE


class _IterableModule(ModuleType):
    """Alembic up to 1.20.0 expects a collection of modules, and later versions a module."""

    def __iter__(self) -> Iterator[ModuleType]:
        yield self


sys.modules[__name__].__class__ = _IterableModule

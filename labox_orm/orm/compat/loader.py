"""A loader option that runs after each batch of rows, and why a query refreshes an entity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from sqlalchemy.orm import ColumnProperty, InstanceState, Load, QueryableAttribute, Session, loading
from sqlalchemy.orm.interfaces import LoaderStrategy

_PRELOAD = {"labox_preload": True}
AfterRows = Callable[[Session, list[InstanceState[Any]], list[str]], None]


def is_user_refresh(context: Any) -> bool:
    """Say whether the context of a `refresh` event is that of `Session.refresh()`."""
    is_refresh = getattr(context, "refresh_state", None) is not None
    return is_refresh and bool(context.load_options._is_user_refresh)


def discards_changes(context: Any) -> bool:
    """Say whether it is that of a query with `populate_existing`, and no autoflush came first."""
    overwrites = getattr(context, "populate_existing", False) and context.refresh_state is None
    return overwrites and not (context.autoflush and context.session.autoflush)


def after_rows_option(attributes: Sequence[QueryableAttribute[Any]], callback: AfterRows) -> Load:
    """Return a loader option that calls back with each batch of entities and the keys."""
    _register_strategy(callback)
    option = Load(attributes[0].parent)
    option = option._set_column_strategy(tuple(attributes), _PRELOAD)
    for element in option.context:
        element._reconcile_to_other = False  # It implies `undefer`, so the two cannot conflict.
    return option


@cache
def _register_strategy(callback: AfterRows) -> None:
    # The class is `PostLoad` in SQLAlchemy 2.0, and `_PostLoad` in 2.1.
    post_load: Any = vars(loading).get("_PostLoad") or vars(loading)["PostLoad"]

    def run(context: Any, path: Any, states: Any, only: Any, keys: set[str]) -> None:
        wanted = sorted(keys.intersection(only) if only else keys)
        callback(context.session, [state for state, _ in states], wanted)

    @ColumnProperty.strategy_for(**_PRELOAD)
    class AfterRowsLoader(LoaderStrategy):
        __slots__ = ()

        @property
        def plain(self) -> LoaderStrategy:
            key = (("deferred", False), ("instrument", True))
            return self.parent_property._get_strategy(key)  # type: ignore[no-any-return]

        def setup_query(self, *args: Any, **kwargs: Any) -> None:
            # A memoized column would never get to `create_row_processor`.
            self.plain.setup_query(*args, **{**kwargs, "memoized_populators": {}})

        def create_row_processor(self, context: Any, entity: Any, path: Any, *rest: Any) -> None:
            self.plain.create_row_processor(context, entity, path, *rest)
            if (outer := context.compile_state.current_path).path:
                path = outer + path
            # One callback per entity serves all its preloaded attributes.
            known = context.post_load_paths.get(path.path)
            keys: set[str] = set()
            if known and run in known.loaders:
                *_, (keys,), _kwargs = known.loaders[run]
            keys.add(self.key)
            post_load.callable_for_path(context, path, self.parent.base_mapper, run, run, keys)

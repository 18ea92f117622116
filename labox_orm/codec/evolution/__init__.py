"""Loading stored data into types that have changed since it was saved.

Data that still fits never comes here, and is not validated. The same is true within data that does
come here: only what has changed is validated, since a validator may not be idempotent.

The codec of a class calls in at two points, through its `ClassContext`:

1. The data has another `class_version` (upgrades.py). A newer one is refused. An older one goes to
   `storable_upgrade`, and what that returns is decoded again as today's version.
2. Fields are missing, left over or do not fit (changed_class.py). Aliases, the class's validators
   and defaults get their turn, and each key that remains is reported in a `Notice`.

The unpackers call in for a whole value (upgrades.py): with the column's `upgrade=` if the body does
not load or would lose something, and for a type expression that has changed.

A user's function never sees markers or notes. tracing.py shows it plain dicts and lists, and keeps
a `Trace` of the stored form of each. conversion.py takes what the function returns. Whatever is
unchanged is decoded from its stored form, so that a nested class gets its own upgrade, and Pydantic
validates the rest.

Nothing is guessed silently. If the class or the version of a dict is in doubt, the load fails. If
stored data is left out, a `Notice` says so.
"""

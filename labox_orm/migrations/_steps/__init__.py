"""The schema's history: `STEPS[n - 1]` leads from version n - 1 to n, and back.

A released step never changes, so it does not import the current tables. Its `upgrade` must bear
being repeated, because offline SQL cannot ask which steps a database has had.
"""

from labox_orm.migrations._steps import _001_tables

STEPS = (_001_tables,)

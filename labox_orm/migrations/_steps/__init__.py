"""The schema's history: `STEPS[n - 1]` leads from version n - 1 to n, and back.

A released step never changes, so it does not import the current tables. It must bear being run
again, because MySQL cannot roll back one that fails half way.
"""

from labox_orm.migrations._steps import _001_tables, _002_additions

STEPS = (_001_tables, _002_additions)

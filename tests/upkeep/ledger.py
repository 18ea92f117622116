"""What `collect` owes to one database of the drill, worked out from its dumps alone.

A *thing* is a manifest's id or an object's key. It is owed for one grace after it was last in use:
the object so that a whole backup loads, and the manifest so that a backup of one table does. The
exceptions have the numbers that they have in `drill.py`.
"""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

from tests.upkeep.backups import KEEP_VERSIONS

GRACE = timedelta(days=7)


class Mark(NamedTuple):
    """A moment at which labox-orm could have seen that a thing was unused."""

    time: datetime
    """The true time."""
    error: timedelta | None
    """That of the only clock. It is None if the server or the tables showed that it was wrong."""


def objects_of(dump):
    """Return the keys of each manifest that has all its rows."""
    keys = {r["id"]: r["storage_key"] for r in dump.rows["labox_blobs"] if not r["tombstone"]}
    found = defaultdict(set)
    for row in dump.rows["labox_contents"]:
        found[row["manifest_id"]].add(keys.get(row["blob_id"]))
    ids = (row["id"] for row in dump.rows["labox_manifests"])
    return {one: found[one] for one in ids if found[one] and None not in found[one]}


def wanted_in(dump):
    """Return the manifests that rows refer to, their kept versions, and those from `save`."""
    manifests = {row["id"]: row for row in dump.rows["labox_manifests"]}
    wanted = {one for one, row in manifests.items() if row["saved_for"] is None}
    for name, keeps in KEEP_VERSIONS.items():
        for row in dump.rows[name]:
            wanted.add(row["body"])
            if keeps and (previous := manifests.get(row["body"], {}).get("previous_id")):
                wanted |= {previous} & manifests.keys()
    return wanted


def newest_time_in(dump):
    cells = (cell for rows in dump.rows.values() for row in rows for cell in row.values())
    return max((cell for cell in cells if isinstance(cell, datetime)), default=None)


class Ledger:
    def __init__(self):
        self.in_use = set()
        self.stranded = set()
        """The objects of manifests that a foreign key refers to, but that have lost rows."""
        self.used_at = {}
        self.owned_at = {}
        """Like `used_at`, but only what other databases must spare too."""
        self.inherited = set()
        """The manifests of exception 3."""
        self.marks = {}
        self._revived_at = {}
        self._last_objects = {}

    def observe(self, dump, stored, now, *, by_operator):
        """Note what is in use. A value whose object has gone already is not."""
        objects, wanted = objects_of(dump), wanted_in(dump)
        self._last_objects |= objects
        in_use = set()
        for one in wanted & objects.keys():
            if objects[one] <= stored:
                in_use |= {one, *objects[one]}
                if one not in self.inherited:
                    self.owned_at |= dict.fromkeys(objects[one], now)
        if by_operator:
            self._revived_at |= dict.fromkeys(in_use - self.in_use, now)
        self.in_use = in_use
        self.used_at |= dict.fromkeys(in_use, now)
        keyed = (name for name, layout in dump.layouts.items() if layout.has_key)
        broken = {row["body"] for name in keyed for row in dump.rows[name]} - objects.keys()
        self.stranded = {key for one in broken for key in self._last_objects.get(one, ())}

    def mark(self, things, mark):
        self.add_marks(dict.fromkeys(things - self.in_use, frozenset([mark])))

    def add_marks(self, marks):
        # This makes a new dict, since backups keep the old one.
        self.marks = self.marks | {
            thing: its | self.marks.get(thing, frozenset()) for thing, its in marks.items()
        }

    def unmark_used(self):
        self.marks = {thing: its for thing, its in self.marks.items() if thing not in self.in_use}

    def owes(self, thing, now, error):
        """Say whether this database's own `collect` must keep a thing."""
        if thing in self.in_use:
            return True
        if thing not in self.used_at or now - self.used_at[thing] >= GRACE:
            return False
        return not any(self._excuses(thing, one, now, error) for one in self.marks.get(thing, ()))

    def owns(self, key, now):
        """Say whether another database's `collect` must keep an object."""
        return key in self.owned_at and now - self.owned_at[key] < GRACE

    def _excuses(self, thing, mark, now, error):
        gained = timedelta(0) if None in (error, mark.error) else error - mark.error
        is_due = now - mark.time + max(gained, timedelta(0)) >= GRACE  # The gain is exception 1.
        was_revived = self._revived_at.get(thing, mark.time) > mark.time  # This is exception 2.
        return is_due and (mark.time >= self.used_at[thing] or was_revived)

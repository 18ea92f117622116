"""A drill for `collect`: ordinary work, mixed from a seed with an operator's acts and mistakes.

Whatever was live at any time within the grace must load once the right backup is back. So there is
a backup after every step, and no `collect` may remove what one of the last seven days needs. Unless
it is told `despite`, it must also spare the objects of rows whose manifests are damaged. At the
end the mistakes are undone and all rows deleted, and the storage must become empty.

These losses are known, and `ledger.py` excuses no others:

1. A forward jump of the only clock (SQLite's, or the process's and the server's together) with a
   `collect` during it cuts the wait of what was marked already. So does the end of a backward jump
   that was too small to put any recorded time in the future.
2. What was marked, and came back into use through a restore or raw SQL, is due by its old mark if
   no `collect` saw it in use, or if a backup with the mark is restored without `claim --take-over`.
3. A clone's values from before its claim, and what an unclaimed clone writes, last only as long as
   the original keeps them.
4. What a process writes to a wrong root is in that root, and loads once it is moved over.
"""

import io
import itertools
import random
import warnings
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from unittest import mock

import time_machine
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import ConfigurationError, LaboxError, LaboxWarning, ManifestRecord, ManifestRef, cli
from tests.upkeep.backups import KEEP_VERSIONS, Database, Dump
from tests.upkeep.ledger import GRACE, Ledger, Mark, newest_time_in, objects_of, wanted_in
from tests.upkeep.support import ZERO, large, small

START = datetime(2031, 1, 1, tzinfo=UTC)
APP = list(KEEP_VERSIONS)

# These are the methods of `Drill` that a plan can have, each with its weight.
ROUTINE = {
    "add": 4,
    "replace": 3,
    "delete": 3,
    "assign_ref": 2,
    "save": 2,
    "delete_saved": 2,
    "wait": 7,
    "collect": 9,
}
TROUBLES = [
    {"restore_all": 4},
    {"restore_app_table": 4},
    {"restore_labox_tables": 2, "undo_damage": 1},
    {"empty_tables": 2, "undo_damage": 1},
    {"rename": 2, "restore_app_table": 2},
    {"make_clone": 2, "claim_clone": 2},
    {"fail_over": 1, "restore_all": 1},
    {"switch_root": 3, "gather_strays": 1, "switch_mirror": 1},
    {"jump_clock": 3},
]


def plan(seed, length=45):
    """Return the steps. Each has a seed of its own, so that a plan can be shrunk by hand."""
    rng = random.Random(seed)
    weights = dict(ROUTINE)
    # With all troubles at once, `collect` would hardly ever agree to remove anything.
    for trouble in rng.sample(TROUBLES, rng.randint(1, 3)):
        weights |= trouble
    weights = {act: weight * rng.choice([1, 1, 3]) for act, weight in weights.items()}
    acts = ["add", "add", *rng.choices(list(weights), list(weights.values()), k=length)]
    return [(act, rng.getrandbits(32)) for act in acts]


class Backup(NamedTuple):
    step: int
    time: datetime
    dump: Dump
    is_damaged: bool
    marks: dict


@dataclass
class Site:
    """The original database, or its clone."""

    name: str
    database: Database
    ledger: Ledger = field(default_factory=Ledger)
    dump: Dump | None = None
    is_damaged: bool = False
    """Whether an operator has changed only some of labox's tables."""
    is_claimed: bool = True


class Drill:
    """`urls` are two databases that may be overwritten, and `roots` a `Folders` or a `Prefixes`."""

    def __init__(self, urls, scratch_url, roots, *, version, mirrored):
        self.urls, self.scratch_url, self.version = list(urls), scratch_url, version
        self.roots, self.root = roots, "right"
        self.has_mirror = self.uses_mirror = mirrored
        self.now, self.error, self.server_error, self.has_jumped = START, ZERO, ZERO, False
        self.values = {}
        """The bytes of every manifest that was ever made, oldest first."""
        self.listing = {root: set() for root in ("right", "wrong", "mirror")}
        self.clone, self.backups, self.log = None, [], []
        self.numbers = itertools.count(1)

    def run(self, steps):
        with ExitStack() as self.stack:
            self.clock = self.stack.enter_context(time_machine.travel(START))
            self.stack.enter_context(mock.patch("labox_orm.upkeep.clock.server_time", self._server))
            self.stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", LaboxWarning)
            self.original = Site("original", self._database(self.urls[0]))
            self.scratch = self._database(self.scratch_url)
            self._configure()
            self._observe()
            try:
                for act, seed in steps:
                    self.step(getattr(self, act), seed)
                self._wind_up()
            except Exception as error:
                error.add_note("\n".join(self.log))
                raise

    def step(self, act, seed=0, **options):
        self.rng = random.Random(seed)
        self._pass(timedelta(minutes=1))
        self.log.append(f"{len(self.log):3}. day {(self.now - START).days:2}: {act.__name__}")
        act(**options)
        self._observe(by_operator=act.__name__ not in ROUTINE)

    # The application does these.

    def add(self):
        site, name = self._site(), self.rng.choice(APP)
        self._assign(site, name, {next(self.numbers): self._value() for _ in self._few()})

    def replace(self):
        site, name = self._site(), self.rng.choice(APP)
        self._assign(site, name, {key: self._value() for key in self._some_keys(site, name)})

    def assign_ref(self):
        site, name = self._site(), self.rng.choice(APP)
        existing = objects_of(site.dump)
        if ids := [one for one in self.values if one in existing]:
            key = self.rng.choice([next(self.numbers), *self._some_keys(site, name)])
            self._assign(site, name, {key: ManifestRef(self.rng.choice(ids))})

    def delete(self):
        site, name = self._site(), self.rng.choice(APP)
        with self._session(site) as session:
            for key in self._some_keys(site, name):
                self._say(f"{name}[{key}]")
                session.delete(session.get_one(site.database.entity(name), key))

    def save(self):
        site, value = self._site(), self._value()
        with self._session(site) as session:
            self._made(site, labox_orm.save(session, value).id, value)

    def delete_saved(self, every=False):
        site = self.original if every else self._site()
        saved = {row["id"] for row in site.dump.rows["labox_manifests"] if not row["saved_for"]}
        ids = [one for one in self.values if one in saved]
        ids = ids if every else self.rng.sample(ids, min(1, len(ids)))
        mark, objects = self._mark(site), objects_of(site.dump)
        with self._session(site) as session:
            for one in ids:
                self._say(self._describe(one))
                session.delete(session.get_one(ManifestRecord, one))
        self._observe_site(site)
        site.ledger.mark({key for one in ids for key in objects.get(one, ())}, mark)

    def wait(self, days=None):
        days = days or self.rng.choice([1, 2, 3, 4, 6, 8])
        self._say(f"{days} days")
        self._pass(timedelta(days))

    def collect(self, despite=None):
        site = self._site() if despite is None else self.original
        if despite is None:
            despite = ["inconsistent", "misplaced"] if self.rng.random() < 0.1 else []
        self._say(f"despite {despite}" if despite else "")
        ledger, mark, before, listing = site.ledger, self._mark(site), site.dump, self.listing
        self.problems = None
        with self._tolerating(site, ConfigurationError):
            report = labox_orm.collect(site.database.engine, grace=GRACE, despite=despite)
            self.problems = {problem.kind for problem in report.problems}
            self._say(f"reports {sorted(self.problems)}" if self.problems else "")

        self._list()
        after = site.database.dump()
        keys = {key for root in listing for key in listing[root] - self.listing[root]}
        self._check_removal(site, keys, objects_of(before).keys() - objects_of(after), despite)
        if self.problems is not None:
            ledger.unmark_used()
        self._observe_site(site)
        ledger.mark({*self.values, *self._stored()}, mark)
        self._check_loads(site.database, after)
        if keys:
            oldest = next(it for it in self.backups if self.now - it.time < GRACE)
            self.scratch.restore(oldest.dump)
            self._check_loads(self.scratch, oldest.dump)

    # An operator does these.

    def restore_all(self, backup=None):
        self._restore(self.original, backup or self._backup())
        if self.rng.random() < 0.4:
            self.take_over()

    def undo_damage(self):
        if self.original.is_damaged:
            self.restore_all(next(it for it in reversed(self.backups) if not it.is_damaged))

    def restore_app_table(self):
        database, name, backup = self.original.database, self.rng.choice(APP), self._backup()
        has_key = self.rng.random() < 0.6
        self._say(f"{name} of step {backup.step}, {'with' if has_key else 'without'} its key")
        database.recreate(name, has_key=has_key)
        database.fill({name: backup.dump.rows[name]})
        self._check_loads(database, database.dump())

    def restore_labox_tables(self):
        site, backup = self.original, self._backup()
        ours = [name for name in site.database.names if name not in APP]
        names = self.rng.choice([ours, *([name] for name in ours)])
        self._say(f"{names} of step {backup.step}")
        site.database.fill({name: backup.dump.rows[name] for name in names})
        site.is_damaged = True
        if {"labox_manifests", "labox_blobs"} & set(names):
            site.ledger.add_marks(backup.marks)

    def empty_tables(self):
        site = self.original
        groups = [
            *([name] for name in site.database.names),
            # TRUNCATE ... CASCADE empties these together.
            ["labox_blobs", "labox_contents"],
            ["labox_manifests", "labox_contents", *APP],
            ["labox_blobs", "labox_contents", "labox_manifests"],
        ]
        names, drops = self.rng.choice(groups), self.rng.random() < 0.4
        self._say(f"{'drop' if drops else 'truncate'} {names}")
        if drops:
            site.database.drop(names)
        else:
            site.database.fill({name: [] for name in names})
        site.is_damaged |= not set(names) <= set(APP)

    def rename(self):
        database, name = self.original.database, self.rng.choice(APP)
        part, usual = self.rng.choice([("table", name), ("column", "body")])
        is_usual = getattr(database.layouts[name], part) == usual
        database.rename(name, **{part: f"new_{usual}" if is_usual else usual})
        self._say(f"{name} to {database.layouts[name]}")

    def make_clone(self):
        # A copy with the second database's own location would be taken for the original.
        if self.clone is None and self.original.database.url == self.urls[0]:
            self.clone = Site("clone", self._database(self.urls[1]), is_claimed=False)
            self.clone.ledger.inherited = set(self.values)
            self._restore(self.clone, self._backup())

    def claim_clone(self):
        if self.clone and not self.clone.is_claimed:
            self._claim(self.clone)

    def fail_over(self):
        if self.clone is None and self.original.database.url == self.urls[0]:
            self.original.database = self._database(self.urls[1])
            self._restore(self.original, self._backup())
            if self.rng.random() < 0.7:
                self.take_over()
            else:
                self._claim(self.original)

    def take_over(self):
        if self._claim(self.original, "--take-over"):
            self.original.ledger.marks = {}

    def switch_root(self):
        self.root = "wrong" if self.root == "right" else "right"
        self._say(f"to the {self.root} one")
        self._configure()

    def gather_strays(self):
        if self.root == "right":
            for key in self.listing["wrong"]:
                self.roots.move(key, "wrong", "right")

    def switch_mirror(self):
        self.uses_mirror = self.has_mirror and not self.uses_mirror
        self._say("on" if self.uses_mirror else "off")
        self._configure()

    def jump_clock(self):
        """Set the clock wrong the first time, and right the second."""
        days = 0 if self.has_jumped else self.rng.choice([-40, -10, -2, 2, 10, 40])
        is_alone = self.rng.random() < 0.5 and self.original.database.backend != "sqlite"
        self.has_jumped, self.error = True, timedelta(days)
        self.server_error = ZERO if is_alone else self.error
        self._say(f"to {days:+} days" + (", in the process alone" if is_alone and days else ""))
        self._pass(ZERO)

    def delete_everything(self):
        self.original.database.fill({name: [] for name in APP})

    # These are the checks.

    def _check_removal(self, site, keys, manifests, despite):
        ledger, error = site.ledger, self._only_error()
        lost = {one for one in keys | manifests if ledger.owes(one, self.now, error)}
        if not despite:
            lost |= keys & ledger.stranded
        for other in self._sites():
            if other is not site:
                lost |= {key for key in keys if other.ledger.owns(key, self.now)}
        assert not lost, f"collect removed {sorted(map(self._describe, lost))} too early."

    def _check_loads(self, database, dump):
        """Load each live value, but for those whose objects were rightly removed or are astray."""
        objects, here = objects_of(dump), self.listing[self.root]
        ids = {one for one in wanted_in(dump) & objects.keys() if objects[one] <= here}
        if not dump.rows["labox_schema"]:
            return
        with Session(database.engine) as session:
            for name in APP:
                for row in dump.rows[name]:
                    if row["body"] in ids:
                        ids.remove(row["body"])
                        value = session.get_one(database.entity(name), row["id"]).body
                        assert value == self.values[row["body"]]
            for one in ids:
                assert labox_orm.load(session, one, cls=bytes) == self.values[one]

    def _wind_up(self):
        site = self.original
        for is_needed, act in [
            (self.error, self.jump_clock),
            (self.root == "wrong", self.switch_root),
            (self.listing["wrong"], self.gather_strays),
            (self.has_mirror and not self.uses_mirror, self.switch_mirror),
            (site.is_damaged, self.undo_damage),
        ]:
            if is_needed:
                self.step(act)
        # Any other prefix is a clone's, or is that of a row of labox_schema that is gone.
        blobs = (row for row in site.dump.rows["labox_blobs"] if not row["tombstone"])
        prefixes = {row["storage_key"][:32] for row in blobs}
        prefixes.add(site.dump.rows["labox_schema"][0]["database_id"].hex)
        if site.database.url != self.urls[0]:
            self.step(self.take_over)
        for name in APP:
            if not site.database.layouts[name].has_key:
                site.database.recreate(name, has_key=True)
        self.step(self.delete_everything)
        self.step(self.delete_saved, every=True)

        for _ in range(6):
            # A backup from before the grace has rows for objects that were rightly removed.
            has_gaps = any(
                row["storage_key"] not in self.listing[root]
                for row in site.dump.rows["labox_blobs"]
                for root in (["right", "mirror"] if row.get("mirrored") else ["right"])
                if not row["tombstone"]
            )
            self.step(self.collect, despite=["misplaced"] if has_gaps else [])
            left = [key for key in self._stored() if key[:32] in prefixes]
            if not left and not site.dump.rows["labox_manifests"] and self.problems == set():
                return
            self.step(self.wait, days=8)
        raise AssertionError(f"collect does not finish. It leaves {left}.")

    # The rest is bookkeeping.

    def _observe(self, *, by_operator=False):
        self._list()
        for site in self._sites():
            self._observe_site(site, by_operator=by_operator)
        site = self.original
        state = (site.dump, site.is_damaged, site.ledger.marks)
        self.backups.append(Backup(len(self.log) - 1, self.now, *state))

    def _observe_site(self, site, *, by_operator=False):
        site.dump = site.database.dump()
        site.ledger.observe(site.dump, self._stored(), self.now, by_operator=by_operator)

    def _list(self):
        self.listing = self.roots.list(self.listing)

    def _stored(self):
        return set().union(*self.listing.values())

    def _sites(self):
        return [self.original, self.clone] if self.clone else [self.original]

    def _site(self):
        if self.rng.random() < 0.4 and self.clone:
            self._say("in the clone")
            return self.clone
        return self.original

    def _backup(self):
        """Pick a backup, which is now and then older than it should be."""
        recent = [it for it in self.backups if self.now - it.time < GRACE]
        return self.rng.choice(recent if self.rng.random() < 0.85 else self.backups)

    def _restore(self, site, backup):
        self._say(f"from step {backup.step}")
        site.database.restore(backup.dump)
        site.is_damaged, site.ledger.marks = backup.is_damaged, backup.marks
        self._check_loads(site.database, backup.dump)

    def _claim(self, site, *options):
        self._say(" ".join(["claim", *options]))
        url = site.database.url.render_as_string(hide_password=False)
        with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
            code = cli.main(["claim", *options, "--database", url])
        assert code == 0 or site.is_damaged, said.getvalue()
        site.is_claimed |= code == 0
        return code == 0

    def _few(self):
        return range(self.rng.randint(1, 3))

    def _some_keys(self, site, name):
        keys = sorted(row["id"] for row in site.dump.rows[name])
        return self.rng.sample(keys, min(len(keys), len(self._few())))

    def _value(self):
        # There are few large values, so that the same bytes are often saved again.
        is_large = self.rng.random() < 0.5
        return large(self.rng.choice("ABCD")) if is_large else small(self.rng.choice("abcdefgh"))

    def _assign(self, site, name, values):
        entity = site.database.entity(name)
        with self._session(site) as session:
            rows = {key: session.get(entity, key) or entity(id=key) for key in values}
            for key, row in rows.items():
                row.body = values[key]
            session.add_all(rows.values())
            session.flush()
            for key, row in rows.items():
                self._say(f"{name}[{key}] =")
                self._made(site, row.body_manifest.id, values[key])

    def _made(self, site, manifest_id, value):
        source = value if isinstance(value, ManifestRef) else None
        is_new = manifest_id not in self.values
        if is_new and (not site.is_claimed or source in site.ledger.inherited):
            site.ledger.inherited.add(manifest_id)
        self.values[manifest_id] = self.values[source] if source else value
        origin = f" from {self._describe(source)}" if source else ""
        self._say(self._describe(manifest_id) + origin)

    @contextmanager
    def _session(self, site):
        with self._tolerating(site), Session(site.database.engine) as session, session.begin():
            yield session

    @contextmanager
    def _tolerating(self, site, *refusals):
        """Let an act fail if the operator has given it a reason to."""
        try:
            yield
        except (LaboxError, DBAPIError) as error:
            objects, here = objects_of(site.dump), self.listing[self.root]
            is_whole = wanted_in(site.dump) <= objects.keys()
            is_whole &= all(keys <= here for keys in objects.values())
            may_be_away = site.database.url != self.urls[0] and isinstance(error, refusals)
            if is_whole and not site.is_damaged and not may_be_away:
                raise
            self._say(f"fails with {type(error).__name__}")

    def _mark(self, site):
        newest = newest_time_in(site.dump)
        is_behind = newest is not None and newest > self.now + self.error
        return Mark(self.now, None if is_behind else self._only_error())

    def _only_error(self):
        return self.error if self.error == self.server_error else None

    def _pass(self, time):
        self.now += time
        self.clock.move_to(self.now + self.error)

    def _server(self, connection):
        if connection.dialect.name == "sqlite":
            return None
        return datetime.now(UTC) - self.error + self.server_error

    def _database(self, url):
        database = Database(url, self.version)
        self.stack.callback(database.engine.dispose)
        return database

    def _configure(self):
        mirror = {"mirror": self.roots.location("mirror")} if self.uses_mirror else {}
        labox_orm.configure(storage=self.roots.storage(self.roots.location(self.root), **mirror))

    def _describe(self, thing):
        if thing in self.values:
            return f"m{list(self.values).index(thing)}{self.values[thing][:3].decode()}"
        dumps = [*(it.dump for it in self.backups), *(site.dump for site in self._sites())]
        users = {one for it in dumps for one, keys in objects_of(it).items() if thing in keys}
        return f"the object of {', '.join(sorted(map(self._describe, users)))}"

    def _say(self, text):
        self.log[-1] = f"{self.log[-1]} {text}".rstrip()

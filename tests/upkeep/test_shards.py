from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import pytest

from labox_orm import CollectReport, InvalidOptionError, collect, verify
from tests.fixtures.app import add, count, statements, stored
from tests.fixtures.databases import only_on
from tests.upkeep.dossiers import Person, dossier, dossier_app, revise  # noqa: F401
from tests.upkeep.support import (
    ZERO,
    assert_tidy,
    back_up,
    execute,
    large,
    restore,
    small,
    sweep,
    usually_on,
)


def total(reports):
    assert [report.problems for report in reports] == [()] * len(reports)
    counts = Counter()
    for report in reports:
        counts.update({name: it for name, it in asdict(report).items() if type(it) is int})
    return counts


@pytest.fixture
def garbage(app):
    """Orphans, and packs and large objects of which half are unused. A value may span several."""
    empty = back_up(app)
    add(app, *(Person(id=n, raw=large(f"orphan {n}")) for n in range(1, 6)))
    restore(app, empty)
    for first in range(0, 32, 4):
        keys = range(first + 1, first + 5)
        add(app, *(Person(id=n, raw=small(n), notes=dossier(n)) for n in keys))
    execute(app, "DELETE FROM people WHERE id % 2 = 0")


@pytest.mark.usefixtures("garbage", "small_batches")
@usually_on("sqlite")
def test_shards_in_turn_do_just_what_one_run_does(app, storage):
    checked = total([verify(app, shard=(number, 3)) for number in range(3)])
    assert checked == total([verify(app)])
    foretold = total([collect(app, grace=ZERO, dry_run=True)])
    reports = [collect(app, grace=ZERO, shard=(number, 3)) for number in range(3)]
    assert total(reports) == foretold
    assert sum(report != CollectReport() for report in reports) > 1
    assert_tidy(app, storage)


@pytest.mark.usefixtures("garbage")
@usually_on("postgresql", "mariadb")
def test_shards_at_once_lose_nothing(app, storage):
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda it: collect(app, grace=ZERO, shard=(it, 4)), range(4)))
    assert {problem.kind for report in reports for problem in report.problems} <= {"busy"}
    sweep(app)
    assert [stored(app, Person.raw, n) for n in range(1, 33, 2)] == list(
        map(small, range(1, 33, 2))
    )
    assert count(app) == 32
    assert_tidy(app, storage)


@only_on("sqlite")
def test_every_shard_refuses_though_the_contradiction_is_in_one(app, storage):
    add(app, *(Person(id=n, raw=large(n)) for n in range(1, 9)))
    execute(app, "DELETE FROM people WHERE id > 1", f"UPDATE people SET raw = '{'0' * 32}'")
    assert not any(collect(app, grace=ZERO, shard=(number, 4)).ok for number in range(4))
    assert sum(len(verify(app, shard=(number, 4)).problems) for number in range(4)) == 1
    assert len(storage.files()) == 8


def test_idle_run_sends_no_more_statements_for_more_values_and_locks_nothing(app):
    def idle():
        sweep(app)
        with statements(app) as sent:
            assert collect(app) == CollectReport()
        assert {statement.split()[0] for statement in sent} <= {"SELECT", "SET", "WITH"}
        assert not any("FOR " in statement for statement in sent)
        return len(sent)

    add(app, Person(id=1, raw=b"a", notes=dossier(0)))
    few = idle()
    add(app, *(Person(id=n, raw=b"%d" % n) for n in range(2, 700)))
    for version in (1, 2):
        revise(app, dossier(version))
    assert idle() == few


@only_on("sqlite")
@pytest.mark.parametrize("function", [collect, verify])
@pytest.mark.parametrize("shard", [(2, 2), (-1, 2), (0, 0), (0, 257), "0/2", (0.0, 2), 1])
def test_bad_shard_is_refused(engine, function, shard):
    with pytest.raises(InvalidOptionError, match=r"A shard is \(i, n\)"):
        function(engine, shard=shard)

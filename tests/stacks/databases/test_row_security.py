"""Rows that row-level security hides never pass for deleted."""

import pytest
from sqlalchemy.orm import Session

from labox_orm import ConfigurationError, ManifestRecord, collect, erase, migrations, repair, verify
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import run
from tests.migrations.project import operate
from tests.stacks.databases.support import engine_for, on, plain_role
from tests.upkeep.support import ZERO, large, ref_of, small, snapshot

TABLES = sorted(ManifestRecord.metadata.tables)


@pytest.fixture
def guest(app):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=small("b")))
    with plain_role(app.url) as url:
        yield engine_for(url)


def secure(engine, *tables, how="ENABLE"):
    run(engine.url, *(f"ALTER TABLE {table} {how} ROW LEVEL SECURITY" for table in tables))


@on("postgresql_18", also=["pg8000"])
def test_each_of_our_tables_is_named_and_nothing_is_removed(app, guest, storage):
    before, ref = snapshot(app, storage), ref_of(app)
    for table in TABLES:
        secure(app, table)
        cause = f"Row-level security applies to this user on {table}.*BYPASSRLS"
        if table not in ("labox_referrers", "labox_uploads"):
            with pytest.raises(ConfigurationError, match=cause):
                stored(guest, Run.raw)
        for job in (verify, repair, lambda it: collect(it, grace=ZERO), lambda it: erase(it, ref)):
            with pytest.raises(ConfigurationError, match=cause):
                job(guest)
        secure(app, table, how="DISABLE")
    assert snapshot(app, storage) == before


@on("postgresql_18")
def test_all_tables_secured_serve_their_owner_and_a_role_with_a_policy(app, guest):
    secure(app, *TABLES)
    with Session(guest) as session, pytest.raises(ConfigurationError, match="Row-level security"):
        session.add(Run(id=3, raw=b"c")) or session.commit()
    with pytest.raises(ConfigurationError, match="Row-level security"):
        Base.metadata.create_all(guest)
    assert collect(app, grace=ZERO).ok

    run(app.url, *(f"CREATE POLICY everything ON {table} USING (true)" for table in TABLES))
    add(guest, Run(id=3, raw=b"c"))
    assert stored(guest, Run.raw, 3) == b"c"
    run(app.url, f"ALTER USER {guest.url.username} BYPASSRLS")
    assert collect(guest, grace=ZERO).ok


@on("postgresql_18")
def test_downgrade_does_not_take_hidden_manifests_for_none(app, guest):
    owner = guest.url.username
    run(app.url, "DROP TABLE runs", *(f"ALTER TABLE {it} OWNER TO {owner}" for it in TABLES))
    secure(app, "labox_manifests")
    secure(app, "labox_manifests", how="FORCE")
    with pytest.raises(ConfigurationError, match="Row-level security"):
        operate(guest, migrations.downgrade, to=0)
    assert verify(app).contents_checked == 2


@on("pg8000", also=["postgresql_18"])
def test_hidden_rows_of_the_application_keep_their_values(app, guest, storage):
    secure(app, "runs")
    run(app.url, "CREATE POLICY first ON runs USING (id = 1)")
    files = storage.files()
    with pytest.raises(ConfigurationError, match="public.runs.*row-level security"):
        collect(guest, grace=ZERO, despite=["inconsistent", "unprotected"])
    run(app.url, "ALTER TABLE runs DROP CONSTRAINT fk_runs_raw_labox")
    with pytest.raises(ConfigurationError, match="public.runs.*row-level security"):
        collect(guest, grace=ZERO)
    assert (storage.files(), stored(app, Run.raw, 2)) == (files, small("b"))

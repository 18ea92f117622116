"""What differs by driver and by isolation level."""

import pytest
from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    ManifestRecord,
    SchemaError,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableType,
    collect,
    preload,
    verify,
)
from tests.fixtures.app import Run, Trial, add, count, stored
from tests.stacks.databases.support import MYSQL, POSTGRES, engine_for, on
from tests.upkeep.support import ZERO, assert_tidy, execute, kinds, large, small


class Tagged(StorableModel, class_id="7e57a11000d00001"):
    number: int
    body: StorableFile | None = None

    def storable_tags(self):
        return {"number": self.number, "text": "é%'x" * 1000}  # 9 KB as JSON


class Base(StorableMixin, DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "items"
    id: Mapped[int] = mapped_column(primary_key=True)
    value: Mapped[Tagged] = mapped_column(StorableType(Tagged))


@on("pg8000", also=POSTGRES + MYSQL)
def test_missing_tables_and_locks_are_told_by_their_codes(engine, storage):
    with pytest.raises(SchemaError, match="no table labox_schema"):
        verify(engine)
    Run.metadata.create_all(engine)
    add(engine, Run(id=1, trial=Trial(site="a")), Run(id=2, raw=small("b")))
    execute(engine, "DELETE FROM runs WHERE id = 2")
    lock = "LOCK TABLE runs" if engine.name == "postgresql" else "LOCK TABLES runs WRITE"
    with engine_for(engine.url).begin() as connection:
        connection.exec_driver_sql(lock)
        assert kinds(collect(engine, grace=ZERO)) == ["busy"]
    assert collect(engine, grace=ZERO).manifests_removed == 1
    with Session(engine) as session:
        query = select(ManifestRecord.tags).where(ManifestRecord.has_tags(site="a"))
        assert session.scalars(query).all() == [{"site": "a"}]
    assert stored(engine) == Trial(site="a")
    assert_tidy(engine, storage)


@on("connector_on_mariadb", also=POSTGRES + MYSQL)
def test_flush_of_more_tags_than_fit_in_a_packet(engine, storage):
    Base.metadata.create_all(engine)
    add(engine, *(Item(id=n, value=Tagged(number=n)) for n in range(1, 2001)))
    with Session(engine) as session:
        items = session.scalars(select(Item).order_by(Item.id).options(preload(Item.value))).all()
        assert [item.value.number for item in items] == list(range(1, 2001))
        assert items[-1].value_manifest.tags == items[-1].value.storable_tags()
        # Sharing reads all their tags in one sorted query.
        refs = session.execute(select(Item.id, Item.value)).all()
        session.add_all(Item(id=-key, value=ref) for key, ref in refs)
        session.commit()
    assert (count(engine), stored(engine, Item.value, -7)) == (4000, Tagged(number=7))


@on("postgresql_18", "mysql_9", also=POSTGRES + MYSQL)
@pytest.mark.parametrize("is_empty", [True, False], ids=["first", "later"])
def test_unrelated_large_inserts_under_serializable_both_commit(app, is_empty):
    engine = engine_for(app.url, isolation_level="SERIALIZABLE")
    if not is_empty:
        add(engine, Run(id=9, raw=b"9" * 65_536))
    with Session(engine) as one, Session(engine) as other:
        for key in (1, 3):
            for session, number in ((one, key), (other, key + 1)):
                if engine.name == "mysql":
                    session.connection().exec_driver_sql("SET innodb_lock_wait_timeout = 1")
                session.add(Run(id=number, raw=b"%d" % number * 65_536))
                session.flush()
            one.commit()
            other.commit()
    assert all(stored(app, Run.raw, n) == b"%d" % n * 65_536 for n in (1, 2, 3, 4))


@on("postgresql_18", also=MYSQL)
def test_unchanged_large_part_is_still_shared_under_serializable(engine, storage):
    Base.metadata.create_all(engine)
    engine = engine_for(engine.url, isolation_level="SERIALIZABLE")
    add(engine, Item(id=1, value=Tagged(number=1, body=StorableFile(large("a")))))
    with Session(engine) as session:
        session.get_one(Item, 1).value.number = 2
        session.commit()
    value = stored(engine, Item.value)
    assert (value.number, value.body.read()) == (2, large("a"))
    assert sum(path.stat().st_size > 65_536 for path in storage.files()) == 1

"""The operator's drill of `drill.py`, on each kind of database and storage."""

import os
from contextlib import ExitStack

import pytest
from sqlalchemy import make_url

from labox_orm.builtin import FileStorage, S3Storage
from tests.fixtures.databases import scratch_database
from tests.upkeep.drill import Drill, plan
from tests.upkeep.support import THOROUGH


class Folders:
    """The roots of a storage, each by a name."""

    storage = FileStorage

    def __init__(self, parent):
        self.parent = parent

    def location(self, root):
        return self.parent / root

    def list(self, roots):
        return {root: set(self._keys(self.location(root))) for root in roots}

    def move(self, key, source, target):
        os.renames(self.location(source) / key, self.location(target) / key)

    def _keys(self, folder):
        return (path.relative_to(folder).as_posix() for path in folder.glob("*/*/*"))


class Prefixes:
    """The same in a bucket."""

    storage = S3Storage

    def __init__(self, client, bucket):
        self.client, self.bucket = client, bucket

    def location(self, root):
        return f"s3://{self.bucket}/{root}"

    def list(self, roots):
        found = self.client.list_objects_v2(Bucket=self.bucket).get("Contents", ())
        pairs = [one["Key"].split("/", 1) for one in found]
        return {root: {key for its_root, key in pairs if its_root == root} for root in roots}

    def move(self, key, source, target):
        old = {"Bucket": self.bucket, "Key": f"{source}/{key}"}
        self.client.copy_object(Bucket=self.bucket, Key=f"{target}/{key}", CopySource=old)
        self.client.delete_object(**old)


def sqlite_file(path):
    return make_url("sqlite://").set(database=str(path))


@pytest.fixture
def urls(request, backend, tmp_path):
    if backend == "sqlite":
        yield [sqlite_file(tmp_path / name) for name in ("first.db", "second.db")]
        return
    server = request.getfixturevalue(f"{backend.removesuffix('ql')}_server")
    with ExitStack() as stack:
        yield [stack.enter_context(scratch_database(server)) for _ in range(2)]


@pytest.fixture
def roots(request, kind, tmp_path):
    if kind == "folder":
        return Folders(tmp_path)
    return Prefixes(*map(request.getfixturevalue, ("s3_client", "s3_bucket")))


# Each has the seeds of an ordinary run, and the number of seeds of a thorough one.
SEEDS = {
    ("sqlite", "folder"): ([3, 12, 22, 35], 300),
    ("sqlite", "s3"): ([17], 20),
    ("postgresql", "folder"): ([3], 60),
    ("postgresql", "s3"): ([], 10),
    ("mariadb", "folder"): ([22], 40),
    ("mariadb", "s3"): ([], 10),
}
CASES = [
    (*where, seed)
    for where, (usual, count) in SEEDS.items()
    for seed in sorted({*usual, *range(count if THOROUGH else 0)})
]


@pytest.mark.parametrize(("backend", "kind", "seed"), CASES)
def test_what_was_live_within_the_grace_can_be_restored(urls, roots, seed, tmp_path):
    version, mirrored = [(2, False), (1, False), (2, True)][seed % 3]
    scratch = sqlite_file(tmp_path / "scratch.db")
    drill = Drill(urls, scratch, roots, version=version, mirrored=mirrored)
    try:
        drill.run(plan(seed))
    except Exception as error:
        error.add_note(f"The seed is {seed}, with {version=} and {mirrored=}.")
        raise

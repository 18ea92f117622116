import gc
import os

import pytest
from hypothesis import HealthCheck, settings

import labox_orm

pytest_plugins = [
    f"tests.fixtures.{name}"
    for name in ("servers", "app", "databases", "s3", "web", "release1", "version_1")
]

# Without keys, botocore would ask the machine's metadata service for some.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true"
)
for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
    os.environ.pop(name, None)
for name in ("DATABASE", "STORAGE", "MIRROR"):
    os.environ.pop(f"LABOX_{name}_URL", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that the test modules have imported


@pytest.fixture(autouse=True)
def _unconfigured(monkeypatch):
    monkeypatch.setattr("labox_orm.storages.defaults._configured", None)


@pytest.fixture
def folder(tmp_path):
    """The folder of the default storage."""
    labox_orm.configure(storage=tmp_path / "blobs")
    return tmp_path / "blobs"

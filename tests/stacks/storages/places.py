import base64
import traceback
from contextlib import suppress

import pytest

import labox_orm
from tests.storages.common import KEY, PREFIX, put

ACCOUNTS = ("north", "south")
AZURE_KEY = base64.b64encode(b"a dummy key for the tests").decode()


class Place:
    """A location with its options, as a user gives them to `configure`."""

    def __init__(self, url, **options):
        self.url, self.options = url, options

    def open(self, **options):
        return labox_orm.configure(storage=self.url, **self.options | options).default_storage


def every_call_fails(storage, message):
    for call in (
        lambda: put(storage, b"x"),
        lambda: storage.read(KEY, 0, 1),
        lambda: storage.size(KEY),
        lambda: storage.delete(KEY),
        lambda: list(storage.keys(PREFIX)),
    ):
        with pytest.raises(labox_orm.StorageError, match=message) as raised:
            call()
        shown = "".join(traceback.format_exception(raised.value, limit=0))
        assert not [it for it in ("hunter", AZURE_KEY[4:]) if it in shown]


def azure_container(endpoint, account="north", container="labox"):
    """Make a container, and return the connection string of its account."""
    from azure.core.exceptions import ResourceExistsError
    from azure.storage.blob import BlobServiceClient

    text = f"AccountName={account};AccountKey={AZURE_KEY};BlobEndpoint={endpoint}/{account};"
    with BlobServiceClient.from_connection_string(text) as client, suppress(ResourceExistsError):
        client.create_container(container)
    return text

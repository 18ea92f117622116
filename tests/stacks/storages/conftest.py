"""Storage servers on loopback, and a `Place` on each. No client looks for real credentials."""

import os
import socket
import sys
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.fixtures.s3 import PASSWORD
from tests.fixtures.servers import INSTALLED, free_ports, needed, program, running
from tests.stacks.storages.places import ACCOUNTS, AZURE_KEY, Place, azure_container

# Otherwise gcsfs asks Google for the kind of each bucket, and probes for a metadata service.
os.environ.update(
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false", GCSFS_NO_TELEMETRY="1", NO_GCE_CHECK="true"
)
for name in [it for it in os.environ if it.startswith("AZURE_STORAGE_")]:
    del os.environ[name]


def _listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@contextmanager
def _server(name, executable, home, arguments, **variables):
    """Yield the port and the folder of a server. `arguments` is given both."""
    found = program(name, executable, home)
    [port] = free_ports(1)
    with tempfile.TemporaryDirectory(prefix="labox-storage-") as folder:
        (data := Path(folder, "data")).mkdir()
        command = [found, *arguments(port, data)]
        environment = os.environ | {"HOME": folder} | variables
        with running(command, folder, lambda: _listens(port), env=environment):
            yield port, data


def _rclone(protocol, *more):
    def arguments(port, data):
        login = ("--user=ann", f"--pass={PASSWORD}")
        flags = [it(data.parent) if callable(it) else it for it in more]
        return ["serve", protocol, data, f"--addr=127.0.0.1:{port}", *login, *flags]

    return needed(_server("rclone", "rclone", INSTALLED / "storages/bin", arguments))


@pytest.fixture(scope="session")
def azurite_endpoint():
    def arguments(port, _):
        flags = ("--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent")
        return ["--blobHost", "127.0.0.1", "--blobPort", str(port), *flags]

    accounts = ";".join(f"{it}:{AZURE_KEY}" for it in ACCOUNTS)
    home = INSTALLED / "azurite/bin"
    with needed(_server("Azurite", "azurite-blob", home, arguments, AZURITE_ACCOUNTS=accounts)) as (
        port,
        _,
    ):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="session")
def gcs_endpoint():
    def arguments(port, _):
        address = ("--host=127.0.0.1", f"--port={port}")
        return ["start", *address, "--in-memory", "--default-bucket=labox"]

    home = Path(sys.executable).parent
    server = _server("Cloud Storage", "gcp-storage-emulator", home, arguments)
    with needed(server) as (port, _), pytest.MonkeyPatch.context() as patch:
        # The emulator cannot cancel an upload, which gcsfs would ask again for half a minute.
        patch.setattr("gcsfs.retry.is_retriable", lambda error: False)
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="session")
def sftp_server():
    import paramiko

    def host_key(folder):
        paramiko.ECDSAKey.generate().write_private_key_file(path := str(folder / "host_key"))
        return f"--key={path}"

    with _rclone("sftp", host_key, "--authorized-keys=") as found:
        yield found


@pytest.fixture(scope="session")
def webdav_server():
    with _rclone("webdav") as found:
        yield found


@pytest.fixture
def place(request):
    """A new prefix on the server that the test's parameter names."""
    kind, server = request.param, request.getfixturevalue
    prefix = f"{uuid.uuid4().hex[:8]}/my données [1]"
    if kind == "seaweedfs":
        return Place(f"s3://labox/{prefix}", endpoint_url=server("seaweedfs_endpoint"))
    if kind == "minio":
        return Place(
            f"s3://labox/{prefix}",
            endpoint_url=server("minio_endpoint"),
            key="testing",
            secret=PASSWORD,
        )
    if kind == "azurite":
        return Place(
            f"az://labox/{prefix}", connection_string=azure_container(server("azurite_endpoint"))
        )
    if kind == "gcs":
        return Place(f"gs://labox/{prefix}", endpoint_url=server("gcs_endpoint"), token="anon")
    port, _ = server(f"{kind}_server")
    if kind == "webdav":
        return Place(
            f"webdav://{prefix}", base_url=f"http://127.0.0.1:{port}", auth=("ann", PASSWORD)
        )
    url = f"sftp://ann:{PASSWORD}@127.0.0.1:{port}/{prefix}"
    return Place(url, look_for_keys=False, allow_agent=False)

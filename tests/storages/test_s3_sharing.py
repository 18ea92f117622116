"""Which storages share a client. The server's view shows whose settings each request had."""

import gc
import os
import pickle
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import fsspec.config
import pytest
from aiobotocore.session import AioSession
from botocore.loaders import create_loader

from labox_orm import StorageError
from labox_orm.builtin import S3Storage
from tests.storages.common import KEY, put

LOADER = create_loader()


@pytest.fixture(autouse=True)
def clients(monkeypatch, tmp_path):
    """A weak reference for each client that is made. Each test has AWS files of its own."""
    made, create = [], AioSession.create_client

    def note(session, *args, **kwargs):
        session.register_component("data_loader", LOADER)  # Parsing the API again is slow.
        made.append(weakref.ref(session))
        return create(session, *args, **kwargs)

    monkeypatch.setattr(AioSession, "create_client", note)
    # Loading certificates is slow too, and the server has none.
    monkeypatch.setattr("ssl.SSLContext.load_verify_locations", lambda *_, **__: None)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "boto"))
    return made


@pytest.fixture
def no_keys(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")


@pytest.fixture
def signer(s3_url, s3_traffic):
    """Write through a new storage, and return the key and the region that signed the request."""

    def write(**options):
        put(S3Storage(s3_url, **options), b"x")
        scope = s3_traffic.requests[-1].headers["authorization"].partition("Credential=")[2]
        key, _, region, *_ = scope.split("/")
        return key, region

    return write


def profile(name, key):
    return f"[{name}]\naws_access_key_id = {key}\naws_secret_access_key = dummy\n"


def test_buckets_threads_and_pickles_share_one_client(s3_url, s3_bucket, s3_client, clients):
    s3_client.create_bucket(Bucket=f"{s3_bucket}-2")
    options = {"key": "ann", "secret": "dummy", "config_kwargs": {"retries": {"max_attempts": 1}}}
    storages = [S3Storage(f"{s3_url}/{number}", **options) for number in range(4)]
    storages.append(S3Storage(f"s3://{s3_bucket}-2", **dict(reversed(options.items()))))
    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda it: put(it, it.location.encode()), storages))
    storages.append(pickle.loads(pickle.dumps(storages[0])))
    assert [it.read(KEY, 0, 99).decode() for it in storages] == [it.location for it in storages]
    assert len(clients) == 1


def test_other_options_get_another_client(signer, s3_endpoint, s3_traffic, clients):
    assert signer(key="ann", secret="dummy") == ("ann", "us-east-1")
    assert signer(key="bob", secret="dummy") == ("bob", "us-east-1")
    signer(key="bob", secret="another")
    region = {"region_name": "eu-west-1"}
    assert signer(key="bob", secret="dummy", client_kwargs=region) == ("bob", "eu-west-1")
    signer(key="bob", secret="dummy", endpoint_url=s3_endpoint.replace("127.0.0.1", "localhost"))
    assert s3_traffic.requests[-1].headers["host"].startswith("localhost")
    assert len(clients) == 5


def test_a_changed_environment_is_noticed(signer, monkeypatch):
    assert signer() == ("testing", "us-east-1")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "ann")
    assert signer() == ("ann", "us-east-1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"key": "bob", "secret": "dummy"})
    assert signer() == ("bob", "us-east-1")


def test_profiles_and_changed_files_are_noticed(signer, tmp_path, clients):
    (tmp_path / "credentials").write_text(profile("a", "ann") + profile("b", "bob"))
    assert [signer(profile=name)[0] for name in "aba"] == ["ann", "bob", "ann"]
    assert len(clients) == 2
    (tmp_path / "credentials").write_text(profile("a", "amy") + profile("b", "bob"))
    assert signer(profile="a")[0] == "amy"
    (tmp_path / "config").write_text("[profile a]\nretry_mode = standard\n")
    signer(profile="a")
    assert len(clients) == 4


def test_a_program_is_asked_for_each_storages_credentials(signer, tmp_path, no_keys):
    answer = tmp_path / "answer"
    program = f"{sys.executable} -S -c \"print(open('{answer}').read())\""
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {program}\n")
    for key in ("ann", "bob"):
        answer.write_text(f'{{"Version": 1, "AccessKeyId": "{key}", "SecretAccessKey": "dummy"}}')
        assert signer()[0] == key


def test_a_failed_search_for_credentials_is_made_again(signer, tmp_path, no_keys):
    with pytest.raises(StorageError, match="credentials"):
        signer()
    (tmp_path / "boto").write_text(profile("Credentials", "ann"))
    assert signer()[0] == "ann"


def test_a_session_may_change_between_storages(signer):
    session = AioSession()
    for key in ("ann", "bob"):
        session.set_credentials(key, "dummy")
        assert signer(session=session)[0] == key


def test_a_client_certificate_may_change_between_storages(signer, clients, monkeypatch):
    monkeypatch.setattr("ssl.SSLContext.load_cert_chain", lambda *_: None)
    for _ in range(2):
        signer(config_kwargs={"client_cert": "tenant.pem"})
    assert len(clients) == 2


def test_a_dict_that_changes_later_does_not_reach_other_storages(signer, s3_traffic):
    signer(s3_additional_kwargs=(parameters := {"Tagging": "tenant=ann"}))
    parameters["Tagging"] = "tenant=bob"
    signer(s3_additional_kwargs={"Tagging": "tenant=ann"})
    assert s3_traffic.requests[-1].headers["x-amz-tagging"] == "tenant=ann"


def test_a_mirror_has_connections_of_its_own(s3_url, clients):
    storage = S3Storage(s3_url, mirror=f"{s3_url}-mirror")
    put(storage, b"x")
    put(storage.mirror, b"x")
    assert len(clients) == 2


def test_a_forked_child_makes_a_client_of_its_own(s3_url, clients):
    put(S3Storage(s3_url), b"parent")
    if (child := os.fork()) == 0:
        try:
            put(S3Storage(s3_url), S3Storage(s3_url).read(KEY, 0, 6) + b", child")
        finally:
            os._exit(len(clients))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
    assert S3Storage(s3_url).read(KEY, 0, 99) == b"parent, child"
    assert len(clients) == 1


def test_only_eight_clients_outlive_their_storages(signer, s3_url, clients):
    put(kept := S3Storage(s3_url), b"x")
    for number in range(9):
        signer(key=f"tenant{number}", secret="dummy")
    for _ in range(20):  # A client is freed only after its event loop has closed it.
        if clients[1]() is not None:
            gc.collect()
    assert [client() is not None for client in clients] == [True, False, *[True] * 8]
    assert kept.read(KEY, 0, 1) == b"x"

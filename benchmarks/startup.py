"""The first write to S3 in a new process, and that of a further storage or client."""

import os
import subprocess
import sys

from benchmarks.servers import BUCKET, s3_prefix, s3_server
from benchmarks.timing import Comparison
from tests.fixtures.s3 import client_for

ROUNDS = 21
_IMPORTS = "import sqlalchemy.orm; from pydantic import BaseModel"
_WRITES = {
    "labox-orm": (
        "from labox_orm.builtin import S3Storage; "
        "S3Storage(f's3://{bucket}', endpoint_url=endpoint)"
        ".write(key, [body], size=len(body), content_type='text/plain')"
    ),
    "boto3": (
        "import boto3; boto3.client('s3', endpoint_url=endpoint)"
        ".put_object(Bucket=bucket, Key=key, Body=body, ContentType='text/plain')"
    ),
    "s3fs": (
        "import s3fs; s3fs.S3FileSystem(endpoint_url=endpoint)"
        ".pipe_file(f'{bucket}/{key}', body, ContentType='text/plain')"
    ),
}
_PROGRAM = """
import sys, time
{prelude}
endpoint, bucket, *keys = sys.argv[1:]
for key in keys:
    body = key.encode().ljust(2000)
    start = time.perf_counter()
    {write}
    print(time.perf_counter() - start)
"""
_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def _race(endpoint, prelude):
    """Return the seconds of each contender's first write, and those of its second."""
    first, second = ({name: [] for name in _WRITES} for _ in range(2))
    names, client = list(_WRITES), client_for(endpoint)
    with s3_prefix(endpoint) as prefix:
        for number in range(ROUNDS + 1):
            shift = number % len(names)
            for name in names[shift:] + names[:shift]:
                keys = [f"{prefix}/{name}-{number}-{turn}" for turn in range(2)]
                program = _PROGRAM.format(prelude=prelude, write=_WRITES[name])
                command = [sys.executable, "-E", "-c", program, endpoint, BUCKET, *keys]
                shown = subprocess.check_output(command, env=os.environ | _ENVIRONMENT)
                for times, seconds, key in zip((first, second), shown.split(), keys, strict=True):
                    times[name] += [float(seconds)] * bool(number)  # Round 0 writes bytecode.
                    stored = client.get_object(Bucket=BUCKET, Key=key)["Body"].read()
                    assert stored == key.encode().ljust(2000)
    return first, second


def run():
    with s3_server() as endpoint:
        first, further = _race(endpoint, _IMPORTS)
        bare, _ = _race(endpoint, "")
    for work, times in (
        ("First write, after SQLAlchemy and Pydantic", first),
        ("First write, in a bare interpreter", bare),
        ("A further storage and its write", further),
    ):
        yield Comparison(work, times, 1.2, rivals=("boto3",))

"""Benchmarks. `python -m benchmarks` runs them all; docs/performance.md has the results."""

import os

# Without keys, botocore would ask the machine's metadata service for some.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)
for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "LABOX_DATABASE_URL", "LABOX_STORAGE_URL"):
    os.environ.pop(name, None)

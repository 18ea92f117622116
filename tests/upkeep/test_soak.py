import os
import re
import subprocess
import sys

import pytest

from tests.upkeep.support import THOROUGH


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the soak forks its workers")
@pytest.mark.parametrize("setup", ["sqlite", "postgresql"] if THOROUGH else ["sqlite"])
def test_killed_writers_and_collectors_lose_and_leave_nothing(setup, request):
    environment = dict(os.environ)
    if setup == "postgresql":
        environment["LABOX_TEST_S3_URL"] = request.getfixturevalue("seaweedfs_endpoint")
        server = request.getfixturevalue("postgres_server")
        environment["LABOX_TEST_POSTGRES_URL"] = server.render_as_string(hide_password=False)
    command = [sys.executable, "-m", "benchmarks.soak", "--kills=10", setup]
    output = subprocess.check_output(
        command, cwd=request.config.rootpath, env=environment, text=True
    )
    assert re.search(r"nothing lost, nothing left \(10 kills, [1-9]\d* commits", output)

import subprocess
import sys
from pathlib import Path

from tests.fixtures.databases import only_on


@only_on("sqlite", "postgresql")
def test_versions_have_their_values_and_can_be_reverted_to(database_url, tmp_path):
    url = database_url.render_as_string(hide_password=False)
    command = [
        sys.executable,
        Path(__file__).with_name("continuum_app.py"),
        url,
        tmp_path / "blobs",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("done\n", "")

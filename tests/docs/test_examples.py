import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, request):
    if "my-bucket" in page.read_text():
        request.getfixturevalue("s3_client").create_bucket(Bucket="my-bucket")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    result = subprocess.run(
        [sys.executable, HERE / "follow.py", page],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == 0, result.stderr
    assert not re.search("(Labox|SA)Warning", result.stderr), result.stderr


def test_every_public_object_has_an_example_that_runs():
    command = [sys.executable, HERE / "docstrings.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
    assert not re.search("(Labox|SA)Warning", result.stderr), result.stderr


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_every_path_that_a_guide_names_exists(page):
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / page).read_text())
    found = {
        path for path in paths for root in (ROOT, ROOT / "labox_orm") if (root / path).exists()
    }
    assert found == set(paths) != set()

"""Follow a page of the manual in the current folder: `python follow.py PAGE`.

Python blocks run in one namespace. A block with a title is a file to write, or a diff to apply to
one. On a page that has such files, the shell blocks run too.
"""

import ast
import asyncio
import inspect
import re
import subprocess
import sys
import types
from pathlib import Path

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def edit(path, old, new):
    source = Path(path).read_text()
    assert source.count(old) == 1, old
    Path(path).write_text(source.replace(old, new))


def apply_diff(path, diff):
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        old, new = ("".join(it[1:] for it in lines if it[0] != sign) for sign in "+-")
        edit(path, old, new)


def follow(page):
    text = Path(page).read_text()
    blocks = list(BLOCK.finditer(text))
    has_files = any(block[2] for block in blocks)
    sys.path.insert(0, "")
    module = sys.modules["example"] = types.ModuleType("example")
    with asyncio.Runner() as runner:
        for block in blocks:
            language, title, source = block.groups()
            if title and language == "diff":
                apply_diff(title, source)
            elif title:
                Path(title).write_text(source)
            elif language == "sh" and has_files and not source.startswith("pip install"):
                subprocess.run(["sh", "-ec", source], check=True)
            elif language == "python":
                padded = "\n" * text.count("\n", 0, block.start(3)) + source  # for tracebacks
                code = compile(padded, page, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
                if inspect.iscoroutine(result := eval(code, vars(module))):
                    runner.run(result)


if __name__ == "__main__":
    follow(sys.argv[1])

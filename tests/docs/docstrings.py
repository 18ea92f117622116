"""Run the examples in the public docstrings: `python docstrings.py [NAME...]`.

Each runs in a folder of its own, after the code at the top of docs/reference.md. They may `await`.
"""

import ast
import asyncio
import contextlib
import doctest
import inspect
import re
import sys
import tempfile
import types
from importlib import import_module
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text()
SETUP = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]


def public_objects():
    for module in map(import_module, re.findall(r"^::: (\S+)", PAGE, re.M)):
        for name in module.__all__:
            found = getattr(module, name)
            is_defined = inspect.isclass(found) or inspect.isroutine(found)
            if is_defined and found.__module__.startswith("labox_orm"):
                yield f"{module.__name__}.{name}", found


def run(test):
    module = sys.modules["example"] = types.ModuleType("example")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        asyncio.Runner() as loop,
    ):

        def execute(code, namespace):
            if inspect.iscoroutine(result := eval(code, namespace)):
                loop.run(result)

        doctest.exec = execute  # doctest has no other way to await.
        test.globs = vars(module)
        exec(SETUP, test.globs)
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        failed = runner.run(test, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, clear_globs=False).failed
        module.session.close()
        loop.run(module.async_session.close())
        loop.run(module.async_engine.dispose())
    return failed


def main(wanted):
    failed = 0
    for found, name in {found: name for name, found in public_objects()}.items():
        if wanted and name.rpartition(".")[2] not in wanted:
            continue
        tests = [test for test in doctest.DocTestFinder().find(found, name) if test.examples]
        failed += sum(map(run, tests))
        if not tests and not (inspect.isclass(found) and issubclass(found, Exception)):
            print(f"{name} has no example.")
            failed += 1
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

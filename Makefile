# Each target makes its own virtual environment, and needs only Python 3.11 or later.
PYTHON ?= python3

EXTRAS_demo = numpy,pandas,plotly,postgres,s3
EXTRAS_test = test
EXTRAS_bench = bench
EXTRAS_lint = all,lint
EXTRAS_docs = docs

.PHONY: demo test bench lint docs

demo: .venv-demo/installed
	@.venv-demo/bin/python examples/gapminder/demo.py

test: .venv-test/installed
	.venv-test/bin/pytest -n auto

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks

lint: .venv-lint/installed
	.venv-lint/bin/ruff format --check
	.venv-lint/bin/ruff check
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build --strict

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check -e ".[$(EXTRAS_$*)]"
	@touch $@

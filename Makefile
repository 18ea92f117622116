# Each target makes its own virtual environment, and needs only Python 3.11 or later.
PYTHON ?= python3
LOWEST_ARGS ?= -n auto
NEWEST_ARGS ?= -n auto -k "not mariadb"
LABOX_TEST_SERVERS ?= /opt/labox-orm-servers
UV = .venv-uv/bin/uv
# Many tests start a new interpreter, which would compile every library again.
unexport PYTHONDONTWRITEBYTECODE

EXTRAS_demo = numpy,pandas,plotly,postgres,s3
EXTRAS_gallery = gallery
EXTRAS_test = test
EXTRAS_lowest = test
EXTRAS_newest = test
EXTRAS_stacks = stacks
EXTRAS_older = stacks
EXTRAS_bench = bench
EXTRAS_lint = all,lint
EXTRAS_docs = docs

.PHONY: demo gallery test test-mariadb test-stacks test-all test-lowest test-newest test-package bench lint docs

demo: .venv-demo/installed
	@.venv-demo/bin/python examples/gapminder/demo.py

gallery: .venv-gallery/installed
	cd examples/fastapi_app && ../../.venv-gallery/bin/uvicorn --app-dir .. --host 127.0.0.1 $(ARGS) fastapi_app.main:app

test: .venv-test/installed
	.venv-test/bin/pytest -q -n auto -k "not mariadb"

test-mariadb: .venv-test/installed
	.venv-test/bin/pytest -q -n auto -k mariadb

# Beside other libraries, and on the servers of .ci/install-servers.
test-stacks: .venv-stacks/installed
	.venv-stacks/bin/pytest -q -n auto tests/stacks

# Every database with faults and races at every step, tables of version 1, every library and server,
# and then the lowest and the newest versions.
test-all: .venv-test/installed .venv-stacks/installed .venv-older/installed
	LABOX_TEST_THOROUGH=1 .venv-test/bin/pytest -q -n auto
	LABOX_TEST_VERSION_1=1 .venv-test/bin/pytest -q -n auto --ignore=tests/cli/test_schema.py \
		tests/cli tests/db tests/orm tests/store tests/upkeep
	LABOX_TEST_THOROUGH=1 .venv-stacks/bin/pytest -q -n auto tests/stacks
	.venv-older/bin/pytest -q tests/stacks/libraries
	.venv-test/bin/python -m tests.stacks.databases.matrix -n auto
	$(MAKE) test-lowest test-newest

# With each dependency at the version that pyproject.toml gives as its lowest, so SQLAlchemy 2.0.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -q $(LOWEST_ARGS)

# On the latest Python, which .ci/install-servers installs.
test-newest: .venv-newest/installed
	.venv-newest/bin/pytest -q $(NEWEST_ARGS)

test-package: $(UV)
	.ci/check-package

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

lint: .venv-lint/installed
	.venv-lint/bin/ruff format --check
	.venv-lint/bin/ruff check
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports
	.venv-lint/bin/mypy tests/typing
	.venv-lint/bin/pyright --pythonpath .venv-lint/bin/python tests/typing

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build --strict

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python -m pip install --quiet --disable-pip-version-check uv

.venv-lowest/installed: PINS = $(shell sed -n '/^dependencies/,/^all =/p' pyproject.toml \
	| grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' | sed "s/>=/==/; s/.*/'&'/")
.venv-older/installed: PINS = 'sqlalchemy<2.1'
BASE = .venv-uv/bin/python
.venv-newest/installed: BASE = $(LABOX_TEST_SERVERS)/python/bin/python3.14

.venv-%/installed: pyproject.toml $(UV)
	@$(UV) venv --quiet --clear --python $(BASE) .venv-$*
	$(UV) pip install --quiet --python .venv-$* -e ".[$(EXTRAS_$*)]" $(PINS)
	@touch $@

# Each target sets up its own environment in .venv, so a fresh machine needs only Python and make.
PYTHON ?= python3
BIN := .venv/bin
# Each worker takes neighbouring tests, which share compiled programs, and then helps the other.
PYTEST := pytest -n 2 --dist worksteal
# What `make test` and `make test-lowest` run, as in `make test TESTS=tests/files`.
TESTS ?= tests

.PHONY: run test test-all test-reference test-lowest check docs notebooks benchmark

run: .venv/has-core
	$(BIN)/jaxmc solve

test: .venv/has-test
	$(BIN)/$(PYTEST) -m "not slow" $(TESTS)

test-all: .venv/has-test
	$(BIN)/$(PYTEST)

# An empty XLA_FLAGS gives the machine code that users get: see tests/conftest.py.
test-reference: .venv/has-test
	XLA_FLAGS= $(BIN)/$(PYTEST) -m "not slow" -k reference tests/equations tests/chains tests/queues

# The oldest versions have no wheels for newer Pythons.
test-lowest: .venv/has-dev
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(BIN)/uv venv --quiet --python 3.11 "$$folder" && \
	$(BIN)/uv pip install --python "$$folder" --resolution lowest-direct --editable ".[test]" && \
	"$$folder"/bin/$(PYTEST) -m "not slow" $(TESTS)

check: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

notebooks: .venv/has-dev
	$(BIN)/python notebooks/run.py

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/has-core .venv/has-test .venv/has-docs

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# Each target sets up its own environment in .venv, so a fresh machine needs only Python and make.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all check notebooks benchmark

run: .venv/has-core
	$(BIN)/jaxmc solve

test: .venv/has-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-all: .venv/has-test
	$(BIN)/pytest -n 2 --dist loadfile

check: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/has-dev
	$(BIN)/python notebooks/run.py

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

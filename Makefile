# Each target makes .venv and installs into it first. `make PYTHON=python3.13` picks the Python.
SUPPORTED = import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))
PYTHON ?= $(or $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c '$(SUPPORTED)' 2>/dev/null && echo $$p && break; done),python3)
BIN = .venv/bin

# constraints.txt holds the versions behind figures/, which were resolved for Python 3.11.
PINS = $(shell $(BIN)/python -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

.PHONY: all quick test lint lab book bench refresh

all: .venv/.run
	$(BIN)/calver run $(ARGS)

quick: .venv/.run
	$(BIN)/calver run --scale quick $(ARGS)

test: .venv/.test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --nbval-lax -n 2 $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

lab: .venv/.run
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter lab notebooks/00_start_here.ipynb $(ARGS)

book: .venv/.book
	$(BIN)/python book/build.py $(ARGS)

bench: .venv/.test
	$(BIN)/python benchmarks/run.py $(ARGS)

refresh: .venv/.test
	$(BIN)/python scripts/refresh.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	touch $@

.venv/.book: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[book]"
	touch $@ .venv/.run

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[test]"
	touch $@ .venv/.run .venv/.book

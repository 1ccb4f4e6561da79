# Each target makes .venv and installs into it first. `make PYTHON=python3.13` picks the Python.
SUPPORTED = import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))
PYTHON ?= $(or $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c '$(SUPPORTED)' 2>/dev/null && echo $$p && break; done),python3)
BIN = .venv/bin

# constraints.txt holds the versions behind figures/, which were resolved for Python 3.11.
PINS = $(shell $(BIN)/python -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

# pip would byte-compile on one core, and the libraries' own tests too. Like pip, this passes over
# files that are not valid Python.
INSTALLER = pip
INSTALL = $(BIN)/python -m $(INSTALLER) install --quiet --no-compile $(PINS) --editable
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/site-packages/.*/tests/' .venv/lib || true

# One BLAS thread for each worker, and glibc keeps freed memory, as under `calver run`.
TEST_ENV = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_TOP_PAD_=67108864

.PHONY: all quick check test lint lab book bench refresh

all: .venv/.run
	$(BIN)/calver run $(ARGS)

quick: .venv/.run
	$(BIN)/calver run --scale quick $(ARGS)

check: .venv/.test
	$(MAKE) --no-print-directory --jobs=2 lint test MARKS="not slow"

# Under PYTHONDONTWRITEBYTECODE, every kernel and subprocess would compile calver anew.
test: .venv/.test
	$(BIN)/python -m compileall -q calver
	$(TEST_ENV) $(BIN)/pytest --nbval-lax -n 2 -m "$(MARKS)" $(ARGS)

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
	$(INSTALL) .
	$(COMPILE)
	touch $@

.venv/.book: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[book]"
	$(COMPILE)
	touch $@ .venv/.run

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[test]"
	$(COMPILE)
	touch $@ .venv/.run .venv/.book

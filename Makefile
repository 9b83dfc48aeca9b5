# Every target sets up its own virtual environment. It needs only Python 3.11 or later.
PYTHON ?= $(shell for name in python3 python3.11 python3.12 python3.13 python3.14 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
VENV ?= .venv
ifeq ($(OS),Windows_NT)
BIN := $(VENV)/Scripts
export PYTHONUTF8 = 1
else
BIN := $(VENV)/bin
endif
INSTALL ?= $(BIN)/python -m pip install --quiet
# Each worker takes a run of neighbouring tests, which share fixtures and compiled programs. One
# that is done takes over from the end of another's run.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# Without stored bytecode, every process would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-arviz coverage lint docs notebooks benchmarks install

demo: install
	$(BIN)/python models/demo.py demo.png

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-arviz: $(VENV)/.test
	$(PYTEST) -m slow -k "arviz or netcdf"

coverage: $(VENV)/.dev
	$(PYTEST) -m "not slow" --cov=privsample_ppl --cov-branch --cov-report=term:skip-covered

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build
	@echo "The manual is in site/. To read and search it: $(BIN)/python -m mkdocs serve"

# Runs them without saving. Add NOTEBOOK_FLAGS=--inplace to store the new outputs.
# NumPyro imports tqdm, whose advice on widgets stays out of those outputs.
notebooks: export PYTHONWARNINGS = ignore:IProgress not found
notebooks: export OPENBLAS_NUM_THREADS = 1
notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$$(cd $(BIN) && pwd):$$PATH" \
		xargs -n 1 -P 2 jupyter-execute --timeout 900 $(NOTEBOOK_FLAGS)

benchmarks: install
	$(BIN)/python -m benchmarks

install: $(VENV)/.plain

# Each of these files marks an installation, which also serves the targets that need less.
$(VENV)/.plain: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[test]'
	touch $@ $(VENV)/.plain

$(VENV)/.dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.test $(VENV)/.plain

$(VENV)/pyvenv.cfg:
	@test -n "$(PYTHON)" || { echo "Found no Python 3.11 or later. Name one: make PYTHON=..."; exit 1; }
	"$(PYTHON)" -m venv $(VENV) || { rm -f $@; exit 1; }

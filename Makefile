PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c requirements.lock

.PHONY: run test lint benchmark faults interop lock clean

run: .venv/installed
	@exec $(BIN)/python scripts/demo.py

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

faults: .venv/installed-dev
	$(PIP) -e '.[fuzz]'
	$(BIN)/python -m faults $(ARGS) adversary
	$(BIN)/python -m faults $(ARGS) mesh
	$(BIN)/python -m faults $(ARGS) services
	$(BIN)/python -m faults $(ARGS) rogues
	$(BIN)/python -m faults $(ARGS) fuzzing

interop: .venv/installed-dev
	$(BIN)/python -m interop mirroring
	$(BIN)/python -m interop rpki
	$(BIN)/python -m interop queries $(ARGS)

# Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock

clean:
	rm -rf .venv .demo dist

.venv/installed: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	@touch $@

.venv/installed-dev: .venv/installed
	$(PIP) -e '.[dev]'
	@touch $@

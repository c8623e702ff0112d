PYTHON ?= python3
BIN = .venv/bin
# Tests start many processes. Without stored bytecode, each takes three times as long to import.
PYTEST = PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto --dist worksteal --durations=10

.PHONY: demo test test-all test-lowest lint docs

demo: .venv/runtime
	$(BIN)/jaxsae demo

test: .venv/development
	$(PYTEST) -m "not slow"

test-all: .venv/development
	$(PYTEST)

# Runs the tests with the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	grep -oE '"[a-z]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install -q --no-compile -c .venv/lowest/pins.txt -e '.[dev]'
	.venv/lowest/bin/pytest -q -n auto -m "not slow" $(TESTS)

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/development
	$(BIN)/mkdocs build

.venv/runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/development: .venv/runtime
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	touch $@

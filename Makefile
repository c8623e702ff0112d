PYTHON ?= python3
BIN = .venv/bin
# Tests start many processes. Without stored bytecode, each takes three times as long to import.
PYTEST = PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto --dist worksteal --durations=10

.PHONY: demo test test-all lint docs

demo: .venv/runtime
	$(BIN)/jaxsae demo

test: .venv/development
	$(PYTEST) -m "not slow"

test-all: .venv/development
	$(PYTEST)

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

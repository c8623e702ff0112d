PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint docs

demo: .venv/runtime
	$(BIN)/jaxsae demo

test: .venv/development
	$(BIN)/pytest -q -n auto --dist worksteal --durations=10

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/development
	$(BIN)/mkdocs build

.venv/runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/development: .venv/runtime
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

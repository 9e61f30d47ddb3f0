PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test lint format

demo: .venv/ready
	$(BIN)/nowcast demo --out demo --overwrite

docs: .venv/ready
	$(BIN)/mkdocs build --strict

test: lint docs
	$(BIN)/pytest -n 2

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/ready
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

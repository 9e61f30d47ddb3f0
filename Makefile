PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test pytest lint format

demo: .venv/ready
	$(BIN)/nowcast demo --out demo --overwrite

docs: .venv/ready
	$(BIN)/mkdocs build --strict

test: lint docs pytest

pytest: .venv/ready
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
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@# On all cores, where pip would take one. A few files of other packages are not for this Python.
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	touch $@

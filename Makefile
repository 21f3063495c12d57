PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
DEV_INSTALLED := .venv/.dev-installed

.PHONY: run test lint bench install

run: $(INSTALLED)
	$(BIN)/pmu-hil run --out reports

test: $(DEV_INSTALLED)
	$(BIN)/pytest -n auto --dist worksteal -q

lint: $(DEV_INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# `make bench TOPICS="codec serve"` runs a part.
bench: $(DEV_INSTALLED)
	$(BIN)/python -m tests.benchmarks $(TOPICS)

install: $(DEV_INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(DEV_INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(INSTALLED)

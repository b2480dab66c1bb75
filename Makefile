PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
OLDEST := .venv-oldest

.PHONY: demo test test-oldest lint benchmark

demo: $(VENV)/.installed
	$(BIN)/phflow compare data/paper.json

test: $(VENV)/.developing
	$(BIN)/pytest -n 2

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -n 2

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.developing
	$(BIN)/python benchmarks/run.py $(SUITES)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(OLDEST)/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) .ci/oldest.py > $(OLDEST)/requirements.txt
	$(OLDEST)/bin/pip install --quiet --requirement $(OLDEST)/requirements.txt --editable ".[test]"
	touch $@

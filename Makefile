# Each target sets up what it needs in .venv. Give PYTHON=... to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test conformance lint benchmarks benchmarks-quick notebooks reference

demo: $(VENV)/core.stamp
	$(BIN)/jaxode fit OneCompartmentOral theophylline --vary ka cl v

test: $(VENV)/test.stamp
	$(BIN)/pytest -n 2 --dist worksteal

conformance: $(VENV)/test.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m conformance -rP

lint: $(VENV)/test.stamp $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

benchmarks: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks

benchmarks-quick: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks --quick

notebooks: $(VENV)/notebooks.stamp
	$(BIN)/python notebooks/execute.py

reference: $(VENV)/core.stamp
	$(BIN)/python docs/build_reference.py

$(VENV)/core.stamp: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/%.stamp: $(VENV)/core.stamp
	$(BIN)/pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@

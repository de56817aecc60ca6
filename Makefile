# Each target installs what it needs into a local virtual environment.
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin

.PHONY: demo test every-case studies lint docs benchmark

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -m "not study"

studies: $(VENV)/has-test
	$(BIN)/python -m pytest -q -m study

every-case: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q --every-case

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks

$(VENV)/has-torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt torch
	touch $@

$(VENV)/has-%: $(VENV)/has-torch setup.cfg
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[compile,$*]"
	touch $@

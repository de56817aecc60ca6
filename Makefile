# Each target installs what it needs into a local virtual environment. `oldest` needs micromamba for that.
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
# The oldest releases that setup.cfg promises. conda-forge has builds of torch without CUDA.
OLDEST := python=3.10 "pytorch=2.8.*=cpu_generic*" numba=0.62
# A part of the tests that takes a minute or two, and reaches torch's private names.
QUICK := tests/equation tests/plugin/test_versions.py tests/plugin/test_stored.py tests/plugin/test_transforms.py \
	tests/engine/native/test_fork.py \
	tests/engine/native/test_stepping.py::test_a_strong_drive \
	tests/engine/native/test_stepping.py::test_inside_torchs_checkpoint \
	"tests/engine/native/test_operations.py::test_equals_torch[one-sided fourier]" \
	"tests/engine/test_gradients.py::test_replay_with_a_context_and_a_late_parameter[ua_rk2-adjoint]" \
	tests/plugin/test_drop_in.py::test_one_call_a_stage

.PHONY: demo test quick oldest studies every-case lint docs benchmark

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -m "not (study or slow)"

quick: $(VENV)/has-test
	$(BIN)/python -m pytest -q $(QUICK)

oldest: $(VENV)-oldest/has-test
	$(VENV)-oldest/bin/python -m pytest -q $(QUICK)

studies: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -m "study or slow"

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

$(VENV)-oldest/has-test: setup.cfg Makefile
	micromamba create --quiet --yes --prefix $(abspath $(@D)) --override-channels --channel conda-forge \
		$(OLDEST) scipy tqdm pip pytest pytest-xdist hypothesis
	$(@D)/bin/python -m pip install --quiet --no-deps torchsde==0.2.6 trampoline
	touch $@

$(VENV)/has-torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt torch
	touch $@

$(VENV)/has-%: $(VENV)/has-torch setup.cfg
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

# Each command makes the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo lint check test conformance test-oldest bench docs

demo: $(VENV)/examples.installed
	$(BIN)/python -m examples.demo

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A quick tier, for use while working.
check: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test: lint
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/pytest -q -n 2 --dist worksteal

# Every cell of the conformance table, or those whose names match CELLS.
CELLS ?= *
conformance: $(VENV)/dev.installed
	TORCHSMC_CONFORMANCE='$(CELLS)' $(BIN)/pytest -q -n 2 --dist worksteal tests/conformance
	TORCHSMC_CONFORMANCE='$(CELLS)' $(BIN)/pytest -q -n 2 --dist worksteal tests/device/test_table.py

# The oldest PyTorch that is accepted, with the vector instructions of an older processor.
test-oldest:
	$(MAKE) VENV=.venv-oldest .venv-oldest/bin/pip
	.venv-oldest/bin/pip install --quiet torch==2.13.0
	$(MAKE) VENV=.venv-oldest .venv-oldest/dev.installed
	ATEN_CPU_CAPABILITY=avx2 .venv-oldest/bin/pytest -q -n 2 $(ARGS)

bench: $(VENV)/examples.installed
	$(BIN)/python -m benchmarks.run $(ARGS)

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

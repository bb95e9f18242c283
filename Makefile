PYTHON ?= python3
BIN := .venv/bin
# A build of torch, such as cu126 or cpu, in place of PyPI's. docs/gpus.md says which to take.
TORCH ?=
TORCH_INDEX ?= https://download.pytorch.org/whl/$(TORCH)

.PHONY: setup torch demo test test-slow test-all lint bench constraints

setup: $(if $(TORCH),torch) .venv/.installed

torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --index-url $(TORCH_INDEX) "$$(grep '^torch==' constraints.txt)+$(TORCH)"

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[deepspeed,dev]'
	touch $@

demo: setup
	$(BIN)/srdbm demo --out srdbm-demo

test: SELECTED := -m "not slow"
test-slow: SELECTED := -m slow
test test-slow test-all: setup
	$(BIN)/srdbm weights
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(SELECTED) $(ARGS)

bench: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pins what .venv holds. torch loses its build label, so that pip picks the platform's own.
constraints:
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt

PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-slow test-all lint bench constraints

setup: .venv/.installed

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

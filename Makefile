PYTHON ?= python3
BIN := .venv/bin
# A build of torch, such as cu126 or cpu, in place of PyPI's. docs/getting-started/installation.md
# says which to take.
TORCH ?=
TORCH_INDEX ?= https://download.pytorch.org/whl/$(TORCH)
# Further options for the pip install of `make setup`.
PIP_FLAGS ?=
# The environment that `make test-lowest` creates.
LOWEST ?= .venv-lowest
# Where MLflow keeps the environments that `make test-serving` has it build.
SERVING ?= .venv/serving

.PHONY: setup torch demo test-fast test test-slow test-slurm-24.11 test-all
.PHONY: test-lowest test-serving lint docs screenshots bench constraints

setup: $(if $(TORCH),torch) .venv/.installed

torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --index-url $(TORCH_INDEX) "$$(grep '^torch==' constraints.txt)+$(TORCH)"

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[deepspeed,postgres,s3,dev,docs]'
	touch $@

demo: setup
	$(BIN)/srdbm demo --out srdbm-demo

# Slow tests often wait for Slurm or for a time-out, so three workers keep two cores busy.
test-fast test: WORKERS ?= 2
test-slow test-slurm-24.11 test-all: WORKERS ?= 3
test-fast: SELECTED := -m "not slow and not integration and not lpips and not gpu"
test: SELECTED := -m "not slow"
test-slow: SELECTED := -m slow
test-slurm-24.11: SELECTED := -m slurm_version tests/jobs
test-slurm-24.11: export SRDBM_TEST_SLURM := 24.11
# Without cached bytecode, each of the hundreds of processes would compile srdbm again.
test-fast test test-slow test-slurm-24.11 test-all: export PYTHONDONTWRITEBYTECODE :=
test-fast test test-slow test-slurm-24.11 test-all: setup
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadgroup --no-loadscope-reorder $(SELECTED) $(ARGS)

# Runs the demo with every lower bound in pyproject.toml pinned. The other commands cover what the
# demo does not use, and MLflow, whose failure would only give a warning.
test-lowest: export MLFLOW_TRACKING_URI := sqlite:///mlflow.db
test-lowest: export MLFLOW_REGISTRY_URI :=
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+' pyproject.toml | sed -E 's/"//; s/(\[.*\])?>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet $(PIP_FLAGS) --constraint $(LOWEST)/pins.txt '.[deepspeed,postgres,s3]'
	$(LOWEST)/bin/python -c 'import boto3, deepspeed, h5py, psycopg, pydicom, SimpleITK'
	$(LOWEST)/bin/srdbm train 2>&1 | grep 'Missing argument'
	rm -rf $(LOWEST)/work && mkdir $(LOWEST)/work
	cd $(LOWEST)/work && ../bin/srdbm demo --out demo && ../bin/srdbm sync demo

# Serves registered models with MLflow's default settings, which need pyenv. MLflow builds an
# environment from each model's logged requirements, and reuses it until they change.
test-serving: export SRDBM_TEST_SERVING := $(abspath $(SERVING))
test-serving: setup
	$(BIN)/pytest tests/tracking/test_serving.py -k served $(ARGS)

bench: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# --strict fails on a broken link.
docs: setup
	$(BIN)/python -m docs.tools.reference
	$(BIN)/mkdocs build --strict

screenshots: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[screenshots]'
	$(BIN)/python -m docs.tools.screenshots $(ARGS)

# Pins what .venv holds. torch loses its build label, so that pip picks the platform's own.
constraints:
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt

PYTHON ?= python3
VENV ?= .venv
# JAX's newest versions need Python 3.12 or later.
NEWEST_PYTHON ?= python3.13
BIN := $(VENV)/bin
# Unless it is told to keep freed memory, glibc maps each large array anew, and the oracles wait on the kernel.
PYTEST := MALLOC_MMAP_THRESHOLD_=268435456 MALLOC_TRIM_THRESHOLD_=536870912 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-newest test-slow test-extended with-torch lint docs benchmark notebooks

demo: $(VENV)/.demo
	$(BIN)/python -m planners --budget 1e-3 --out out/demo

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow'

test-newest:
	$(MAKE) test PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest

test-slow: $(VENV)/.dev
	$(PYTEST) -m 'slow and optimized and not extended'
	$(PYTEST) -m 'slow and not optimized and not extended and not alone' --unoptimized
	$(BIN)/python -m pytest -m alone --unoptimized

test-extended: $(VENV)/.dev
	$(PYTEST) -m 'extended and optimized'
	$(PYTEST) -m 'extended and not optimized' --unoptimized

with-torch: $(VENV)/.torch

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" env -u MPLBACKEND jupyter execute --inplace --NotebookClient.record_timing=False examples/*.ipynb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or newer is needed: add PYTHON=python3.13 to the command")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[commonroad,recordings]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e '.[dev]'
	@touch $@

# Not in `dev`, since PyTorch's default build takes several gigabytes.
$(VENV)/.torch: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --no-compile torch==2.13.0
	@touch $@

# The first of these that runs. The newest JAX needs Python 3.12 or later; pyenv's shims need a hint.
first_python = $(shell for v in $(1); do PYENV_VERSION=$$v python$$v -c 'import sys; print(sys.executable)' 2>/dev/null && break; done)
PYTHON ?= $(or $(call first_python,3.13 3.14 3.12),python3)
LOWEST_PYTHON ?= $(or $(call first_python,3.11),python3)
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal
test_files = $(patsubst %,tests/test_%.py,$(1))
NOTEBOOKS := tests/test_docs.py::test_the_notebook_runs_and_draws_its_stored_pictures
# Run by `test-lowest`: those that lean most on JAX's interfaces.
LOWEST := minimize fitting grad vmap modes devices reuse long_runs singularities patterns economy
LOWEST += optax bad_input nnx drivers numpy_program calls

.PHONY: demo test test-notebooks test-optimized test-lowest lint docs bench gpu notebooks

demo: .venv/demo
	$(BIN)/python examples/digits.py

test: .venv/dev
	$(BIN)/$(PYTEST) --deselect $(NOTEBOOKS) $(ARGS)

test-notebooks: .venv/dev
	$(BIN)/$(PYTEST) $(NOTEBOOKS) $(ARGS)

test-optimized: .venv/dev
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/$(PYTEST) tests/test_drivers.py -k agree $(ARGS)

test-lowest: .venv/lowest/ready
	.venv/lowest/bin/$(PYTEST) --ignore tests/test_docs.py $(call test_files,$(LOWEST)) $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: .venv/dev
	$(BIN)/mkdocs build --strict

# The extra for the CUDA version of this machine's driver, if it has one.
CUDA = $(shell nvidia-smi 2>/dev/null | sed -n 's|.*CUDA Version: \(1[23]\).*|.venv/cuda\1|p')

# Some benchmarks start a second process, which needs its share of a GPU's memory.
bench: .venv/bench $(CUDA)
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m benchmarks $(ARGS)

gpu: .venv/peers $(CUDA)
	$(BIN)/python -m benchmarks.gpu $(ARGS)

notebooks: .venv/notebooks
	$(BIN)/jupyter lab notebooks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each dependency at the version after its ">=".
.venv/lowest/ready: pyproject.toml | $(BIN)/python
	$(LOWEST_PYTHON) -m venv --clear .venv/lowest
	.venv/lowest/bin/pip install -q -e ".[plot]" pytest pytest-xdist flax \
	  $$(grep '^dependencies' pyproject.toml | grep -o '[a-z]*>=[0-9a-z.]*' | sed 's/>=/==/')
	.venv/lowest/bin/python -c 'import flax.nnx'  # or its tests would skip
	@touch $@

# One stamp for each extra in pyproject.toml.
.venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	@touch $@

# Every target sets up what it needs. Only Python 3.11 or newer and make are assumed.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
UV := $(BIN)/uv

.PHONY: demo test test-slow test-all test-as-user gpu-compile lint docs notebooks test-newest benchmarks clean

demo: $(VENV)/.base
	$(BIN)/python -m smcjax demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m 'not slow'

# The tests that are marked slow or listed in tests/slow.txt, such as those that kill processes.
test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

# The README's example and the tests marked core, compiled as a user's programs are.
test-as-user: $(VENV)/.dev
	SMCJAX_TEST_OPTIMIZED=1 $(BIN)/python -m pytest -n auto --dist worksteal -m core
	$(BIN)/python -m pytest tools/test_manual.py -k README

# Compiles for an H100 and reads the result. It needs no GPU, only JAX's CUDA plug-in.
CUDA := $(VENV)/cuda
gpu-compile: $(VENV)/.dev
	@version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	if $(UV) pip install --quiet --python $(BIN)/python --target $(CUDA) \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version nvidia-cuda-nvcc; then \
		PYTHONPATH=$(CUDA):tools PATH="$(abspath $(CUDA))/nvidia/cu13/bin:$$PATH" \
		JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
		$(BIN)/python -m pytest -n auto --dist worksteal -rfsP $(ARGS) tools/test_gpu_compile.py; \
	else echo "Skipped: JAX's CUDA plug-in $$version cannot be installed here."; fi

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every code block of the README and the manual, and builds the manual into site/.
# With WRITE=1 it stores the pictures too.
docs: $(VENV)/.dev
	$(if $(WRITE),SMCJAX_WRITE_PICTURES=1) $(BIN)/python -m pytest -n auto --dist worksteal tools/test_manual.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Runs every notebook. With WRITE=1 it stores the new output too.
notebooks: $(VENV)/.dev
	$(BIN)/python tools/run_notebooks.py $(if $(WRITE),--write)

# `smcjax check` and the tests on the newest JAX.
# It needs Python 3.12: pyenv's, or one that uv finds or fetches.
PYENV_PYTHONS = $(sort $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.1[2-9]*/bin/python))
NEWEST_PYTHON ?= $(or $(lastword $(PYENV_PYTHONS)),>=3.12)
test-newest: $(UV)
	$(UV) venv --quiet --clear --python '$(NEWEST_PYTHON)' $(VENV)/newest
	$(UV) pip install --quiet --upgrade --python $(VENV)/newest/bin/python -e '.[test]'
	$(VENV)/newest/bin/python -m smcjax check --no-cache
	$(VENV)/newest/bin/python -m pytest -n auto --dist worksteal -m 'not slow'

# All tables, or some: make benchmarks TABLES="likelihood gradients"
benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(TABLES)

clean:
	rm -rf $(VENV) site benchmarks/.peers .pytest_cache

$(UV):
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.base: pyproject.toml | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python -e . || $(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python -e '.[dev]' || $(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/.base

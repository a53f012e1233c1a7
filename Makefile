# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
DIST ?= dist
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal
BUILD_INPUTS := pyproject.toml setup.py $(shell find rsmatmul -name "*.[ch]")

# Otherwise hundreds of worker processes would each compile the packages again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-heavy test-gpu sanitize-gpu torch lint sanitize test-arm bench wheel clean

demo: $(VENV)/.base
	$(BIN)/rsmatmul demo

test: $(VENV)/.test
	$(PYTEST) -m "not cluster and not heavy" $(ARGS)

# The tests on MPI, Dask, remote workers, and on PyTorch once `make torch` has installed it. They download MiniLM.
test-heavy: $(VENV)/.test
	$(PYTEST) -m "cluster or heavy" $(ARGS)

# The tests of tests/gpu on a real GPU. `make test` and `make test-heavy` run them on an emulator.
test-gpu: $(VENV)/.cuda
	$(PYTEST) --gpu tests/gpu $(ARGS)

# The kernel's tests under CUDA's memory checker, which comes with the CUDA toolkit.
sanitize-gpu: $(VENV)/.cuda
	compute-sanitizer --error-exitcode 1 $(BIN)/python -m pytest --gpu --timeout=0 tests/gpu/test_cuda_kernel.py $(ARGS)

torch: $(VENV)/.test
	$(INSTALL) torch==2.13.0
	$(INSTALL) transformers
	$(BIN)/python -c "import torch, transformers"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

sanitize: $(VENV)/.test
	bash .ci/sanitize $(BIN)/python $(ARGS)

test-arm: $(VENV)/.test
	bash .ci/arm $(BIN)/python $(ARGS)

# These two variables would hold NumPy to a slower BLAS kernel, and so flatter every ratio.
bench: $(VENV)/.test
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/run.py $(ARGS)

# An sdist, and a wheel built from it. auditwheel gives the wheel the oldest manylinux tag that its symbols allow.
# LDSHARED keeps the folders of this machine's Python out of the wheel's search path for libraries. It also links
# an extension that calls nothing in the C library to that library, since auditwheel refuses one without.
wheel: $(VENV)/.wheel
	rm -rf $(DIST)/unchecked
	RSMATMUL_REQUIRE_C=1 LDSHARED="$(CC) -shared -Wl,--no-as-needed" $(BIN)/python -m build --outdir $(DIST)/unchecked
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir $(DIST) $(DIST)/unchecked/*.whl
	mv $(DIST)/unchecked/*.tar.gz $(DIST)
	rm -r $(DIST)/unchecked

clean:
	rm -rf $(VENV) build dist *.egg-info $(shell find rsmatmul -name "*.so" -o -name build-failure.txt)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.test: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable '.[test,lint]'
	@touch $@ $(VENV)/.base

$(VENV)/.cuda: $(VENV)/.test
	$(INSTALL) --editable '.[cuda]'
	@touch $@

$(VENV)/.wheel: | $(BIN)/python
	$(INSTALL) auditwheel build patchelf
	@touch $@

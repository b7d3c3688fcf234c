# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
CONDA ?= micromamba
BIN := $(abspath $(VENV))/bin
# cython-lint looks for pycodestyle on the PATH.
export PATH := $(BIN):$(PATH)
# Compiling every module of the large test dependencies would take longer than installing them.
INSTALL := $(BIN)/pip install -q --no-compile
# So Python must keep what it compiles on import, or each process that a test starts does it again.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX := $(abspath $(VENV))/bytecode
# The workers share the cores, so an idle thread should not spin on one.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive \
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
CYTHON := $(shell find cbma -name '*.pyx' -o -name '*.pxd')
KERNELS := $(CYTHON) $(wildcard cbma/_native/vector/*.[ch] cbma/_native/vector/*/*.h)
KERNEL_TESTS := $(addprefix tests/,draws_engine exact_engine linear/test_subsets.py tabular families/test_families.py)

.PHONY: demo test test-all lint docs wheel bench reproduce peers drift guarantees asan arm clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.group-test
	$(PYTEST) -m "not samplers and not stan"

# CmdStan comes from conda-forge, with the compiler that it was built for.
test-all: test $(VENV)/.group-samplers $(VENV)/cmdstan
	$(PYTEST) -m samplers
	$(CONDA) run -p $(abspath $(VENV))/cmdstan env $(PYTEST) -m stan

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.group-docs
	$(BIN)/mkdocs build --strict

# Built from the sdist. auditwheel copies in the OpenMP runtime, so that users need no compiler.
wheel: $(VENV)/.created
	$(INSTALL) --group wheel
	rm -rf build/wheel
	$(BIN)/python -m build -q --outdir build/wheel
	$(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl

bench: $(VENV)/.group-bench
	$(BIN)/python -m pytest -q benchmarks

reproduce: $(VENV)/.group-bench
	$(BIN)/python studies/reproduce.py $(if $(CSV),--csv "$(CSV)")

peers: $(VENV)/.group-bench
	$(BIN)/python studies/peers.py
	$(BIN)/python studies/long_tables.py $(if $(CSV),--csv "$(CSV)")
	$(BIN)/python studies/untidy.py
	$(BIN)/python studies/classes.py
	$(BIN)/python studies/subjects.py

drift: $(VENV)/.group-bench
	$(BIN)/python studies/drift.py

guarantees: $(VENV)/.group-bench
	$(BIN)/python studies/guarantees.py
	$(BIN)/python studies/reports.py
	$(BIN)/python studies/evidences.py
	$(BIN)/python studies/constants.py

# Builds a second copy with GCC's AddressSanitizer. Python itself leaks by design.
asan: $(VENV)/.group-test
	rm -rf build/asan && mkdir -p build/asan/source
	cp -R cbma setup.py pyproject.toml README.md LICENSE build/asan/source
	CFLAGS="-fsanitize=address -fno-omit-frame-pointer" LDFLAGS="-fsanitize=address" \
		$(INSTALL) --no-deps --target build/asan/site build/asan/source
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/asan/site OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest -q -n auto --maxprocesses 4 $(KERNEL_TESTS)

arm: $(VENV)/.created
	$(INSTALL) --upgrade Cython setuptools
	.ci/arm

clean:
	rm -rf $(VENV) build dist *.egg-info $$(find cbma -name '*.so')

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	touch $@

$(VENV)/cmdstan: | $(VENV)/.created
	$(CONDA) create -q -y -p $(abspath $@) -c conda-forge cmdstan

$(VENV)/.built: $(VENV)/.created pyproject.toml setup.py $(KERNELS)
	$(INSTALL) -e .
	touch $@

$(VENV)/.group-%: $(VENV)/.built
	$(INSTALL) --group $*
	touch $@

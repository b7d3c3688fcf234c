# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# cython-lint looks for pycodestyle on the PATH.
export PATH := $(BIN):$(PATH)
# Compiling every module of the large test dependencies would take longer than installing them.
INSTALL := $(BIN)/pip install -q --no-compile
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
CYTHON := $(wildcard cbma/*.pyx cbma/*/*.pyx cbma/*/*.pxd)
KERNELS := $(CYTHON) $(wildcard cbma/_native/vector/*)
KERNEL_TESTS := tests/linear/test_linear_ranks.py $(addprefix tests/sampled/test_,ranks.py families.py search.py)

.PHONY: demo test test-all lint bench reproduce peers asan clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.group-test
	$(PYTEST) -m "not samplers"

test-all: test $(VENV)/.group-samplers
	$(PYTEST) -m samplers

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON)
	$(BIN)/mypy

bench: $(VENV)/.group-bench
	$(BIN)/python -m pytest -q benchmarks

reproduce: $(VENV)/.group-bench
	$(BIN)/python studies/reproduce.py $(if $(CSV),--csv "$(CSV)")

peers: $(VENV)/.group-bench
	$(BIN)/python studies/peers.py

# Builds a second copy with GCC's AddressSanitizer. Python itself leaks by design.
asan: $(VENV)/.group-test
	rm -rf build/asan && mkdir -p build/asan/source
	cp -R cbma setup.py pyproject.toml README.md LICENSE build/asan/source
	CFLAGS="-fsanitize=address -fno-omit-frame-pointer" LDFLAGS="-fsanitize=address" \
		$(INSTALL) --no-deps --target build/asan/site build/asan/source
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/asan/site $(BIN)/pytest -q -s $(KERNEL_TESTS)

clean:
	rm -rf $(VENV) build dist *.egg-info cbma/*.so cbma/*/*.so

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	touch $@

$(VENV)/.built: $(VENV)/.created pyproject.toml setup.py $(KERNELS)
	$(INSTALL) -e .
	touch $@

$(VENV)/.group-%: $(VENV)/.built
	$(INSTALL) --group $*
	touch $@

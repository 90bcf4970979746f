PYTHON ?= python3
VENV ?= .venv
SLOW ?= slow
BIN := $(VENV)/bin
# Each worker takes a run of neighbouring tests, which share compiled programs. The first to finish
# takes over some of the other's. OpenBLAS's idle threads would spin on the other worker's core.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# The quick tests are nearly all compiling, of which this saves about a third. The slow ones compile
# as users do.
QUICK_XLA := --xla_backend_optimization_level=0

# Without bytecode on disk, every process that imports JAX would compile its source again.
unexport PYTHONDONTWRITEBYTECODE

# uv takes seconds where pip takes a minute. It does not read pip's settings, so pip is the fallback.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable "$(1)" \
	|| $(BIN)/python -m pip install --quiet --editable "$(1)"

.PHONY: demo test test-slow test-accelerator lint bench gpu-report docs manual figures

demo: $(VENV)/installed
	$(BIN)/jaxfish solve capelin-cod-herring --out results

test: $(VENV)/installed-test
	XLA_FLAGS="$(QUICK_XLA) $$XLA_FLAGS" $(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m "$(SLOW)"

# The solver's and the simulators' quick tests again, on the paths that a GPU takes.
test-accelerator: $(VENV)/installed-test
	JAXFISH_SETTINGS=accelerator XLA_FLAGS="$(QUICK_XLA) $$XLA_FLAGS" $(PYTEST) \
		-m "not slow and not cpu_settings" tests/control tests/ecosystem tests/management

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxfish

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

# A machine with a GPU may have no network, and has a JAX of its own, so this installs nothing.
gpu-report:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.device $(ONLY)

# The reference lays out its signatures with ruff, which it looks for on the PATH.
docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

manual: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs serve --open

figures: $(VENV)/installed
	$(BIN)/python -m scripts.manual $(PAGES)

$(BIN)/uv:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/installed: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(call install,.[$*])
	touch $@

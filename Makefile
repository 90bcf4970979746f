PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint bench docs

demo: .venv/installed
	$(BIN)/jaxfish solve capelin-cod-herring --out results

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# These tests mostly wait for the compiler, and XLA's older emitters compile sooner.
test-slow: .venv/installed-dev
	XLA_FLAGS="--xla_cpu_use_fusion_emitters=false $$XLA_FLAGS" $(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxfish

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DOCS_READY := .venv/.docs-ready

.PHONY: demo test test-bounds lint bench docs

demo: $(READY)
	$(BIN)/pyomo-pmp compare data/demo.dat

test: $(READY)
	$(BIN)/pyomo-pmp compile --quiet
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4

# Kernels check every index. They get a cache of their own, so the fast ones are left alone.
test-bounds: $(READY)
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(CURDIR)/build/bounds-cache $(BIN)/pytest -q --numprocesses auto --maxprocesses 4

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks $(SECTIONS)

# From scratch each time, so that the gallery and the API page follow the code.
docs: $(DOCS_READY)
	$(BIN)/pyomo-pmp compile --quiet
	rm -rf build/docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/sphinx-build -M html docs build/docs --fail-on-warning --quiet
	$(BIN)/python docs/_site/check_links.py build/docs/html
	@echo "Open build/docs/html/index.html"

$(DOCS_READY): $(READY)
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

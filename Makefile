PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow test-all coverage lint docs benchmark

demo: .venv/.installed
	$(BIN)/relearn demo

PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

test: .venv/.installed-test
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-test
	$(PYTEST) -m slow

test-all: .venv/.installed-test
	$(PYTEST)

coverage: .venv/.installed-test
	$(PYTEST) -m "not slow" --cov=relearn --cov-report=term:skip-covered

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

# make benchmark DATA=folder ARGS=--quick
benchmark: .venv/.installed-test
	$(BIN)/python -m benchmarks $(DATA) $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "relearn needs Python 3.11 or later. Try: make PYTHON=python3.11"; exit 2; }
	$(PYTHON) -m venv .venv

# Where Python may not write bytecode, each run would otherwise compile the package again.
.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	$(BIN)/python -m compileall -q relearn
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	$(BIN)/python -m compileall -q relearn
	@touch $@

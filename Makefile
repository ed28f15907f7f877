PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow test-all test-lowest coverage lint docs benchmark

demo: .venv/.installed
	$(BIN)/relearn demo

WORKERS = -n auto --maxprocesses 4 --dist loadgroup
PYTEST = $(BIN)/pytest -q $(WORKERS)

test: .venv/.installed-test
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-test
	$(PYTEST) -m slow

test-all: .venv/.installed-test
	$(PYTEST)

# make test-lowest LOWEST_TESTS= runs the slow tests too.
LOWEST = .venv/lowest
LOWEST_TESTS = -m "not slow"

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q $(WORKERS) $(LOWEST_TESTS)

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

# Each "name[extra]>=1.2" of pyproject.toml becomes the constraint name==1.2.
$(LOWEST)/.installed: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | \
		sed -E 's/"//; s/\[.*\]//; s/>=/==/' > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q -c $(LOWEST)/constraints.txt -e '.[test,postgres,spark]'
	@touch $@

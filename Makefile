PYTHON ?= python3
VENV ?= .venv
PROFILE ?= quick
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint benchmark docs tutorials

demo: $(VENV)/with-all
	$(BIN)/knockon demo --out demo

# Many tests start Python afresh. Where bytecode is switched off, as in many containers, each would compile every library.
test: $(VENV)/with-dev
	KNOCKON_TEST_PROFILE=$(PROFILE) PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# Each run-time dependency at its lower bound, with everything else at its newest.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	sed -n '/^dependencies/,/^all /p' pyproject.toml | grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/(\[.*\])?>=/==/' > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/pip install --quiet --no-compile --constraint $(VENV)-lowest/lowest.txt --editable ".[dev]"
	touch $(VENV)-lowest/with-dev
	$(MAKE) test VENV=$(VENV)-lowest

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/with-dev
	$(BIN)/python -m benchmarks

# A warning, as for a broken link, fails the build. A fresh one, since Sphinx checks only the pages that have changed.
docs: $(VENV)/with-dev
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site/html --doctree-dir site/build

tutorials: $(VENV)/with-dev
	$(BIN)/python -m tests.tutorials

$(VENV)/with-all $(VENV)/with-dev: $(VENV)/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@

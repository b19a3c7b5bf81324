PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# What the tests install. `make test EXTRAS=dev VENV=.venv-plain` runs them without Numba.
EXTRAS ?= dev,fast
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-compiled test-oldest test-newest test-versions lint bench guarantee papers install-check

demo: $(VENV)/installed
	$(BIN)/python examples/schur_complement.py

test: $(VENV)/installed-dev
	$(PYTEST)

test-compiled: $(VENV)/installed-dev
	$(PYTEST) --compiled tests/hierarchical tests/catalogue/test_kernel*.py tests/test_threads.py

test-versions: test-oldest test-newest

test-oldest:
	mkdir -p .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	PIP_CONSTRAINT=$(CURDIR)/.venv-oldest/constraints.txt $(MAKE) test VENV=.venv-oldest

test-newest:
	$(MAKE) test PYTHON="$$(bash .ci/newest-python)" VENV=.venv-newest EXTRAS=dev

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/private-names.py

guarantee: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks guarantee guarantee_h2 systems fits spectra trace_survey logdet_survey eigen_copies

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(CASES)

papers: $(VENV)/installed
	$(BIN)/python -m experiments $(NAMES)

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

$(VENV)/installed-bench: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@

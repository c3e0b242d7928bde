PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadgroup

.PHONY: demo test test-slow test-kernel test-lowest lint bench studies picture

demo: .venv/.installed
	$(BIN)/gcr fit specs/prenatal.yaml --format table

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

# Another OpenBLAS kernel rounds differently, which shows a law that holds only by luck. Only x86-64 has this one.
test-kernel: .venv/.installed-dev
ifneq ($(filter x86_64 amd64,$(shell uname -m)),)
	OPENBLAS_CORETYPE=Sandybridge $(PYTEST) -m "not slow" tests/laws
endif

test-lowest: $(LOWEST)/.installed
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n auto --dist loadgroup -m "not slow" \
		tests/tables tests/spec tests/fitting/test_formula_habits.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.run $(ONLY)

studies: .venv/.installed-dev
	$(BIN)/python -m studies.run $(ONLY)

picture: .venv/.installed-dev
	scratch=$$(mktemp -d) && \
	$(BIN)/gcr report specs/toenail.yaml --set "correlation=~ 1 + log(lag(time))" -o $$scratch/report.html --plots $$scratch && \
	cp $$scratch/correlation.png docs/correlation.png && rm -r $$scratch

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# The lowest versions that pyproject.toml allows.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable ".[report,cluster,excel]" jsonschema pytest pytest-xdist
	touch $@

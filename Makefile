PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadgroup

.PHONY: demo test test-slow lint bench studies picture

demo: .venv/.installed
	$(BIN)/gcr fit specs/prenatal.yaml --format table

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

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

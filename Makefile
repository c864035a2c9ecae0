PYTHON ?= python3
VENV ?= .venv
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.15
BIN = $(VENV)/bin
unexport PYTHONDONTWRITEBYTECODE  # The tests start many interpreters.
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal
GENERATED = oscillator langevin rotating_langevin sheared_field

.PHONY: demo test test-bounds test-versions test-oldest test-newest lint docs refresh figures bench

demo: $(VENV)/.with-plot
	$(BIN)/python examples/oscillator.py

test: $(VENV)/.with-dev
	$(BIN)/python $(PYTEST)

test-bounds:
	NUMBA_BOUNDSCHECK=1 $(MAKE) test

test-versions: test-oldest test-newest

test-oldest: $(VENV)/.with-dev
	$(BIN)/uv venv --quiet --clear --seed --python $(OLDEST_PYTHON) .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct \
		--requirements pyproject.toml --extra dask --extra plot --extra xarray
	$(BIN)/uv pip install --quiet --python .venv-oldest --editable ".[test]"
	.venv-oldest/bin/python $(PYTEST)

test-newest: $(VENV)/.with-dev
	$(BIN)/uv venv --quiet --clear --seed --python $(NEWEST_PYTHON) .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --editable ".[test]"
	.venv-newest/bin/python $(PYTEST)

docs: $(VENV)/.with-dev
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

refresh: $(VENV)/.with-plot
	for name in $(GENERATED); do \
		$(BIN)/magnusgen generate examples/$$name.py -o generated/$$name.py || exit 1; \
	done

figures: $(VENV)/.with-plot
	$(BIN)/python docs/redraw.py

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/run.py

$(VENV)/.with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
GENERATED = oscillator langevin rotating_langevin sheared_field

.PHONY: demo test test-bounds lint refresh figures bench

demo: $(VENV)/.with-plot
	$(BIN)/python examples/oscillator.py

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-bounds:
	NUMBA_BOUNDSCHECK=1 $(MAKE) test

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

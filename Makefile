PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --disable-pip-version-check

.PHONY: demo test test-all lint docs examples capabilities benchmark

demo: $(VENV)/ready
	$(BIN)/python examples/demo.py

test: $(VENV)/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-all: $(VENV)/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/ready
	$(BIN)/mkdocs build --strict

examples: $(VENV)/ready
	$(BIN)/python examples/run_all.py

capabilities: $(VENV)/ready
	$(BIN)/python benchmarks/capabilities.py

benchmark: $(VENV)/ready
	$(BIN)/python benchmarks/cold_start.py
	$(BIN)/python benchmarks/later_calls.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/floors.py
	$(BIN)/python benchmarks/cmp.py
	$(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/local_maxima.py
	$(BIN)/python benchmarks/few_clusters.py
	$(BIN)/python benchmarks/local.py
	$(BIN)/python benchmarks/additive.py
	$(BIN)/python benchmarks/mixed.py
	$(BIN)/python benchmarks/crossed.py
	$(BIN)/python benchmarks/fields.py
	$(BIN)/python benchmarks/structures.py
	$(BIN)/python benchmarks/bayes.py
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/many.py
	$(BIN)/python benchmarks/big.py

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q zijax
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --disable-pip-version-check

.PHONY: demo test test-all gpu-compiler lint docs examples capabilities benchmark

demo: $(VENV)/ready
	$(BIN)/python examples/demo.py

test: $(VENV)/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-all: $(VENV)/ready gpu-compiler
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

# XLA's GPU compiler needs no GPU. Its 570 MB stay in a folder that only its own tests import from,
# and those are skipped where it cannot be installed.
gpu-compiler: $(VENV)/ready
	-version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(VENV)/gpu-compiler/jax_cuda12_plugin-$$version.dist-info || \
	$(INSTALL) --quiet --upgrade --no-deps --target $(VENV)/gpu-compiler \
	    jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12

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

benchmark: $(VENV)/ready gpu-compiler
	$(INSTALL) --quiet glum pyfixest
	$(BIN)/python benchmarks/cold_start.py
	$(BIN)/python benchmarks/later_calls.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/floors.py
	$(BIN)/python benchmarks/cmp.py
	$(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/local_maxima.py
	$(BIN)/python benchmarks/few_clusters.py
	$(BIN)/python benchmarks/absorbed.py
	$(BIN)/python benchmarks/sparse_designs.py
	$(BIN)/python benchmarks/paths.py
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
	$(BIN)/python benchmarks/big_results.py
	$(BIN)/python benchmarks/gpu_costs.py

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q zijax
	touch $@

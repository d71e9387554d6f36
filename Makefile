PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
KERNEL := $(shell find admix/kernels -name '*.cpp' -o -name '*.h' -o -name '*.hpp')
PANDAS_TESTS ?= tests/data tests/estimators

.PHONY: demo test test-slow test-pandas lint docs notebooks clean

demo: $(VENV)/.installed
	$(BIN)/python -m admix.data.demo runs/wine.csv
	$(BIN)/admix cluster runs/wine.csv --label cultivar --out runs/demo --overwrite

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -m slow

# Each major version goes in a folder of its own, which shadows the environment's.
test-pandas: test-pandas-2 test-pandas-3

test-pandas-%: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target build/pandas$* "pandas==$*.*" pytz tzdata
	OMP_NUM_THREADS=1 PYTHONPATH=$(CURDIR)/build/pandas$* $(BIN)/python -m pytest -q $(PANDAS_TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

notebooks: $(VENV)/.installed-dev
	$(BIN)/python tools/run_notebooks.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build dist *.egg-info

PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: setup run test test-slow test-lowest lint docs

setup: .venv/.ready

.venv/.ready: pyproject.toml setup.py constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

run: setup
	$(BIN)/python train.py --config configs/double_integrator.yaml

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

# Every lower bound in pyproject.toml is taken as the version to install. torch stays as it is in `setup`.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[^" ]+>=[0-9][^" ]*"' pyproject.toml | sed -E '/^"torch>/d; s/"|\[.*\]//g; s/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet torch==2.13.0
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[dev]"
	.venv-lowest/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow"

docs: setup
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

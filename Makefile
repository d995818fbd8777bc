PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint bench notebooks test-browser constraints

demo: .venv/.runtime
	$(BIN)/mnemo demo

test: lint
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

# Needs chromium on PATH, or its path in CHROMIUM.
test-browser: .venv/.dev
	$(BIN)/pytest -q -m browser

notebooks: .venv/.notebooks
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks

# Pins whatever .venv holds now.
constraints: .venv/.dev
	$(BIN)/python -m pip list --format freeze --exclude mnemo-agents --exclude pip \
		--exclude setuptools > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv"
	$(INSTALL) -e .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with the test tools"
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/.runtime

.venv/.notebooks: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with JupyterLab"
	$(INSTALL) -e '.[notebooks]'
	@touch $@

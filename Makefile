PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt
FLOOR_TESTS := tests/calls tests/cli tests/gate tests/pilot tests/replay tests/store tests/temporal \
	tests/service tests/people tests/rules/test_checks.py -k "not schemathesis and not framework" \
	tests/hosts/test_proxy.py tests/hosts/test_calls.py tests/hosts/test_interrupts.py \
	tests/hosts/test_private.py tests/hosts/test_reruns.py tests/hosts/test_outcomes.py
SLOW_TESTS := tests/benchmarks tests/test_install.py tests/test_notebooks.py
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

# Container images often set this. Each process that a test starts would then compile LangChain anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test suite test-floors servers lint bench notebooks test-slow test-browser \
	test-server test-live test-deploy constraints

demo: .venv/.runtime
	$(BIN)/mnemo demo

test: .venv/.dev
	$(MAKE) -j 2 lint suite

suite: servers
	$(BIN)/pytest -q $(PARALLEL) $(addprefix --ignore ,$(SLOW_TESTS))

# The benchmarks at a small size, the wheel and the notebooks.
test-slow: servers
	$(BIN)/pytest -q $(PARALLEL) $(SLOW_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# PostgreSQL, PgBouncer and Temporal: those on PATH, or else from apt, conda-forge or Homebrew.
servers: .venv/.dev
	$(BIN)/python -m benchmarks.servers

# The lowest version of each dependency that pyproject.toml admits, on $(PYTHON).
test-floors: servers
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) .venv/floors
	$(BIN)/uv pip install --quiet --python .venv/floors --resolution lowest-direct -e '.[floors]'
	PATH="$(CURDIR)/.venv/servers/bin:$$PATH" .venv/floors/bin/pytest -q -n 2 $(FLOOR_TESTS)

bench: servers
	$(BIN)/python -m benchmarks $(ONLY)

# Uses the browser that CHROMIUM names, or the one on PATH, or else installs Debian's.
test-browser: servers
	$(BIN)/pytest -q -m browser

# LangGraph Server needs older releases of some libraries, so it has an environment of its own.
test-server: .venv/.server
	$(BIN)/pytest -q -m server tests/people/test_on_server.py

# Installs Ollama, and downloads a model of 270 MB.
test-live: .venv/.dev
	$(BIN)/pytest -q -m live tests/live

# Installs etcd, kube-apiserver, kubectl, helm and argo.
test-deploy: servers
	$(BIN)/pytest -q -m deploy tests/deploy tests/engines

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

.venv/.server: pyproject.toml constraints-server.txt | .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/server
	$(BIN)/uv pip install --quiet --python .venv/server -c constraints-server.txt -e . \
		'langgraph-cli[inmem]'
	@touch $@

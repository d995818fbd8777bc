PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt
FLOOR_TESTS := tests/calls tests/cli tests/gate tests/pilot tests/replay tests/store tests/temporal \
	tests/service tests/people tests/rules/test_checks.py -k "not schemathesis and not framework" \
	tests/hosts/test_proxy.py tests/hosts/test_calls.py tests/hosts/test_interrupts.py \
	tests/hosts/test_private.py tests/hosts/test_reruns.py tests/hosts/test_outcomes.py \
	--ignore tests/people/test_on_server.py
SLOW_TESTS := tests/benchmarks tests/test_install.py tests/test_notebooks.py tests/temporal \
	tests/forgetting/test_against_a_copy.py tests/gate/test_concurrency.py \
	tests/gate/test_view_agreement.py tests/graphs/test_airline.py tests/hosts/test_proxy_pauses.py \
	tests/hosts/test_proxy_relay.py tests/rules/test_counts.py tests/service/test_service.py \
	tests/store/test_network.py tests/store/test_serial.py
MAKERS := $(foreach name,everything filesystem memory,@modelcontextprotocol/server-$(name)@2026.8.31)
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

# Container images often set this. Each process that a test starts would then compile LangChain anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test suite test-floors servers lint bench notebooks test-slow test-browser \
	docs test-docs test-server test-mcp2 test-makers test-live test-deploy constraints

demo: .venv/.runtime
	$(BIN)/mnemo demo

test: .venv/.dev
	$(MAKE) -j 2 lint suite

suite: servers
	$(BIN)/pytest -q $(PARALLEL) $(addprefix --ignore ,$(SLOW_TESTS) tests/docs)

# Races between processes, further servers, recorded traffic, the benchmarks at a small size, the
# wheel and the notebooks.
test-slow: servers
	$(BIN)/pytest -q $(PARALLEL) $(SLOW_TESTS)

# The manual, as a site in site/. A broken link or a warning fails the build.
docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html"

# The manual's examples, the docstrings, and the site in a browser.
test-docs: docs servers
	$(BIN)/mypy docs/site
	$(BIN)/pytest -q $(PARALLEL) tests/docs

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
	$(BIN)/pytest -q -m server tests/people/test_on_server.py tests/docs/test_deployments.py

# The adapters in .venv need the MCP SDK's first major version, so its second has an environment of
# its own. The other framework's agent is not installed there.
test-mcp2: .venv/.mcp2
	.venv/mcp2/bin/pytest -q -n 2 tests/hosts/test_proxy*.py tests/mcp2 -k "not another_framework"

# Installs MCP's reference servers from npm and PyPI. It needs Node.js and git.
test-makers: .venv/.makers
	.venv/mcp2/bin/pytest -q -n 2 -m makers tests/mcp2/test_makers.py

# Installs Ollama, and downloads a model of 270 MB.
test-live: .venv/.dev
	$(BIN)/pytest -q -m live tests/live

# Installs etcd, kube-apiserver, kubectl, helm and argo.
test-deploy: servers
	$(BIN)/pytest -q -m deploy tests/deploy tests/engines

notebooks: .venv/.notebooks
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks

# Pins whatever .venv holds now.
constraints: .venv/.dev .venv/.docs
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

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with MkDocs"
	$(INSTALL) -e '.[docs]'
	@touch $@

.venv/.notebooks: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with JupyterLab"
	$(INSTALL) -e '.[notebooks]'
	@touch $@

.venv/.server: pyproject.toml constraints-server.txt | .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/server
	$(BIN)/uv pip install --quiet --python .venv/server -c constraints-server.txt -e . \
		'langgraph-cli[inmem]'
	@touch $@

.venv/.mcp2: pyproject.toml constraints-mcp2.txt | .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/mcp2
	$(BIN)/uv pip install --quiet --python .venv/mcp2 -c constraints-mcp2.txt -e '.[mcp,postgres]' \
		'langchain[mcp]' 'fastmcp[tasks]' hypothesis langgraph-checkpoint-sqlite psutil pytest \
		pytest-xdist
	@touch $@

.venv/.makers: .venv/.mcp2
	npm install --silent --ignore-scripts --prefix .venv/makers $(MAKERS)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/makers/git
	$(BIN)/uv pip install --quiet --python .venv/makers/git -c constraints-mcp2.txt \
		mcp-server-git==2026.10.19
	@touch $@

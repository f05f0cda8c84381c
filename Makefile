PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo quick test test-newest test-oldest lint peers

demo: .venv/.has-plot
	$(BIN)/torchsep demo

quick: .venv/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: .venv/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal

# The file tests and the demo, at each end of the supported versions. These need micromamba.
.venv-newest/.has-all: VERSION = 3.15
.venv-oldest/.has-all: VERSION = 3.11
.venv-oldest/.has-all: RESOLUTION = --resolution lowest-direct

test-newest test-oldest: test-%: .venv-%/.has-all
	.venv-$*/bin/pytest tests/io
	rm -rf .venv-$*/demo
	.venv-$*/bin/python -m torchsep demo -o .venv-$*/demo

.venv-%/.has-all: pyproject.toml
	micromamba create -q -y -p ./$(@D) -c conda-forge python=$(VERSION) uv
	$(@D)/bin/uv pip install -p $(@D) $(RESOLUTION) -r pyproject.toml --extra plot
	$(@D)/bin/uv pip install -p $(@D) -r pyproject.toml --extra file-tests
	touch $@

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

peers: .venv/.has-peers
	$(BIN)/pip install --no-deps nemo-toolkit==3.0.0

.venv/.has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[$*]"
	touch $@

PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint peers

demo: .venv/.has-plot
	$(BIN)/torchsep demo

test: .venv/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal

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

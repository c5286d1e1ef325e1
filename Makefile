PYTHON ?= python3
BIN := .venv/bin
DEMO := outputs/demo

# Importing torch takes many seconds without bytecode, and the tests start many interpreters.
export PYTHONPYCACHEPREFIX := $(CURDIR)/.venv/bytecode
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick lint docs bench

run: .venv/installed
	$(BIN)/unrolled train preset=quick output=$(DEMO)/train
	$(BIN)/unrolled evaluate model=$(DEMO)/train instances=64 output=$(DEMO)/evaluate
	$(BIN)/unrolled export format=c model=$(DEMO)/train output=$(DEMO)/fast
	$(BIN)/python -c "import unrolled as u; u.save_problem('$(DEMO)/problem.npz', u.Problem(u.random_channels(1000)))"
	$(BIN)/unrolled solve model=$(DEMO)/fast input=$(DEMO)/problem.npz output=$(DEMO)/design.npz

test: lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal

# The system model, the files, the module, and C against torch step by step.
quick: lint
	$(BIN)/pytest -q -n 2 --dist worksteal tests/system tests/files tests/channels tests/test_imports.py \
		tests/network/test_module.py tests/export/test_c_stages.py

# The API reference. A missing or broken entry fails the build.
docs: .venv/installed
	$(BIN)/python docs/api.py build/api

# The tables of the README and the docs. For some of them only, name their parts: make bench PARTS="cases rivals".
bench: .venv/installed
	$(BIN)/python -m benchmarks $(PARTS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'unrolled needs Python 3.11 or newer; set PYTHON')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[test]"
	touch $@

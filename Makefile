PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test thorough lint reproduce bench notebooks examples
.PRECIOUS: $(VENV)/.installed-%

demo: $(VENV)/.installed
	$(BIN)/python -m bayesnp.demo output

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

thorough: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m thorough -n 2 --dist loadfile

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p bayesnp
	$(BIN)/lint-imports

reproduce: $(VENV)/.installed-test $(VENV)/.installed-reproduce
	$(BIN)/python -m pytest -m slow -s

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py

examples: $(VENV)/.installed-test $(VENV)/.installed-notebooks
	$(BIN)/python -m pytest -m examples -n 2

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "bayesnp needs Python 3.11 or later. Name one with PYTHON=python3.12.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

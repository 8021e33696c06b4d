PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(wildcard kernels/forest/native/*.h kernels/forest/native/*.cc)
BUILD := pyproject.toml hatch_build.py kernels/forest/native/build.py $(NATIVE)

.PHONY: demo test thorough sanitize gpu-compile cuda-compiler lint docs reproduce coverage bench notebooks examples
.PRECIOUS: $(VENV)/.installed-%

demo: $(VENV)/.installed
	$(BIN)/python -m bayesnp.cli.demo output

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 --dist loadgroup

thorough: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m "thorough and not slow" -n 2 --dist loadgroup

sanitize: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m sanitized -n 2

gpu-compile: $(VENV)/.installed-test cuda-compiler
	PYTHONPATH=$(VENV)/cuda JAX_PLATFORMS=cpu XLA_FLAGS= $(BIN)/python -m pytest -q -m gpu tests/gpu

# In a folder of its own, since JAX would look for a GPU in every process that could import it.
cuda-compiler: $(VENV)/.installed-test
	@version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	if [ ! -e $(VENV)/cuda/for-$$version ]; then \
		rm -rf $(VENV)/cuda && \
		$(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/cuda \
			jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12 && \
		touch $(VENV)/cuda/for-$$version; \
	fi

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/mypy -p bayesnp
	$(BIN)/lint-imports

# A warning fails the build: a broken link, or a public docstring that numpydoc faults.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

reproduce: $(VENV)/.installed-test $(VENV)/.installed-reproduce
	$(BIN)/python -m pytest -m slow -s
	$(BIN)/python -m pytest --as-on-gpu -m thorough tests/kernels/test_tree_moves.py -k "not variants"

# `make coverage MODELS="bart count-bart"` runs those estimators alone.
coverage: $(VENV)/.installed-test
	$(BIN)/python -m tests.coverage.run $(MODELS)

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py
	MPLBACKEND=agg $(BIN)/python docs/run_examples.py

examples: $(VENV)/.installed-test $(VENV)/.installed-notebooks
	$(BIN)/python -m pytest -m examples -n 2

bench: $(VENV)/.installed-bench cuda-compiler
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "bayesnp needs Python 3.11 or later. Name one with PYTHON=python3.12.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

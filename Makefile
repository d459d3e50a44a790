PYTHON ?= python3
BIN := .venv/bin
# Tests start hundreds of processes, and each would parse the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-strict lint benchmark image-test

demo: .venv/.test
	$(BIN)/gridsniff demo $(ARGS)

# More workers than cores, since many tests wait for a real service.
test: .venv/.test
	$(BIN)/pytest --numprocesses $$(($$(nproc) + 2)) --maxprocesses 4 --dist loadgroup $(ARGS)

test-strict: .venv/.test
	test -d build/oldest || $(BIN)/pip install --quiet --no-warn-conflicts --target build/oldest 'numba==0.61.0'
	PYTHONPATH=build/oldest NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/oldest/cache \
		$(BIN)/pytest --numprocesses 2 tests/dsp $(ARGS)

benchmark: .venv/.test
	$(BIN)/pip install --quiet --editable '.[peers]'
	$(BIN)/python -m tests.benchmarks.$(NAME) $(ARGS)

image-test: .venv/.test
	tests/deploy/image.sh

lint: .venv/.lint
	$(BIN)/ruff check --output-format concise .
	$(BIN)/ruff format --check .
	mkdir -p build/view/gridsniff
	for layer in dsp hw daemon; do ln -sfn ../../../$$layer build/view/gridsniff/$$layer; done
	cd build/view && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p gridsniff
	cd build/view && ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml
	$(BIN)/python .ci/check_purity.py

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridsniff needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

.venv/.lint: .venv/.test
	$(BIN)/pip install --quiet --editable '.[lint]'
	touch $@

PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-lowest lint install-check docs data gallery

demo: .venv/has-package
	$(BIN)/smre demo -o demo

# Each test process gets one thread, since there is one process per core.
PYTEST = SMRE_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -rs -n auto --maxprocesses 8 --dist worksteal

test: lint
	$(PYTEST) -m "not slow"

test-slow: .venv/has-tools
	$(PYTEST) -m slow

# The quick tests, or those in TESTS, on the lowest versions that pyproject.toml allows. Only what
# users install is held down, and the test tools are the newest that go with it.
test-lowest: BIN := $(BIN:.venv/%=build/lowest/%)
# Two versions of Numba would overwrite each other's compiled loops.
test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/build/lowest/loops
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct --no-deps \
		--extra cluster --extra curvelets --extra formats pyproject.toml -o build/lowest/floors.txt
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c build/lowest/floors.txt -e ".[test]"
	$(PYTEST) -m "not slow" $(TESTS)

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check: .venv/has-tools
	$(BIN)/python -m tests.installed

# Any warning, such as of a link that leads nowhere, is an error.
docs: .venv/has-tools
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs . build/site

data: .venv/has-package
	$(BIN)/smre demo -o build/demo --overwrite
	cp build/demo/raw.tif build/demo/psf.tif data/
	cp build/demo/comparison.png docs/

gallery: .venv/has-package
	$(BIN)/python docs/gallery.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | .venv/pyvenv.cfg
	@echo "Installing smre-gpu into .venv"
	$(INSTALL) -e .
	touch $@

.venv/has-tools: pyproject.toml | .venv/pyvenv.cfg
	@echo "Installing smre-gpu and its test tools into .venv"
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/has-package

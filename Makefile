# Every target sets up what it needs, in a virtual environment of its own.
# ARGS goes to pytest: make bench ARGS="-k national"

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --no-input

# The folder itself is listed so that removing a kernel also rebuilds.
BUILD_INPUTS := pyproject.toml setup.py _core $(wildcard _core/*)
PACKAGE_SOURCES := $(shell find fishpower -name '*.py' -o -name '*.html' -o -name '*.css')
CHECKED := build/bounds-checked

PRINT_EXTRA := import sys, tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*project["optional-dependencies"][sys.argv[1]], sep="\n")
PYTEST_ON_CHECKED_BUILD := import os, sys, pytest, fishpower._core as core; \
	found = list(core.__path__)[0]; \
	assert found.startswith(os.environ["PYTHONPATH"]), f"not the checked build: {found}"; \
	sys.exit(pytest.main())

.PHONY: demo test lint bench test-checked clean

demo: $(VENV)/built
	$(BIN)/fishpower demo --out demo-output

test: $(VENV)/built $(VENV)/extra-test
	$(BIN)/python -m pytest $(ARGS)

# cython-lint looks for pycodestyle on the PATH.
lint: $(VENV)/built $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint _core
	$(BIN)/mypy

bench: $(VENV)/built $(VENV)/extra-bench
	$(BIN)/python -m pytest -c benches/pytest.ini $(ARGS) $(if $(filter benches%,$(ARGS)),,benches)

# The package is imported before pytest can put the work tree on the path, and the two
# variables make the processes that tests start find the same copy.
test-checked: $(CHECKED)/built $(VENV)/extra-test
	PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/$(CHECKED)/site" \
	$(BIN)/python -c '$(PYTEST_ON_CHECKED_BUILD)' -m kernels $(ARGS)

clean:
	rm -rf $(VENV) build dist demo-output *.egg-info .benchmarks .hypothesis .*_cache benches/.*_cache
	find fishpower -name '*.so' -delete
	find fishpower tests benches -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/built: $(BUILD_INPUTS) $(VENV)/created
	$(PIP) install --quiet --editable .
	touch $@

# Installing ".[extra]" would compile the kernels again for each extra.
$(VENV)/extra-%: pyproject.toml | $(VENV)/built
	$(BIN)/python -c '$(PRINT_EXTRA)' $* > $@.txt
	$(PIP) install --quiet --requirement $@.txt
	touch $@

# Built from a copy, so that no checked object file can find its way into an ordinary build.
$(CHECKED)/built: $(BUILD_INPUTS) $(PACKAGE_SOURCES) | $(VENV)/built
	rm -rf $(CHECKED)
	mkdir -p $(CHECKED)/source
	cp -R pyproject.toml setup.py MANIFEST.in README.md _core fishpower $(CHECKED)/source
	find $(CHECKED)/source -name '*.so' -delete
	FISHPOWER_BOUNDSCHECK=1 $(PIP) install --quiet --no-deps --target $(CHECKED)/site ./$(CHECKED)/source
	touch $@

# Every target sets up what it needs, in a virtual environment of its own.
# ARGS goes to pytest: make bench ARGS="-k national"

PYTHON ?= python3
PYTHONS ?= python3.11 python3.13
VENV ?= .venv
WORKERS ?= --numprocesses auto --maxprocesses 4 --dist loadfile
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --no-input
# Compiling every module of scipy ahead, and again for each build's own tools, costs more than installing it.
# So modules are compiled when first imported, and that must be kept.
export PIP_COMPILE ?= 0
unexport PYTHONDONTWRITEBYTECODE

# The folders themselves are listed so that removing a kernel also rebuilds.
BUILD_INPUTS := pyproject.toml setup.py _core $(wildcard _core/* _core/*/*)
PACKAGE_SOURCES := $(shell find fishpower -name '*.py' -o -name '*.pyi')

PRINT_EXTRA := import sys, tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*project["optional-dependencies"][sys.argv[1]], sep="\n")
PRINT_OLDEST := import tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(line.replace(">=", "==") for line in project["dependencies"]), sep="\n")

# Runs a pip command, shows a line for each step of it, and keeps the rest in a log.
narrated = $(BIN)/python .ci/narrate.py $@.log $(1)

.PHONY: demo figures docs test test-slow lint bench test-checked test-asan test-portable test-oldest test-install fuzz clean

demo: $(VENV)/built $(VENV)/extra-plot
	@echo "==> Simulating a fleet, fitting it and writing demo-output/ (some seconds)"
	@$(BIN)/fishpower demo --out demo-output

figures: $(VENV)/built $(VENV)/extra-plot
	$(BIN)/python docs/figures/redraw.py

docs: $(VENV)/built $(VENV)/extra-docs
	rm -rf build/site
	$(BIN)/python docs/site/build.py build/site

test: $(VENV)/built $(VENV)/extra-test
	$(BIN)/python -m pytest $(WORKERS) $(ARGS)

test-slow: $(VENV)/built $(VENV)/extra-test
	$(BIN)/python -m pytest -m slow $(WORKERS) $(ARGS)

# cython-lint looks for pycodestyle on the PATH.
lint: $(VENV)/built $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint _core
	$(BIN)/mypy
	$(BIN)/python .ci/check_style.py

bench: $(VENV)/built $(VENV)/extra-bench
	$(BIN)/python -m pytest -c benches/pytest.ini $(ARGS) $(if $(filter benches%,$(ARGS)),,benches)

# As a plugin, the package is imported in every worker before pytest can put the work tree on the path.
# The variables make the processes that tests start find the same copy, and tests/conftest.py check it.
ON_COPY = PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/$(<D)/site" FISHPOWER_COPY="$(CURDIR)/$(<D)/site"
PYTEST_ON_COPY := -m pytest -p fishpower

test-checked: build/copy-checked/built $(VENV)/extra-test
	$(ON_COPY) $(BIN)/python $(PYTEST_ON_COPY) -m kernels $(WORKERS) $(ARGS)

# Linux and gcc. Python is not instrumented, so the runtime is preloaded and its leak reports are off.
test-asan: build/copy-asan/built $(VENV)/extra-test
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc \
	$(ON_COPY) $(BIN)/python $(PYTEST_ON_COPY) -m kernels --capture=sys $(WORKERS) $(ARGS)

# What a Mac or an ARM machine builds: clang, no OpenMP, no SSE2, and chars without a sign.
test-portable: build/copy-portable/built $(VENV)/extra-test
	$(ON_COPY) $(BIN)/python $(PYTEST_ON_COPY) -m kernels $(WORKERS) $(ARGS)
	$(BIN)/python .ci/same_index.py $(<D)/site

# The oldest release of each dependency that the metadata allows, on kernels built without OpenMP.
test-oldest: build/copy-serial/built build/oldest/created
	$(ON_COPY) build/oldest/bin/python $(PYTEST_ON_COPY) $(WORKERS) $(ARGS)

# Compiles the kernels once for each kind and each Python.
test-install:
	for python in $(PYTHONS); do PYTHON=$$python .ci/install wheel sdist git || exit; done

fuzz: $(VENV)/built $(VENV)/extra-test
	$(BIN)/python -m pytest -m fuzz --fuzz-rounds 3000 $(ARGS)

clean:
	rm -rf $(VENV) build dist demo-output *.egg-info .benchmarks .hypothesis .*_cache benches/.*_cache
	find fishpower -name '*.so' -delete
	find fishpower tests benches -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: set PYTHON")'
	@echo "==> Making a virtual environment in $(VENV)"
	@$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/built: $(BUILD_INPUTS) $(VENV)/created
	@echo "==> Installing the dependencies and compiling the kernels (a few minutes, the first time)"
	@$(call narrated,$(PIP) install --verbose --editable .)
	@touch $@

# Installing ".[extra]" would compile the kernels again for each extra.
$(VENV)/extra-%: pyproject.toml | $(VENV)/built
	@$(BIN)/python -c '$(PRINT_EXTRA)' $* > $@.txt
	@echo "==> Installing the extra '$*':" $$(cat $@.txt)
	@$(call narrated,$(PIP) install --requirement $@.txt)
	@touch $@

build/oldest/created: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -c '$(PRINT_OLDEST)' > $@.txt
	$(@D)/bin/python -c '$(PRINT_EXTRA)' test >> $@.txt
	$(@D)/bin/pip install --quiet --requirement $@.txt
	touch $@

SETTINGS_checked := FISHPOWER_BOUNDSCHECK=1
SETTINGS_serial := FISHPOWER_OPENMP=0
SETTINGS_portable := CC=clang LDSHARED="clang -shared" FISHPOWER_OPENMP=0 CFLAGS="-funsigned-char -DFP_NO_SSE2"
SETTINGS_asan := CFLAGS="-fsanitize=address -fno-omit-frame-pointer" LDFLAGS=-fsanitize=address

# Built from a copy, so that no object file of these can find its way into an ordinary build.
build/copy-%/built: $(BUILD_INPUTS) $(PACKAGE_SOURCES) | $(VENV)/created
	rm -rf $(@D)
	mkdir -p $(@D)/source
	cp -R pyproject.toml setup.py MANIFEST.in README.md _core fishpower $(@D)/source
	find $(@D)/source -name '*.so' -delete
	@echo "==> Compiling the kernels again, for the build '$*' (a few minutes)"
	@$(SETTINGS_$*) $(call narrated,$(PIP) install --verbose --no-deps --target $(@D)/site ./$(@D)/source)
	touch $@

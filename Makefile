# Each target sets up what it needs in .venv; only Python 3.11 or later must be installed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := designer codegen templates firmware_sim frontend
PARALLEL := -n auto --dist worksteal

# Many tests start Python afresh, which would otherwise compile the package each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-system test-bare test-minimum lint benchmark

# The tool itself says whether there is a compiler that works.
demo: $(VENV)/.has-core
	@$(BIN)/python -c "from superstable.firmware_sim.host.compiler import host_compiler as f; f()" \
		2>/dev/null || $(BIN)/pip install --quiet -e ".[compiler]"
	$(BIN)/superstable build examples/motor.toml -o out/motor

test: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL) -m "not system and not slow" $(TESTS)

test-slow: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL) -m "slow and not system" $(TESTS)

test-system: $(VENV)/.has-test
	.ci/system-packages
	$(BIN)/pytest $(PARALLEL) -m system $(TESTS)

# As on a machine with no compiler or any other tool. The designer's tests run no program.
test-bare: $(VENV)/.has-test
	make=$$(command -v $(MAKE)) && PATH="$(abspath $(BIN))" CC= "$$make" demo test \
		TESTS="$(or $(TESTS),--ignore=tests/designer)"

# Between them, these use every library whose least version pyproject.toml declares.
SAMPLE := tests/frontend/spec $(addprefix tests/frontend/commands/test_,commands.py output.py \
	report.py sweep.py) $(addprefix tests/frontend/logs/test_,identify.py logs.py) \
	tests/designer/methods/test_published_tables.py \
	tests/firmware_sim/test_bootloader.py \
	tests/firmware_sim/test_targets.py::test_every_format_agrees_on_every_target

test-minimum: $(VENV)/minimum/.installed
	$(VENV)/minimum/bin/pytest $(PARALLEL) -m "not system and not slow" $(or $(TESTS),$(SAMPLE))

# mypy wants the package's folder to bear its name, so the checkout is linked as "superstable".
lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	links=$$(mktemp -d) && ln -s "$(CURDIR)" "$$links/superstable" && cd "$$links" \
		&& "$(abspath $(BIN))/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" $(PACKAGES:%=-p superstable.%); \
		status=$$?; rm -r "$$links"; exit $$status

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/pipeline.py
	$(BIN)/python benchmarks/shaped.py

# The shell writes the stamps, since touch may not be on PATH.
$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	@echo > $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/pip install --quiet -e ".[$*]"
	@echo > $@

# Without build isolation, the least setuptools builds the project too. It is then removed, or it
# would hide a library that imports pkg_resources without requiring it.
$(VENV)/minimum/.installed: pyproject.toml .ci/minimum.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/minimum.py > $(@D)/minimum.txt
	$(@D)/bin/pip install --quiet -r $(@D)/minimum.txt
	$(@D)/bin/pip install --quiet --no-build-isolation -c $(@D)/minimum.txt -e ".[test]"
	$(@D)/bin/pip uninstall --quiet --yes setuptools
	@echo > $@

# Each target sets up what it needs in .venv; only Python 3.11 or later must be installed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := designer codegen templates firmware_sim frontend

.PHONY: demo test lint benchmark

demo: $(VENV)/.has-core
	@command -v "$(firstword $(CC))" >/dev/null || command -v gcc >/dev/null \
		|| command -v clang >/dev/null || $(BIN)/pip install --quiet -e ".[compiler]"
	$(BIN)/superstable build examples/motor.toml -o out/motor

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto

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

$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@

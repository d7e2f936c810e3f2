# Needs Python 3.11 or later. Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
SITE ?= demo-site

# uv is several times faster; pip also knows a site's own index settings. Bytecode halves Prefect's start-up.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -c constraints.txt -e '$(1)' \
	|| $(BIN)/python -m pip install --quiet -c constraints.txt -e '$(1)'

.PHONY: install demo test lint bench docs pins

install: .venv/has-roadlake

demo: .venv/has-roadlake
	PATH="$(CURDIR)/$(BIN):$$PATH" roadlake demo --site "$(SITE)"
	@echo "These need roadlake on your PATH: source $(BIN)/activate"

test: .venv/has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

docs: .venv/has-roadlake
	$(BIN)/python -m docs.settings
	$(BIN)/python -m docs.dictionary

pins: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file constraints.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "roadlake needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/has-roadlake: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	$(BIN)/python -m compileall -q roadlake
	@touch $@

.venv/has-dev: .venv/has-roadlake
	$(call install,.[dev])
	@touch $@

.venv/has-bench: .venv/has-dev
	$(call install,.[bench])
	@touch $@

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-wheel check benchmark

demo: .venv/.installed
	$(BIN)/jaxplat demo

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4

# The wheel with the newest pandas, which lifelines keeps out of .venv: its demo, and the tests that read files.
test-wheel:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder"; \
	"$$folder/bin/pip" install --quiet --disable-pip-version-check ".[formats]" hypothesis pytest; \
	cp -r tests "$$folder"; cd "$$folder"; XDG_CACHE_HOME="$$folder" bin/jaxplat demo > /dev/null; \
	bin/python -m pytest -q --import-mode=importlib tests/io tests/trials/test_from_dates.py tests/trials/test_values.py

check: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxplat needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@ .venv/.installed

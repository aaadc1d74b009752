PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-wheel check benchmark

demo: .venv/.installed
	$(BIN)/jaxplat demo

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4

# The wheel as users get it: with the newest pandas, which lifelines keeps out of .venv, and XLA's own settings.
WHEEL_TESTS := tests/io tests/trials/test_from_dates.py tests/trials/test_values.py tests/core/test_logarithm.py \
	tests/simulation/test_simulate.py::test_a_replicate_analyzed_as_real_data_gives_the_same_numbers \
	tests/simulation/test_simulate.py::test_expected_agrees_with_simulation

test-wheel:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder"; \
	"$$folder/bin/pip" install --quiet --disable-pip-version-check ".[formats]" hypothesis pytest pytest-xdist; \
	cp -r tests "$$folder"; cd "$$folder"; XDG_CACHE_HOME="$$folder" bin/jaxplat demo > /dev/null; \
	XLA_FLAGS= bin/python -m pytest -q --import-mode=importlib $(WHEEL_TESTS)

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

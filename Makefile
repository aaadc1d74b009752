PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-docs test-wheel test-newest test-floors check site benchmark gpu-cost

demo: .venv/.installed
	$(BIN)/jaxplat demo --planning

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 tests --ignore tests/test_manual.py -m "not slow"

# Most of the table of estimands by tools, the releases' numbers, Monte Carlo checks, clusters and second processes.
test-slow: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 tests -m slow

test-docs: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 tests/test_manual.py jaxplat -m "not slow"

# The readers, the random streams, the stored formats and one simulation: what a library's release is likeliest to change.
SHORT_TESTS := tests/io tests/trials tests/base tests/simulation/test_stored_formats.py \
	tests/simulation/test_simulate.py::test_a_replicate_analyzed_as_real_data_gives_the_same_numbers \
	tests/simulation/test_simulate.py::test_expected_agrees_with_simulation \
	tests/faults/test_wrong_numbers.py::test_a_seed_gives_the_same_trial_on_every_release_of_jax \
	tests/design/test_design.py

# The wheel as users get it: with the newest pandas, which lifelines keeps out of .venv, and XLA's own settings.
test-wheel:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder"; \
	"$$folder/bin/pip" install --quiet --disable-pip-version-check ".[formats]" $(PINS) hypothesis pytest pytest-xdist; \
	cp -r tests "$$folder"; cd "$$folder"; XDG_CACHE_HOME="$$folder" bin/jaxplat demo > /dev/null; \
	bin/python -c 'import sys, jax; print("Python", sys.version.split()[0], "with jax", jax.__version__)'; \
	XLA_FLAGS= bin/python -m pytest -q --import-mode=importlib -o filterwarnings=error::FutureWarning:jaxplat $(SHORT_TESTS)

# The same with the newest Python, and so the newest JAX. It needs micromamba.
test-newest:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	micromamba create --yes --quiet --prefix "$$folder/python" --override-channels --channel conda-forge python pip; \
	$(MAKE) test-wheel PYTHON="$$folder/python/bin/python"

# The same with every dependency at the oldest version that pyproject.toml allows. Run it with Python 3.11.
test-floors:
	$(MAKE) test-wheel PINS="$$(sed -n '/^dependencies/,/^formats/p' pyproject.toml | grep -o '[a-z.-]*>=[0-9.]*' | tr '>\n' '= ')"

check: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It fails on a broken link or anchor. The pages' examples run in test-docs.
site: .venv/.installed-dev
	$(BIN)/mkdocs build

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks

# JAX's CUDA wheels take 4 GB, so they have an environment of their own. No GPU is needed.
gpu-cost: .venv/.installed-dev .venv-cuda/.installed
	$(BIN)/python -m benchmarks gpu-cost

.venv-cuda/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/pip install --quiet --disable-pip-version-check --editable . "jax[cuda13]"
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxplat needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@ .venv/.installed

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Names a task, and adds a dot every two seconds until the rest of the line has run.
with_dots = printf '%s.' '$(1)'; while sleep 2 && kill -0 $$$$ 2>/dev/null; do printf .; done & trap "kill $$!; echo" EXIT

.PHONY: demo test test-slow test-bed lint docs bench studies

demo: $(VENV)/.installed
	$(BIN)/poissondet demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Surveys through faults on hosts in network namespaces. Status 77 says that it cannot run here.
test-bed: $(VENV)/.dev
	PYTHON=$(abspath $(BIN)/python) deploy/run-test-bed $(TEST_BED) || [ $$? = 77 ]

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/kubernetes-validate --strict --quiet $(filter-out %/kustomization.yaml,$(wildcard deploy/kubernetes/*.yaml))

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs build/docs

# Speed and memory, for docs/performance.md. One alone: make bench BENCHMARKS=maps
BENCHMARKS ?= maps field against_release_1 growth reading map_stages publish zarr_fast_path merge start_up large_field scaling scheduling two_workers
bench: $(VENV)/.bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

# Simulations too long for the tests, for docs/accuracy.md
studies: $(VENV)/.dev
	set -e; for name in fits calibration stacks survey_recovery wrong_psf bright_sources selection_function crowding \
		band_samples shared_tiles astrometry blemishes real_skies ermldet unlike_processors; \
		do $(BIN)/python -m benchmarks.$$name; done

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/pip install --quiet --editable ".[bench]"
	touch $@

$(VENV)/.installed: pyproject.toml
	@$(call with_dots,Installing poissondet in $(VENV)); $(PYTHON) -m venv $(VENV) && $(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

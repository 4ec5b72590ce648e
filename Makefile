# Targets set up .venv first. PYTHON=/path/to/python and DOLFINX=system steer that.
VENV ?= .venv
export VENV PYTHON DOLFINX
RUN = PATH="$(abspath $(VENV))/bin:$$PATH"

.PHONY: demo test test-all test-oldest verify lint docs bench setup clean

demo: setup
	$(RUN) python demos/subdiffusion.py

# Runs under mpiexec come last and alone, because a rank that waits keeps its core busy.
define run_tests
	$(RUN) EPDE_REQUIRE_FEM=1 OMP_NUM_THREADS=1 python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "$(1) and not mpiexec"
	$(RUN) EPDE_REQUIRE_FEM=1 OMP_NUM_THREADS=1 python -m pytest -q -m "$(1) and mpiexec"
endef

test: setup
	$(call run_tests,not slow)

# `make test test-all` runs each test once.
test-all: test
	$(call run_tests,slow)

# The tests without a mesh, on the oldest NumPy and SciPy that we allow. It does not need .venv.
test-oldest:
	$(or $(PYTHON),python3) tools/oldest.py .venv-oldest
	OMP_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow" --ignore tests/fem

verify: setup
	$(RUN) OMP_NUM_THREADS=1 PYTHONPATH=tests:tests/fem python tests/sweep/verify.py $(COUNT:%=--count %) $(FIRST:%=--first %) $(KINDS)

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# Every build is a whole one, so that a warning fails it each time, and not only the first.
docs: setup
	rm -rf output/docs
	$(RUN) python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs output/docs
	@echo "Open output/docs/index.html"

bench: setup
	$(RUN) python benchmarks/run.py $(ONLY)

setup: $(VENV)/ready

$(VENV)/ready: pyproject.toml tools/setup.sh
	sh tools/setup.sh
	touch $@

clean:
	rm -rf $(VENV) .venv-oldest output build dist

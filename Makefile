# The first of these that runs. The newest JAX needs a recent Python, and the oldest NumPy an old one.
working = $(shell for p in $(1); do $$p -c "" 2>/dev/null && echo $$p && break; done)
python = python$(1) $$(pyenv prefix $(1) 2>/dev/null)/bin/python$(1)
PYTHON ?= $(call working,$(call python,3.13) python3)
OLDEST ?= $(call working,$(call python,3.11) python3)

LOCK = requirements/lock.txt
OLDEST_LOCK = requirements/lock-oldest.txt
INSTALL = -m pip install --quiet --no-compile
COMPILE = .venv-lock/bin/uv pip compile pyproject.toml --python-version 3.11 --upgrade \
	--quiet --no-annotate --custom-compile-command "make lock"
# Neighbouring tests share programs, so each worker takes a stretch of them.
PYTEST = -m pytest -n auto --dist worksteal
QUICK = not slow or default_method
files = $(foreach name,$(1),$(wildcard tests/*/test_$(name).py))
# What leans hardest on JAX, and needs neither flax, orbax nor equinox.
CORE = -m "$(QUICK)" $(call files,cache checkpoint contract loops meaning programs sweep) \
	tests/test_docs.py::test_the_readme
# The cases that are named for float64 have digits to spare, and a twin in float32.
ROUNDING = old_cpu and not float64

# The installs leave the bytecode to the first import. Without it, each process takes seconds more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-rest test-all test-float32 test-rounding test-newest test-oldest test-strict
.PHONY: newest oldest lint lock notebooks bench cutest

# Each target builds the environment that it needs, .venv-<extra>, from the locked versions.
.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml $(LOCK)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python $(INSTALL) --constraint $(LOCK) --editable ".[$*]"
	touch $@

demo: .venv-plot/installed
	.venv-plot/bin/python -m jaxopt_fo

test: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) -m "$(QUICK)"

test-rest: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) -m "not ($(QUICK))" -k "not ($(ROUNDING))"

test-all: test test-rounding test-rest

test-float32: .venv-dev/installed
	JAX_ENABLE_X64=0 .venv-dev/bin/python $(PYTEST) -m "($(QUICK)) and not own_precision"

# Without fused multiply-adds and wide vectors, the same code rounds as on another CPU.
test-rounding: .venv-dev/installed
	XLA_FLAGS=--xla_cpu_max_isa=SSE4_2 .venv-dev/bin/python $(PYTEST) -k "$(ROUNDING)"

newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python $(INSTALL) --upgrade jax jaxlib optax --editable ".[test]"

# The command line must run with the `plot` extra alone.
oldest:
	$(OLDEST) -m venv .venv-oldest
	.venv-oldest/bin/python $(INSTALL) --constraint $(OLDEST_LOCK) --editable ".[plot]"
	.venv-oldest/bin/python -m jaxopt_fo --methods nesterov --kappas 10 100 --output results
	.venv-oldest/bin/python $(INSTALL) --constraint $(OLDEST_LOCK) --editable ".[test]"

# Only the newest JAX can keep subnormal numbers on a CPU.
test-newest: newest
	.venv-newest/bin/python $(PYTEST) $(CORE)
	.venv-newest/bin/python -m pytest tests/backend/test_accelerators.py -k subnormal

test-oldest: oldest
	.venv-oldest/bin/python $(PYTEST) $(CORE)

test-strict: .venv-dev/installed
	JAX_ENABLE_X64=0 JAX_CHECK_TRACER_LEAKS=1 .venv-dev/bin/python $(PYTEST) -m "$(QUICK)"

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

# Renew the locked versions: for every supported Python and system, and the oldest for Python 3.11.
lock:
	$(PYTHON) -m venv .venv-lock
	.venv-lock/bin/python $(INSTALL) --upgrade uv
	$(COMPILE) --universal --all-extras --constraint requirements/conflicts.txt --output-file $(LOCK)
	$(COMPILE) --extra test --constraint requirements/oldest.txt --output-file $(OLDEST_LOCK)

notebooks: .venv-dev/installed
	PATH="$(CURDIR)/.venv-dev/bin:$$PATH" jupyter-execute --inplace notebooks/*.ipynb

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks

# SciPy's idle BLAS threads would spin on the cores that the objective needs.
cutest: export OPENBLAS_NUM_THREADS = 1
cutest: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.cutest unconstrained bounded constrained
	.venv-bench/bin/python -m benchmarks.cutest cg verdicts bounded-verdicts
	.venv-bench/bin/python -m benchmarks.cutest float32

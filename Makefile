# The first of these that runs. The newest JAX needs a recent Python, and the oldest NumPy an old one.
working = $(shell for p in $(1); do $$p -c "" 2>/dev/null && echo $$p && break; done)
python = python$(1) $$(pyenv prefix $(1) 2>/dev/null)/bin/python$(1)
PYTHON ?= $(call working,$(call python,3.13) python3)
OLDEST ?= $(call working,$(call python,3.11) python3)
LOCK = requirements/lock.txt
INSTALL = pip install --quiet --no-compile
PORTABLE = tests/test_contract.py tests/test_sweep.py tests/test_docs.py

.PHONY: lock demo test test-all test-float32 test-oldest test-strict lint notebooks bench cutest

# Each target builds the environment that it needs, .venv-<extra>, from the locked versions.
.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml $(LOCK)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m $(INSTALL) --constraint $(LOCK) --editable ".[$*]"
	touch $@

# Renew the locked versions, for every supported Python and system.
lock:
	$(PYTHON) -m venv .venv-lock
	.venv-lock/bin/python -m $(INSTALL) --upgrade uv
	.venv-lock/bin/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--constraint requirements/conflicts.txt --upgrade --quiet --no-annotate \
		--custom-compile-command "make lock" --output-file $(LOCK)

demo: .venv-plot/installed
	.venv-plot/bin/python -m jaxopt_fo

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n auto

test-all: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n auto --all

test-float32: .venv-dev/installed
	JAX_ENABLE_X64=0 .venv-dev/bin/python -m pytest -n auto -m "not x64"

# Installing the package must leave the oldest versions as they are.
test-oldest:
	$(OLDEST) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --requirement requirements/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --editable ".[plot]"
	test -z "$$(.venv-oldest/bin/python -m pip freeze | grep -vFxf - requirements/oldest.txt)"
	.venv-oldest/bin/python -m jaxopt_fo --kappas 10 100 --output results
	.venv-oldest/bin/python -m pip install --quiet --constraint requirements/oldest.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest -n auto $(PORTABLE)

test-strict: .venv-dev/installed
	JAX_ENABLE_X64=0 JAX_CHECK_TRACER_LEAKS=1 .venv-dev/bin/python -m pytest -n auto

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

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

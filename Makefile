PYTHON ?= python3

.PHONY: demo test test-strict lint notebooks bench cutest

# Each target builds the environment that it needs: .venv-<extra>.
.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv-plot/installed
	.venv-plot/bin/python -m jaxopt_fo

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -n auto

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
	.venv-bench/bin/python -m benchmarks.cutest --profile docs/images/cutest.png
	.venv-bench/bin/python -m benchmarks.cutest float32

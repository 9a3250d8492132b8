"""The shape of the package."""

import ast
import pathlib
import subprocess
import sys

import pytest

import jaxopt_fo as fo

pytestmark = pytest.mark.own_precision

LAYERS = [
    "backend",
    "core",
    "linalg",
    "objective",
    "prox",
    "rules",
    "optax_bridge",
    "line_search",
    "methods",
    "solve",
    "stopping",
    "solvers",
    "constrained",
    "drivers",
    "problems",
    "theory",
    "plot",
    "sweeps",
]
ROOT = pathlib.Path(fo.__file__).parent


def imported(path):
    for statement in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(statement, ast.ImportFrom):
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)
        elif isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)


def test_a_folder_imports_only_from_those_before_it_and_nothing_private():
    for index, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            for name in imported(path):
                assert "._" not in name, (path, name)
                assert not name.startswith("jaxopt_fo") or name.split(".")[1] in LAYERS[: index + 1]


def test_drivers_know_no_method_but_the_defaults():
    names = {name for path in (ROOT / "drivers").rglob("*.py") for name in imported(path)}
    modules = {name.split(".")[2] for name in names if ".methods" in name}
    assert modules == {"lbfgs", "levenberg_marquardt", "sampled"}


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxopt_fo
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "sklearn", "flax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0

"""Every example runs, as a new user would run it: with JAX's default settings."""

import dataclasses
import doctest
import importlib
import pathlib
import pkgutil
import re
import runpy

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

ROOT = pathlib.Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(fo.__path__, "jaxopt_fo.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


@pytest.fixture(autouse=True)
def defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"fo": fo, "jax": jax, "jnp": jnp, "optax": optax, "dataclasses": dataclasses}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, page.name, "exec"), names)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_readme():
    test_page(ROOT / "README.md")


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "generate.py"))["reference"]()
    assert written == (ROOT / "docs" / "api.md").read_text(encoding="utf-8")

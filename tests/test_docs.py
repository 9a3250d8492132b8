"""Every example runs, as a new user would run it: with JAX's default settings."""

import dataclasses
import doctest
import importlib
import math
import os
import pathlib
import pkgutil
import re
import runpy
from unittest import mock

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

ROOT = pathlib.Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
WITHOUT_EXAMPLES = {"api.md", "architecture.md", "limits.md", "migrating.md"}
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(fo.__path__, "jaxopt_fo.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]
pytestmark = pytest.mark.own_precision


@pytest.fixture(autouse=True)
def defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow_cases
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"fo": fo, "jax": jax, "jnp": jnp, "optax": optax, "dataclasses": dataclasses}
    assert doctest.DocTestRunner().run(example).failed == 0


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A fence that is spelt otherwise would hide its example, so each must be of a known kind."""
    fences = re.findall(r"^\s*```(.*)", page.read_text(encoding="utf-8"), re.M)
    assert set(fences[::2]) <= {"python", "pycon", "sh", ""}
    assert len(blocks(page)) == fences.count("python")
    assert bool(blocks(page)) == (page.name not in WITHOUT_EXAMPLES)
    names = {"__name__": __name__}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)


def test_the_readme(capsys):
    test_page(ROOT / "README.md")
    shown = re.findall(r"^print.*\n# (.*)", "".join(blocks(ROOT / "README.md")), re.M)
    assert shown and capsys.readouterr().out.splitlines() == shown


def test_links_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.slow
def test_each_call_in_the_tables_of_migrating_md_finds_the_minimum():
    def r(x, data=0.0):
        return x - jnp.array([0.25, 0.75]) + data

    f, x0 = (lambda *args: jnp.sum(r(*args) ** 2)), jnp.zeros(2)
    names = {"fo": fo, "math": math, "f": f, "r": r, "x0": x0, "x": x0, "c": jnp.sum}
    names |= {"fun": fo.sum_of_squares(r), "opt": optax.sgd(0.25), "matvec": lambda v: 4 * v}
    names |= {"data": 0.0, "args": (), "n": 99, "t": 1e-5, "a": 0.25, "w": 0.0, "s": 1.0}
    names |= {"lo": -9, "hi": 9, "g": jax.grad(f)}
    text = (ROOT / "docs" / "migrating.md").read_text(encoding="utf-8")
    cells = re.findall(r"\| ([^|\n]+) \|$", text, re.M)
    calls = re.findall(r"`(fo\.[\w.]+\(.*?|(?:tol|prox)=.+?)`", " ".join(cells))
    assert len(calls) >= 24
    for call in calls:
        local = {"b": jnp.array([1.0, 3]) if "matvec" in call else (-9, 9)}
        local |= {"args": 0.0} if "(args,)" in call else {}
        source = call if call.startswith("fo.") else f"fo.minimize(f, x0, {call})"
        made = eval(source, names | local)
        if isinstance(made, fo.Method):
            made = fo.minimize(f, x0, made, tol=1e-5)
        if isinstance(made, fo.Result):
            assert made.success and jnp.allclose(r(made.x), 0, atol=1e-4), call


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "generate.py"))["reference"]()
    assert written == (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_type_checker_accepts_the_examples_and_refuses_a_number_as_a_prox(tmp_path):
    from mypy import api

    for page in [*PAGES, ROOT / "README.md"]:
        (tmp_path / f"page_{page.stem}.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    (tmp_path / "wrong.py").write_text("import jaxopt_fo as fo\nfo.minimize(abs, 1.0, prox=1.0)")
    # A page uses a name again for another thing.
    options = ["--disable-error-code=" + code for code in ("assignment", "no-redef")]
    with mock.patch.dict(os.environ, MYPYPATH=str(ROOT)):
        cache = f"--cache-dir={ROOT / '.mypy_cache' / 'examples'}"
        report = api.run(
            [*options, cache, "--ignore-missing-imports", "--follow-imports=silent", "."]
        )
    errors = [line for line in report[0].splitlines() if ": error:" in line]
    assert len(errors) == 1 and errors[0].startswith('wrong.py:2: error: Argument "prox"'), errors

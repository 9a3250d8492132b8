"""Input past a limit is refused before any memory or time is spent on it."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fo as fo
from jaxopt_fo.backend import memory, xla


def nested(depth):
    return functools.reduce(lambda tree, _: {"inner": tree}, range(depth), 1.0)


def total(x, *_):
    return sum(map(jnp.sum, jax.tree.leaves(x)))


CONSTANTS = fo.theory.Constants(1, distance=1)
TOO_LARGE = {
    "dimension": (lambda: fo.condition_sweep(dimension=1e9), "GB.*`dimension`"),
    "starts": (lambda: fo.condition_sweep(starts=1e7), "GB.*`starts`"),
    "lanes": (
        lambda: fo.sweep(total, lambda c: jnp.full(10**5, c), None, np.ones(10**4)),
        "starts of 10,000 cases.*GB",
    ),
    "memory": (lambda: fo.lbfgs(memory=1e6), "`memory`.* 2,000"),
    "pairs": (lambda: fo.minimize(total, np.ones(10**6), fo.lbfgs(memory=2000)), "GB.*`memory`"),
    "covariance": (lambda: fo.covariance(total, np.ones(10**5)), "20,000"),
    "its matrix": (lambda: fo.covariance(total, np.ones(19_000)), "GB"),
    "bounds": (lambda: fo.theory.bounds(fo.nesterov(L=1), CONSTANTS, 2e9), "`steps`.*10,000,000"),
    "lower bounds": (lambda: fo.theory.lower_bounds(CONSTANTS, 2e9), "`steps`"),
    "problem": (lambda: fo.problems.quadratic(10, 10**5, dense=True), "GB"),
    "deep start": (lambda: fo.minimize(total, nested(2000)), "`x0`.*100 deep"),
    "deep list": (
        lambda: fo.run(total, functools.reduce(lambda t, _: [t], range(2000), 1.0), fo.bfgs(), 1),
        "100 deep",
    ),
    "deep args": (lambda: fo.minimize(total, 1.0, args=(nested(2000),)), "`args`.*100 deep"),
    "deep cases": (lambda: fo.sweep(total, [1.0], None, nested(2000)), "`cases`.*100 deep"),
    "deep bound": (lambda: fo.prox.box(nested(2000)), "`lower`.*100 deep"),
    "leaves": (lambda: fo.minimize(total, (1.0,) * 2501), "2,501 leaves"),
}


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 4e9)


@pytest.mark.parametrize(("call", "words"), TOO_LARGE.values(), ids=TOO_LARGE)
def test_too_much_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v")
@pytest.mark.own_precision
def test_the_command_line_heeds_a_cap_on_memory(tmp_path):
    command = f"ulimit -v 4000000; {sys.executable} -m jaxopt_fo --starts 3e5 --output {tmp_path}"
    ended = subprocess.run(["bash", "-c", command], capture_output=True, text=True, check=False)
    assert ended.returncode == 2 and "there are 4.1 GB" in ended.stderr


def test_a_tree_at_the_limit_of_depth_is_solved():
    result = fo.run(
        total, nested(100), fo.gradient_descent(0.25, prox=fo.prox.box(nested(100), 2)), 1
    )
    assert jax.tree.leaves(result.x) == [1]


def test_a_box_compares_each_limit_once(monkeypatch):
    lower, comparisons, real = {str(i): 0.0 for i in range(2000)}, [], np.any
    monkeypatch.setattr(np, "any", lambda a: comparisons.append(a) or real(a))
    with pytest.raises(ValueError, match=r"lower\['999'\]"):
        fo.prox.box(lower, lower | {"999": -1.0})
    assert len(comparisons) == 2000


def test_many_parts_have_the_values_and_derivatives_of_a_plain_split():
    sizes, x = [1, 2] * 30, np.arange(180.0).reshape(2, 90)
    weighted = lambda split: lambda x: sum(k * jnp.sum(a**2) for k, a in enumerate(split(x)))
    ours = jax.jit(jax.value_and_grad(weighted(lambda x: xla.split(x, sizes))))(x)
    weights = np.repeat(np.arange(60), sizes)
    np.testing.assert_allclose(ours[0], np.sum(weights * x**2), 1e-6)
    np.testing.assert_allclose(ours[1], 2 * weights * x)

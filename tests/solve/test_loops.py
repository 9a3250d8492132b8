"""The shape of the compiled loops."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from battery import close, rosenbrock
from jax import export
from jax.interpreters.partial_eval import dce_jaxpr

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import inner_jaxprs

SEARCHING = {
    "default": None,
    "conjugate_gradient": fo.conjugate_gradient(),
    "fista": fo.nesterov(restart="gradient", prox=fo.prox.l1(0.01)),
}


@pytest.mark.parametrize("name", SEARCHING)
def test_the_program_holds_the_objective_once_for_each_stage_that_asks(name):
    fun = lambda x: rosenbrock(x) + jnp.arctan2(x[0], 3.0)
    program = jax.jit(lambda x: fo.minimize(fun, x, SEARCHING[name]).x).trace(np.zeros(2)).jaxpr

    def copies(jaxpr):
        inner = (j for e in jaxpr.eqns for j in inner_jaxprs(e.params))
        return sum(e.primitive.name == "atan2" for e in jaxpr.eqns) + sum(map(copies, inner))

    assert copies(dce_jaxpr(program.jaxpr, [True])[0]) == 3  # the start, the steps, the probes


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHING)
def test_side_by_side_no_lane_waits_for_the_search_of_another(name):
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(None), x)
        return rosenbrock(x)

    starts = np.random.default_rng(0).uniform(-2, 2, (8, 2))
    result = jax.jit(
        jax.vmap(lambda x: fo.minimize(fun, x, SEARCHING[name], tol=1e-6, max_steps=40))
    )(starts)
    slowest = int(result.evaluations.max())
    jax.effects_barrier()
    assert slowest <= len(calls) / len(starts) <= 1.1 * slowest


def lowered(method, platform):
    solve = jax.jit(jax.vmap(lambda x: fo.minimize(rosenbrock, x, method, tol=1e-3).x))
    return export.export(solve, platforms=[platform])(np.ones((77, 2), "float32")).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, fo.nesterov(L=1e3, mu=1.0)])
def test_a_batch_takes_the_form_of_the_platform_that_it_is_compiled_for(method):
    def lanes_vote(platform):
        return re.search(r"reduce\(.*\(tensor<77xi1>, tensor<i1>\)", lowered(method, platform))

    assert lanes_vote("cuda") and lanes_vote("tpu") and not lanes_vote("cpu")


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, fo.nesterov(L=1.0)])
@pytest.mark.parametrize("rows", [8, 800])
def test_lanes_in_turn_and_side_by_side_give_the_answers_of_one(method, rows):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(rows, 6)) / rows**0.5 / 3, rng.normal(size=(2, 3, rows))
    one = lambda y: fo.minimize(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(6), method, tol=1e-4)
    batch = jax.vmap(jax.vmap(one))(Y)
    assert batch.success.all() and batch[1, 2].steps == one(Y[1, 2]).steps
    close(batch.x, Y @ np.linalg.pinv(X).T, 1e-2)

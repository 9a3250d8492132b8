"""The shape of the compiled loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from battery import rosenbrock
from jax.interpreters.partial_eval import dce_jaxpr

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import inner_jaxprs

SEARCHING = {
    "default": None,
    "conjugate_gradient": fo.conjugate_gradient(),
    "fista": fo.nesterov(restart="gradient", prox=fo.prox.l1(0.01)),
}


@pytest.mark.parametrize("name", SEARCHING)
def test_the_program_holds_the_objective_once(name):
    fun = lambda x: rosenbrock(x) + jnp.arctan2(x[0], 3.0)
    program = jax.jit(lambda x: fo.minimize(fun, x, SEARCHING[name]).x).trace(np.zeros(2)).jaxpr

    def copies(jaxpr):
        inner = (j for e in jaxpr.eqns for j in inner_jaxprs(e.params))
        return sum(e.primitive.name == "atan2" for e in jaxpr.eqns) + sum(map(copies, inner))

    assert copies(dce_jaxpr(program.jaxpr, [True])[0]) == 1


@pytest.mark.parametrize("name", SEARCHING)
def test_no_lane_waits_for_the_search_of_another(name):
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(None), x)
        return rosenbrock(x)

    starts = np.random.default_rng(0).uniform(-2, 2, (8, 2))
    result = jax.jit(jax.vmap(lambda x: fo.minimize(fun, x, SEARCHING[name], max_steps=40)))(starts)
    slowest = int(result.evaluations.max())
    jax.effects_barrier()
    assert slowest <= len(calls) / len(starts) <= 1.1 * slowest

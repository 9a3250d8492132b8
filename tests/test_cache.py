"""What we compile on the user's behalf is never stale, and never in the way."""

import dataclasses
import functools
import gc
import types
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from battery import no_compilation, rosenbrock
from jax.interpreters.partial_eval import dce_jaxpr

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import inner_jaxprs

DESCENT = fo.gradient_descent(0.5)
TARGET, SETTINGS = 1.0, {"nested": types.SimpleNamespace(y=0.0)}


def helper():
    return TARGET + SETTINGS["nested"].y


def from_globals(x, *_):
    return (x - helper()) ** 2


DRIVERS = {
    "minimize": lambda fun, *args: fo.minimize(fun, 0.0, DESCENT, args=args).x,
    "run": lambda fun, *args: fo.run(fun, 0.0, DESCENT, 1, args=args).x,
    "sweep": lambda fun, *args: fo.sweep(fun, [0.0], DESCENT, args=args).x[0],
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_rebound_global_is_seen(driver, monkeypatch):
    assert DRIVERS[driver](from_globals) == 1
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    assert DRIVERS[driver](from_globals) == 2
    monkeypatch.setattr(SETTINGS["nested"], "y", 0.5)
    assert DRIVERS[driver](from_globals) == 2.5


@dataclasses.dataclass
class Model:
    y: np.ndarray

    @property
    def centre(self):
        return self.y.mean()

    def loss(self, x):
        return (x - self.centre) ** 2


@pytest.mark.parametrize("solve", [lambda m, f=lambda x, m: m.loss(x): (f, m), lambda m: (m.loss,)])
def test_attributes_are_seen_and_those_never_read_compile_nothing(solve):
    model, minimize = Model(np.ones(3)), DRIVERS["minimize"]
    assert minimize(*solve(model)) == 1
    model.y = np.full(3, 2.0)
    assert minimize(*solve(model)) == 2
    model.y[:] = 3
    assert minimize(*solve(model)) == 3
    model.fitted = 3.0
    with no_compilation():
        minimize(*solve(model))


def test_closure_variables_of_every_function_are_seen():
    limit = matrix = 1.0
    below = fo.prox.projection(lambda x: jnp.minimum(x, limit))
    fun, apply = (lambda x: (x - 9) ** 2), (lambda v: matrix * v)
    for limit, matrix in ((1.0, 1.0), (2.0, 4.0)):
        assert fo.minimize(fun, 0.0, DESCENT, prox=below).x == limit
        assert fo.linear_cg(apply, 1.0).x == 1 / matrix


def test_a_projection_is_freed_with_its_function():
    data = jnp.arange(3.0)
    below, witness = fo.prox.projection(functools.partial(jnp.minimum, data)), weakref.ref(data)
    assert fo.minimize(jnp.sum, jnp.zeros(3), DESCENT, prox=below, max_steps=2).steps == 2
    del below, data
    gc.collect()
    assert witness() is None


def test_the_objective_is_traced_once():
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x: rosenbrock(x), 1)
    for x0 in ([-1.2, 1.0], [0.0, 0.0]):
        assert fo.minimize(fun, x0, tol=1e-3).success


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

"""What we compile on the user's behalf is never stale, and never in the way."""

import concurrent.futures
import dataclasses
import functools
import gc
import subprocess
import sys
import types
import weakref
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import Spy, close, no_compilation, optax_step, rosenbrock

import jaxopt_fo as fo
from jaxopt_fo.backend import store

DESCENT, EXACT = fo.gradient_descent(0.5), fo.gradient_descent(fo.exact_line_search())
TARGET, SETTINGS = 1.0, {"nested": types.SimpleNamespace(y=0.0)}


def helper():
    return TARGET + SETTINGS["nested"].y


def from_globals(x, *_):
    return (x - helper()) ** 2


DRIVERS = {
    "minimize": lambda fun, *args: fo.minimize(fun, 0.0, DESCENT, args=args, tol=1e-5).x,
    "run": lambda fun, *args: fo.run(fun, 0.0, DESCENT, 1, args=args).x,
    "sweep": lambda fun, *args: fo.sweep(fun, [0.0], DESCENT, args=args, tol=1e-5).x[0],
}


@pytest.mark.slow_cases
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


@pytest.mark.slow
def test_closure_variables_of_every_function_are_seen():
    limit = matrix = 1.0
    below = fo.prox.projection(lambda x: jnp.minimum(x, limit))
    fun, apply = (lambda x: (x - 9) ** 2), (lambda v: matrix * v)
    for limit, matrix in ((1.0, 1.0), (2.0, 4.0)):
        assert fo.minimize(fun, 0.0, DESCENT, prox=below).x == limit
        assert fo.linear_cg(apply, 1.0).x == 1 / matrix


@pytest.mark.slow
def test_a_projection_is_freed_with_its_function():
    data = jnp.arange(3.0)
    below, witness = fo.prox.projection(functools.partial(jnp.minimum, data)), weakref.ref(data)
    assert fo.minimize(jnp.sum, jnp.zeros(3), DESCENT, prox=below, max_steps=2).steps == 2
    del below, data
    gc.collect()
    assert witness() is None


def test_the_objective_is_traced_once_a_call():
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x: rosenbrock(x), 2)
    for x0 in ([-1.2, 1.0], [0.0, 0.0]):
        assert fo.minimize(fun, x0, tol=1e-3).success


class Data(NamedTuple):
    weight: float

    def loss(self, x):
        return self.weight * (x - TARGET) ** 2


@jax.custom_vjp
def ruled(x):
    return 0 * x


ruled.defvjp(lambda x: (0 * x, x), lambda x, dy: (2 * dy * (x - TARGET),))


@pytest.mark.slow_cases
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("call", [(lambda x, data: data.loss(x), Data(1.0)), (ruled,)])
def test_a_global_is_seen_in_a_method_and_in_a_derivative_rule(driver, call, monkeypatch):
    assert DRIVERS[driver](*call) == 1
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    with no_compilation():
        assert DRIVERS[driver](*call).item() == 2


@pytest.mark.slow_cases
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_large_array_is_seen_to_change_in_place(driver):
    y = np.zeros(50_000, jnp.result_type(float))
    closure, given = (lambda x: (x - jnp.max(y)) ** 2,), (lambda x, y: (x - jnp.max(y)) ** 2, y)
    results = []
    for t in range(1, 5):
        y[31_415] = t
        results += [DRIVERS[driver](*closure), DRIVERS[driver](*given)]
    assert [float(x) for x in results] == [1, 1, 2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize("shape", [(), (3,)])
def test_no_stored_loop_keeps_a_change_in_place_from_being_seen(shape, single):
    """JAX reuses its float32 copy of an array for as long as anything holds it."""
    y = np.zeros(shape)
    fun = lambda x: jnp.mean(jax.lax.map(jax.jit(lambda a: (a - y) ** 2), x[None]))
    for t in (1, 2):
        y[...] = t
        close(fo.run(fun, 0.0, DESCENT, 1).x, t)


@pytest.mark.slow
def test_a_result_shares_no_memory_with_the_start():
    x0, start = np.ones(4096, jnp.result_type(float)), jnp.ones(3)
    results = fo.run(jnp.sum, x0, DESCENT, 0), fo.minimize(jnp.sum, x0, DESCENT, max_steps=0)
    x0[:] = 7
    assert all(np.all(r.x == 1) and np.all(r.state.params == 1) for r in results)
    fo.run(jnp.sum, start, DESCENT, 2), fo.minimize(jnp.sum, start, DESCENT, max_steps=2)
    close(start, [1, 1, 1])


def with_custom_rule(t):
    square = jax.custom_jvp(lambda x: (x - t) ** 2)
    square.defjvp(lambda x, dx: (square(*x), 2 * (x[0] - t) * dx[0]))
    return square


def square(x, t):
    return jnp.sum((x - t) ** 2)


def with_loops(t):
    t = np.full(1, t)  # a number within a loop belongs to the program, and an array does not

    def fun(x):
        total = jax.lax.scan(lambda s, w: (s + w * square(x, t), None), 0 * x, np.full(4, 0.25))[0]
        return jax.lax.cond(x > -t[0], lambda: total, lambda: square(x, t))

    return fun


def solved(fun, method=DESCENT, **options):
    return fo.minimize(fun, 0.0, method, tol=1e-5, **options).x


def far(x, *_):
    return (x - 9) ** 2


FRESH = {
    "number": lambda t: solved(lambda x: (x - t) ** 2),
    "array": lambda t: solved(lambda x: jnp.mean((x - np.full(5, t)) ** 2)),
    "args": lambda t: solved(lambda x, t: (x - t) ** 2, args=(t,)),
    "jit": lambda t: solved(jax.jit(lambda x: (x - t) ** 2)),
    "remat": lambda t: solved(jax.checkpoint(lambda x: square(x, np.full(1, t)))),
    "rule": lambda t: solved(with_custom_rule(t)),
    "softplus": lambda t: solved(lambda x: jnp.logaddexp(x - t, t - x)),
    "loops": lambda t: solved(with_loops(t)),
    "problem": lambda t: solved(fo.problems.Problem(lambda x: (x - t) ** 2)),
    "projection": lambda t: solved(far, prox=fo.prox.projection(lambda x: t - jax.nn.relu(t - x))),
    "penalty": lambda t: solved(
        far, prox=fo.prox.penalty(lambda x: (18 - 2 * t) * x, lambda x, s: x - s * (18 - 2 * t))
    ),
    "constraint": lambda t: solved(
        far, None, constraints=fo.Constraint(lambda x: with_custom_rule(-t)(x), upper=4 * t * t)
    ),
    "schedule": lambda t: fo.run(jnp.negative, 0.0, fo.gradient_descent(lambda k: t * k), 2).x,
    "optax": lambda t: fo.run(jnp.negative, 0.0, optax.sgd(t), 1).x,
    "optax search": lambda t: solved(lambda x: (x - t) ** 2, optax.lbfgs()),
    "update": lambda t: optax_step(EXACT, lambda x: (x - t) ** 2)(0.0, EXACT.init(0.0))[0],
    "linear_cg": lambda t: fo.linear_cg(lambda v: v / t, 1.0, preconditioner=lambda v: t * v).x,
    "case": lambda t: fo.sweep(
        lambda x, c: -x * t,
        lambda c: jnp.zeros(1) * t,
        lambda c: optax.sgd(c * t),
        [1 / t],
        max_steps=1,
    ).x.item(),
    "case's bounds": lambda t: fo.sweep(
        far, [0.0], DESCENT, [1.0], bounds=lambda c: (0, c * t)
    ).x.item(),
    "curvature": lambda t: fo.theory.curvature(lambda x: t * x @ x / 2, np.ones(2)).L,
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", FRESH)
def test_fresh_functions_are_read_and_compile_nothing(name):
    answers = [FRESH[name](1.0), FRESH[name](2.0)]
    with no_compilation():
        answers += [FRESH[name](3.0), FRESH[name](4.0)]
    close(answers, [1, 2, 3, 4], 1e-3)


def test_a_callback_is_never_taken_for_another():
    first, second = Spy(far), Spy(far)
    for spy in (first, second, second):
        fo.run(spy, 0.0, DESCENT, 1)
    assert (len(first.points), len(second.points)) == (2, 4)


def test_a_rule_may_close_over_arguments_under_a_transformation():
    fit = lambda t: solved(lambda x, t: with_custom_rule(t)(x), args=(t,))
    close(jax.vmap(fit)(jnp.array([1.0, 2.0])), [1, 2])


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", ["minimize", "run", "sweep"])
def test_no_data_outlives_its_call(name):
    data, held = jnp.arange(3.0), np.arange(3.0)
    witnesses = weakref.ref(data), weakref.ref(held)
    DRIVERS[name](functools.partial(lambda a, x, b: jnp.sum((x - a - b) ** 2) / 3, data), held)
    del data, held
    gc.collect()
    assert [witness() for witness in witnesses] == [None, None]


def test_the_store_is_bounded_and_keeps_what_is_in_use(monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 3)
    power = lambda n: store.compiled(lambda x: x**n, 2.0)(2.0)
    for n in range(2, 8):
        assert power(n) == 2**n and power(9) == 512
    assert len(store._programs) == 3
    with no_compilation():
        power(9)


def test_each_size_of_one_objective_counts_as_a_program(monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 3)
    run = lambda n: fo.run(jnp.sum, jax.device_put(np.zeros(n)), DESCENT, 1)
    run(1), run(2)
    gc.collect()
    before = len(jax.devices()[0].client.live_executables())
    run(3), run(4)
    gc.collect()
    assert len(jax.devices()[0].client.live_executables()) == before


@pytest.mark.slow
def test_threads_get_their_own_answers(monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 4)
    solve = lambda t: store.compiled(lambda x: x ** (t % 5) + t, 2.0)(2.0)
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        assert list(threads.map(solve, range(100))) == [2 ** (t % 5) + t for t in range(100)]
        fits = threads.map(lambda t: solved(lambda x: (x - t) ** 2).item(), range(40))
        assert list(fits) == list(range(40))


def test_inputs_that_once_aborted_the_process():
    assert fo.run(far, 1.0, DESCENT, 0).x == 1
    t = np.linspace(0, 1, 9)
    fun = lambda p, t: jnp.sum((p[0] * t**0 + p[1] * t - 2 - t) ** 2)
    close(fo.minimize(fun, np.zeros(2), args=(t,), tol=1e-4).x, [2, 1], 1e-3)


SCRIPT = """
import os, sys, threading, jax, jax.numpy as jnp, jaxopt_fo as fo
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events, files = [], set()
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def watch():
    while True:
        files.add(os.fstat(2).st_ino)
        threading.Event().wait(0.002)

def f(x, t):
    return jnp.sum(jnp.cosh(x - t))

threading.Thread(target=watch, daemon=True).start()
x, requests = jnp.zeros(2), []
for t in (1.0, 2.0, 3.0):
    x = fo.minimize(f, x, fo.gradient_descent(0.5), args=(t,), tol=1e-4).x
    requests.append(sum("compile_requests" in event for event in events))
assert abs(x - 3).max() < 1e-3 and len(files) == 1 and 0 < requests[0] == requests[2], requests
print(sum("cache_misses" in event for event in events))
"""


@pytest.mark.slow
@pytest.mark.own_precision
def test_a_script_compiles_once_leaves_standard_error_alone_and_then_only_traces(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    misses = [int(subprocess.check_output(command)) for _ in range(2)]
    assert misses[0] > 0 and misses[1] == 0


def test_a_search_of_optax_follows_a_custom_rule():
    steep = jax.custom_jvp(lambda x: jnp.round(8 * (x - 3)) ** 2 / 64)
    steep.defjvp(lambda x, dx: (steep(*x), 2 * (x[0] - 3) * dx[0]))
    close(fo.run(steep, 0.0, optax.lbfgs(), 3).x, 3.0, 1e-4)

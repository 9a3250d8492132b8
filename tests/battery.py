"""Every method, tuned for a function with constants L and mu, and what tests share."""

import contextlib
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_fo as fo

GRADIENT_ONLY = {
    "gradient_descent": lambda L, mu: fo.gradient_descent(L=L, mu=mu),
    "heavy_ball": lambda L, mu: fo.heavy_ball(L=L, mu=mu),
    "chebyshev": lambda L, mu: fo.chebyshev(L=L, mu=mu),
    "nesterov": lambda L, mu: fo.nesterov(L=L, mu=mu),
    "nesterov_restart": lambda L, mu: fo.nesterov(L=L, restart="gradient"),
    "fista": lambda L, mu: fo.nesterov(L=L, restart=12, prox=fo.prox.l2_ball(1e3)),
    "adaptive_gradient": lambda L, mu: fo.adaptive_gradient(),
    "optimized_gradient": lambda L, mu: fo.optimized_gradient(L=L, mu=mu),
    "triple_momentum": lambda L, mu: fo.triple_momentum(L=L, mu=mu),
    "heavy_ball_prox": lambda L, mu: fo.heavy_ball(L=L, mu=mu, prox=fo.prox.l1(0.0)),
    # With so large an `eps`, Adam's step ends at 1/L and needs no decay.
    "proximal_adam": lambda L, mu: fo.proximal_adam(30.0, fo.prox.l1(0.0), b1=0.2, eps=30 * L),
}
SEARCHING = {
    "backtracking": lambda L, mu: fo.gradient_descent(),
    "exact": lambda L, mu: fo.gradient_descent(fo.exact_line_search()),
    "nesterov_backtracking": lambda L, mu: fo.nesterov(restart="function"),
    "conjugate_gradient": lambda L, mu: fo.conjugate_gradient(),
    "lbfgs": lambda L, mu: fo.lbfgs(memory=3),
    "lbfgs_diagonal": lambda L, mu: fo.lbfgs(memory=3, scaling="diagonal"),
    "lbfgs_prox": lambda L, mu: fo.lbfgs(memory=3, prox=fo.prox.l1(0.0)),
    "bfgs": lambda L, mu: fo.bfgs(),
}
METHODS = GRADIENT_ONLY | SEARCHING


def each(makers):
    """A case for each method. That which is nearest to the default of `minimize` is marked so."""
    default = next(
        (name for name in ("default", "lbfgs_diagonal", "lbfgs") if name in makers), None
    )
    cases = [
        pytest.param(make, id=name, marks=[pytest.mark.default_method] * (name == default))
        for name, make in makers.items()
    ]
    return pytest.mark.parametrize("make", cases)


def bowl(x, scale=1.0):
    """A quadratic on any pytree, with its minimum at 1, mu = scale and L = 4·scale."""
    total = 0.0
    for leaf in jax.tree.leaves(x):
        error = jnp.ravel(leaf) - 1
        error = error.astype("float32") if error.dtype.itemsize < 4 else error
        weights = np.linspace(1, 4, error.size).astype(error.real.dtype)
        total += jnp.sum(weights * (error * error.conj()).real).astype(float) / 2
    return scale * total


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def optax_step(tx, fun):
    """One turn of a training loop, as optax documents it."""

    def step(params, state):
        value, grad = jax.value_and_grad(fun)(params)
        extras = {"value": value, "grad": grad, "value_fn": fun}
        updates, state = tx.update(optax.tree.conj(grad), state, params, **extras)
        return optax.apply_updates(params, updates), state

    return step


def train(tx, fun, params, steps):
    step, state = jax.jit(optax_step(tx, fun)), tx.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def close(actual, expected, tol=None):
    """Agreement of two trees to `tol`, by default to three quarters of the digits or so."""
    tol = tol or (1e-10 if jax.config.jax_enable_x64 else 2e-4)
    if isinstance(expected, (list, float, int, complex)):
        actual, expected = np.asarray(actual), np.asarray(expected)
    chex.assert_trees_all_close(actual, expected, rtol=tol, atol=tol)


def identical(actual, expected):
    chex.assert_trees_all_equal(actual, expected)


_compilations = []


def _note(event, *_, fun_name="", **__):
    if "backend_compile" in event:
        _compilations.append(fun_name.removeprefix("jit(").removesuffix(")"))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compilations():
    """Gives a list, which at the end has the names of the programs that were compiled."""
    if jax.config.jax_check_tracer_leaks:
        pytest.skip("the leak checker turns JAX's caches off")
    names, before = [], len(_compilations)
    yield names
    assert _compilations, "the listener must have seen some call compile"
    names += _compilations[before:]


@contextlib.contextmanager
def no_compilation():
    with compilations() as names:
        yield
    assert not names


@contextlib.contextmanager
def interruptible():
    """SIGINT raises here and in child processes, even under nohup."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)


class Spy:
    """An objective that notes each point at which it runs."""

    def __init__(self, fun):
        self.fun, self._points = fun, []

    def __call__(self, x):
        jax.debug.callback(lambda at: self._points.append(tuple(np.ravel(at))), x)
        return self.fun(x)

    @property
    def points(self):
        jax.effects_barrier()
        return self._points

"""Many small curve fits at once, and a solve that a callback watches."""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxopt_fo as fo
from benchmarks.measure import heading, race, same_point
from benchmarks.solvers import TOL, problems

T = np.linspace(0, 10, 60)
START = np.array([3.0, 5, 1, 0.5])
LOWER, UPPER = np.array([0, 0, 0.1, 0]), np.array([10.0, 10, 5, 5])


def residuals(p, y, np=jnp):
    return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3] - y


squares = fo.sum_of_squares(residuals)


def peaks(count):
    rng = np.random.default_rng(0)
    truths = rng.uniform([2, 4, 0.7, 0], [5, 6, 1.5, 1], (count, 4))
    return np.array([residuals(p, 0, np) for p in truths]) + 0.1 * rng.normal(size=(count, len(T)))


def guess(y):
    return jnp.array([[jnp.ptp(y), jnp.asarray(T)[jnp.argmax(y)], 1.0, 0.5]])


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def jacobian(p, y):
    z = (T - p[1]) / p[2]
    bell = np.exp(-(z**2) / 2)
    return np.column_stack([bell, p[0] * bell * z / p[2], p[0] * bell * z**2 / p[2], 1 + 0 * T])


def bounded():
    Y = peaks(2000)
    starts = np.asarray(jax.vmap(guess)(Y))[:, 0]
    errors = lambda p, y: residuals(p, y, np)
    one = lambda p, y: (
        scipy.optimize.least_squares(errors, p, jacobian, (LOWER, UPPER), args=(y,)).x
    )
    contenders = {
        "ours": lambda: fo.sweep(squares, guess, None, Y, bounds=(LOWER, UPPER)).x[:, 0],
        "a loop of SciPy's `least_squares`": lambda: np.array(list(map(one, starts, Y))),
    }
    race("2,000 bounded fits", contenders, agree, 0)


def by_optimistix(y, tol=1e-8, **options):
    marquardt = optimistix.LevenbergMarquardt(tol, tol, **options)
    return optimistix.least_squares(residuals, marquardt, jnp.array(START), y, throw=False).value


def many():
    Y, start, peer = jnp.asarray(peaks(20_000)), jnp.array(START), by_optimistix
    normal = functools.partial(peer, linear_solver=lineax.Normal(lineax.Cholesky()))
    ours = lambda y: fo.minimize(squares, start, args=(y,)).x
    one = jax.jit(peer)
    race("one fit", {"ours": lambda: ours(Y[0]), "optimistix": lambda: one(Y[0])}, agree, 1)

    forms = {
        "`minimize` under `vmap`": jax.vmap(ours),
        "optimistix under `vmap`": jax.vmap(peer),
        "optimistix under `lax.map`": lambda Y: jax.lax.map(peer, Y),
        "the same, 100 at a time": lambda Y: jax.lax.map(peer, Y, batch_size=100),
        "`lax.map`, with Cholesky": lambda Y: jax.lax.map(normal, Y),
        "that, 100 at a time": lambda Y: jax.lax.map(normal, Y, batch_size=100),
    }
    contenders = {"ours": lambda: fo.sweep(squares, start[None], None, Y).x[:, 0]}
    contenders |= {name: functools.partial(jax.jit(form), Y) for name, form in forms.items()}
    race("20,000 fits", contenders, lambda a, b: agree(abs(a), abs(b)), 80)


def line():
    """Where the Jacobian ceases to pay: one neuron, with more and more inputs."""
    rng = np.random.default_rng(0)
    for n in (16, 64, 256):
        X = rng.normal(size=(2000, n)) / n**0.5
        bumps = np.exp(
            -((n * np.subtract.outer(rng.uniform(size=2000), np.arange(n) / n)) ** 2) / 3
        )
        for name, A in (("independent", X), ("overlapping", bumps / 3)):
            y = np.tanh(A @ rng.normal(size=n)) + rng.normal(size=2000) / 9
            fun, x0 = fo.sum_of_squares(lambda w: jnp.tanh(A @ w) - y), jnp.zeros(n)
            methods = {"Levenberg-Marquardt": fo.levenberg_marquardt(), "L-BFGS": None}
            plain = lambda w: fun(w)  # which hides the residuals from the default
            contenders = {
                label: lambda m=m: fo.minimize(fun if m else plain, x0, m).value
                for label, m in methods.items()
            }
            race(f"2,000 × {n}, {name} columns", contenders, agree, 0)


def watched():
    fun, x0, args = problems()["softmax, digits"]
    x0, args = jax.device_put((x0, args))
    solve = lambda **options: fo.minimize(fun, x0, args=args, tol=TOL, norm=np.inf, **options).x
    contenders = {
        "ours": solve,
        "with `callback_every=100`": lambda: solve(callback=lambda _: None, callback_every=100),
    }
    race("softmax, digits", contenders, same_point)


def main():
    heading("Peak fits with four parameters, and a callback")
    many()
    bounded()
    line()
    watched()

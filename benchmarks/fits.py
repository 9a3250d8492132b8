"""Many small curve fits at once, and a solve that a callback watches."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxopt_fo as fo
from benchmarks.measure import heading, race, same_point
from benchmarks.solvers import TOL, problems

T = np.linspace(0, 10, 50)
LOWER, UPPER = np.array([0, 0, 0.1, 0]), np.array([10.0, 10, 5, 5])


def residuals(p, y, np=jnp):
    return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3] - y


def squares(p, y):
    return jnp.sum(residuals(p, y) ** 2)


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
    marquardt = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    free = lambda p, y: optimistix.least_squares(residuals, marquardt, p, y, throw=False).value
    by_optimistix = jax.jit(jax.vmap(free))
    contenders = {
        "ours": lambda: fo.sweep(squares, guess, None, Y, bounds=(LOWER, UPPER)).x[:, 0],
        "a loop of SciPy's `least_squares`": lambda: np.array(list(map(one, starts, Y))),
        "optimistix under `vmap`, which has no bounds": lambda: by_optimistix(starts, Y),
    }
    inside = np.all(np.asarray(contenders["ours"]()) > LOWER, axis=1)
    race("2,000 bounded fits", contenders, lambda a, b: agree(a[inside], b[inside]), 0)


def many():
    Y, start = peaks(20_000), np.array([3.0, 5, 1, 0.5])
    by_vmap = jax.jit(jax.vmap(lambda y: fo.minimize(squares, start, args=(y,)).x))
    contenders = {
        "ours": lambda: fo.sweep(squares, start[None], None, Y).x[:, 0],
        "`minimize` under `vmap`": lambda: by_vmap(Y),
    }
    race("20,000 fits", contenders, agree, 0)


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
    bounded()
    many()
    watched()

"""The default `minimize` against the L-BFGS of optax and SciPy, to the same tolerance."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.preprocessing import scale

import jaxopt_fo as fo
from benchmarks.measure import heading, race
from benchmarks.peers import optax_lbfgs, scipy_solver

TOL = 1e-6


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(w, X, y):
    return jnp.mean(optax.sigmoid_binary_cross_entropy(X @ w, y)) + 1e-3 * w @ w / 2


def softmax(w, X, y):
    losses = optax.softmax_cross_entropy_with_integer_labels(X @ w.reshape(64, 10), y)
    return jnp.mean(losses) + 1e-3 * w @ w / 2


def quadratic(x, d):
    # Differences couple the variables. A diagonal Hessian would flatter our diagonal scaling.
    return (jnp.sum(jnp.diff(x) ** 2) + jnp.sum(d * x**2)) / 2


def problems():
    cancer, digits = load_breast_cancer(), load_digits()
    start = np.random.default_rng(0).normal(size=100_000)
    return {
        "Rosenbrock, n = 2": (rosenbrock, [-1.2, 1.0], ()),
        "Rosenbrock, n = 100": (rosenbrock, [-1.2, 1.0] * 50, ()),
        "logistic, breast cancer": (
            logistic,
            np.zeros(30),
            (scale(cancer.data), 1.0 * cancer.target),
        ),
        "softmax, digits": (softmax, np.zeros(640), (digits.data / 16, digits.target)),
        "quadratic, n = 100,000": (quadratic, start, (np.geomspace(0.01, 1, 100_000),)),
    }


def main():
    heading(f"The default `minimize`, to a gradient of max-norm {TOL:g}")
    gains = []
    for name, (fun, x0, args) in problems().items():
        x0, args = jnp.asarray(x0), tuple(map(jnp.asarray, args))
        by_optax, by_scipy = optax_lbfgs(fun), scipy_solver(fun)

        def agree(ours, theirs):
            assert jnp.max(jnp.abs(jax.grad(fun)(theirs, *args))) <= TOL
            np.testing.assert_allclose(fun(ours, *args), fun(theirs, *args), atol=1e-6)

        plain = lambda x0, *args: fo.minimize(fun, x0, args=args, tol=TOL, norm=np.inf).x
        jitted, peer = jax.jit(plain), jax.jit(lambda *data: by_optax(data[0], TOL, *data[1:])[0])
        longer = optax_lbfgs(fun, memory=30)
        contenders = {
            "ours, under `jit`": lambda: jitted(x0, *args),
            "`optax.lbfgs`": lambda: peer(x0, *args),
            "`optax.lbfgs`, 30 pairs": lambda: longer(x0, TOL, *args)[0],
            "ours, a plain call": lambda: plain(x0, *args),
            "SciPy L-BFGS-B": lambda: by_scipy(x0, TOL, *args).x,
        }
        ours, theirs, *_ = (warm for _, warm in race(name, contenders, agree).values())
        gains.append(theirs / ours)
    print(f"\nGeometric mean against optax: {statistics.geometric_mean(gains):.2f}")

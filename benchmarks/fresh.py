"""Fits as a notebook makes them: each with new data, and a new lambda over it."""

import statistics

import jax
import numpy as np
import optax
import scipy.optimize

import jaxopt_fo as fo
from benchmarks.timing import duration, timed

FITS, ROWS, COLUMNS = 30, 200, 8


def objective(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, COLUMNS))
    y = 1.0 * (rng.random(ROWS) < 1 / (1 + np.exp(-X @ rng.normal(size=COLUMNS))))
    return lambda w: optax.sigmoid_binary_cross_entropy(X @ w, y).mean() + 1e-3 * w @ w


def by_scipy(fun):
    pair = jax.jit(jax.value_and_grad(fun))
    plain = lambda w: tuple(map(np.asarray, pair(w)))
    return scipy.optimize.minimize(plain, np.zeros(COLUMNS), jac=True, method="L-BFGS-B").x


def main():
    jax.clear_caches()
    solvers = {
        "ours": lambda fun: fo.minimize(fun, np.zeros(COLUMNS)).x,
        "SciPy L-BFGS-B with a fresh `jit`": by_scipy,
    }
    times = {name: [] for name in solvers}
    for seed in range(FITS):
        found = [timed(lambda: solve(objective(seed))) for solve in solvers.values()]
        np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-2)
        for samples, (seconds, _) in zip(times.values(), found, strict=True):
            samples.append(seconds)
    print(f"\n### {FITS} logistic fits of {ROWS} × {COLUMNS}, each with a fresh lambda\n")
    print("| Solver | In all | The first | A later one |\n|---|--:|--:|--:|")
    for name, samples in times.items():
        figures = sum(samples), samples[0], statistics.median(samples[2:])
        print(f"| {name} | {' | '.join(map(duration, figures))} |")

"""Can `result.success` be believed where the objective is no fit of a curve?

Likelihoods, energies and costs, each with one minimum, in units from 1e-9 to 1e9 and times a weight
from 1e-9 to 1e9. Each starts from ones, and from a guess that is within a factor of three.

A success is right within a hundredth of the least value, before the weight, and what the rounding
of x adds. For a likelihood that is a seventh of a standard error. Any other success is false.
"""

import collections
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.verdicts import count_outcomes

UNITS, WEIGHTS = 10.0 ** np.arange(-9, 10, 3), (1e-9, 1.0, 1e9)
ROWS, GAP = 60, 0.01
OUTCOMES = ("right", "failed", "false")


class Problem(NamedTuple):
    fun: Callable  # of the parameters, the data, and NumPy or its like
    draw: Callable  # of a generator and a unit: the data, and parameters that are near the minimum


def normal(p, y, xp):
    return xp.sum(((y - p[0]) * xp.exp(-p[1])) ** 2 / 2 + p[1])


def gamma(p, y, xp):
    """With a shape of three. It is NaN for a negative scale."""
    return xp.sum(y / p[0] + 3 * xp.log(p[0]))


def weibull(p, y, xp):
    z = p[1] * (xp.log(y) - p[0])
    return xp.sum(xp.exp(z) - z - xp.log(p[1]))


def logit(p, data, xp):
    features, signs = data[:, :-1], data[:, -1]
    return xp.sum(xp.logaddexp(0, -signs * (features @ p)))


def poisson(p, data, xp):
    features, counts = data[:, :-1], data[:, -1]
    return xp.sum(xp.exp(features @ p) - counts * (features @ p))


def depot(p, data, xp):
    """The distances from a place to all towns, in the unit of the last row."""
    return xp.sum(xp.sqrt(xp.sum((data[:-1] - p) ** 2, axis=1))) / data[-1, 0]


def crate(p, unit, xp):
    """The surface of an open box of unit volume, whose floor has these sides."""
    a, b = abs(p / unit)
    return 10 * (a * b + 2 / a + 2 / b)


def bond(p, unit, xp):
    """Three atoms in a row, with a soft repulsion and springs between neighbours."""
    gaps = p / unit
    return 10 * (xp.sum(gaps**2) + xp.sum(xp.exp(3 - 3 * gaps)) + xp.exp(3 - 3 * xp.sum(gaps)))


def valley(p, unit, xp):
    """Rosenbrock's, with only the second variable in the unit, and a least value of five."""
    return 100 * (p[1] / unit - p[0] ** 2) ** 2 + (2 - p[0]) ** 2 + 5


def regression(outcomes):
    def draw(rng, unit):
        columns = [np.ones(ROWS), unit * rng.normal(3, 1, ROWS), rng.normal(2000, 10, ROWS)]
        features, truth = np.stack(columns, axis=1), np.array([-101, 0.5 / unit, 0.05])
        return np.column_stack([features, outcomes(rng, features @ truth)]), truth

    return draw


def towns(rng, unit):
    places = unit * rng.normal([500, 40], 1, (ROWS, 2))
    return np.vstack([places, [unit, unit]]), np.mean(places, axis=0)


PROBLEMS = {
    "normal": Problem(
        normal, lambda rng, u: (u * rng.normal(50, 2, ROWS), [50 * u, np.log(2 * u)])
    ),
    "gamma": Problem(gamma, lambda rng, u: (rng.gamma(3, 2 * u, ROWS), [2 * u])),
    "Weibull": Problem(
        weibull, lambda rng, u: (3 * u * rng.weibull(2, ROWS), [np.log(3 * u), 2.0])
    ),
    "logit": Problem(logit, regression(lambda rng, z: np.sign(z + rng.logistic(size=ROWS)))),
    "Poisson": Problem(poisson, regression(lambda rng, z: rng.poisson(np.exp(z)))),
    "depot": Problem(depot, towns),
    "crate": Problem(crate, lambda rng, u: (u, [1.3 * u, 1.3 * u])),
    "bond": Problem(bond, lambda rng, u: (u, [1.1 * u, 1.1 * u])),
    "valley": Problem(valley, lambda rng, u: (u, [2.0, 4 * u])),
}


def cases(problem, dtype, seed):
    """The data as the dtype holds them."""
    rng = np.random.default_rng(seed)
    for unit, weight in itertools.product(UNITS, WEIGHTS):
        data, near = map(np.asarray, problem.draw(rng, unit))
        case = {"data": data.astype(dtype).astype(float), "weight": weight, "near": near}
        yield case | {"start": np.ones(near.size)}
        yield case | {"start": near * 3 ** rng.uniform(-1, 1, near.size)}


def outcome(problem, case, x, dtype):
    """What a success at x is."""
    value = lambda z: problem.fun(z * case["near"], case["data"], np)
    tight = {"xatol": 1e-9, "fatol": 1e-9, "maxfev": 5000}
    best = scipy.optimize.minimize(value, np.ones(x.size), method="Nelder-Mead", options=tight)
    corners = itertools.product((-1, 1), repeat=x.size)
    rounded = max(value(best.x * (1 + 2 * np.finfo(dtype).eps * np.array(c))) for c in corners)
    return "right" if value(x / case["near"]) <= rounded + GAP else "false"


def tally(problem, dtype, seed=0):
    fun = lambda p, case: case["weight"] * problem.fun(p, case["data"], jnp)
    judge = lambda case, x: outcome(problem, case, x, dtype)
    return count_outcomes(fun, list(cases(problem, dtype, seed)), dtype, judge)


def main():
    print("\n### Minima\n\n| Precision | Right | Failed | False |\n|---|--:|--:|--:|")
    for dtype in ("float32", "float64"):
        counts = sum((tally(p, dtype) for p in PROBLEMS.values()), collections.Counter())
        print(f"| {dtype} |", *(f"{counts[word]} |" for word in OUTCOMES), flush=True)

"""Can `result.success` be believed? Curves in raw units, with all defaults.

Each model is tried with data of every size from 1e-12 to 1e9, over spans from 1e-3 to 1e3, near the
origin and far from it. It starts from ones, and from a guess that is fair but for its height.

A success is right within a hundredth of the least value, and what the dtype's rounding adds. Above
that it is false if SciPy, in float64, goes on downhill from it by as much. For a `sum_of_squares`
it is false too if a parameter has no effect. Any other is at a local minimum, or on a plateau.
"""

import collections
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

HEIGHTS, SPANS = 10.0 ** np.arange(-12, 10, 3), (1e-3, 1.0, 1e3)
POINTS, NOISE = 30, 0.03
OUTCOMES = ("right", "local", "failed", "false")


class Curve(NamedTuple):
    shape: Callable  # of the parameters, the times, and NumPy or its like
    truth: Callable  # of the height, the span, and the first time
    origins: tuple = (0,)  # in spans


CURVES = {
    "drift": Curve(
        lambda p, t, xp: p[0] + p[1] * t, lambda h, s, o: [h * (2 + o / s), -h / s], (0, 300, 2e5)
    ),
    "charging": Curve(
        lambda p, t, xp: p[0] * (1 - xp.exp(-t / p[1])), lambda h, s, o: [2 * h, s / 3]
    ),
    "power law": Curve(lambda p, t, xp: p[0] * t ** p[1], lambda h, s, o: [2 * h / s**1.5, 1.5]),
    "hyperbola": Curve(
        lambda p, t, xp: p[0] / (t + p[1]) + p[2], lambda h, s, o: [h * s, s / 4, -h]
    ),
    "step": Curve(
        lambda p, t, xp: p[0] * (1 + xp.tanh((t - p[1]) / p[2])),
        lambda h, s, o: [h, o + s / 2, s / 5],
        (0, 100),
    ),
    "resonance": Curve(
        lambda p, t, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        lambda h, s, o: [h, o + s / 2, s / 8, h],
        (0, 300),
    ),
    "two decays": Curve(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        lambda h, s, o: [3 * h, 12 / s, h, 1 / s],
    ),
}


class Objective(NamedTuple):
    """It is the sum of the squares of `residuals`, up to a constant. Only the judge knows that."""

    fun: Callable  # of the parameters and a case
    residuals: Callable  # the same, in NumPy


def least_squares(curve, is_declared):
    residuals = lambda p, case, xp=jnp: curve.shape(p, case["t"], xp) - case["y"]
    plain = lambda p, case: jnp.sum(residuals(p, case) ** 2)
    fun = fo.sum_of_squares(residuals) if is_declared else plain
    return Objective(fun, lambda p, case: residuals(p, case, np))


def robust(curve):
    """The pseudo-Huber loss, which is no sum of squares to the solver, and has no units."""

    def scaled(p, case, xp):
        return (curve.shape(p, case["t"], xp) - case["y"]) / (NOISE * case["height"])

    def roots(p, case):
        z = scaled(p, case, np)
        return z / np.sqrt(np.sqrt(1 + z * z) + 1)

    return Objective(lambda p, case: jnp.sum(jnp.hypot(1, scaled(p, case, jnp)) - 1), roots)


FORMS = {
    "`sum_of_squares`": lambda curve: least_squares(curve, is_declared=True),
    "a plain sum of squares": lambda curve: least_squares(curve, is_declared=False),
    "a robust loss": robust,
}


def cases(curve, dtype, seed):
    """The data as the dtype holds them."""
    rng = np.random.default_rng(seed)
    for height, span, origin in itertools.product(HEIGHTS, SPANS, curve.origins):
        truth = np.array(curve.truth(height, span, origin * span))
        t = span * (origin + np.linspace(1 / POINTS, 1, POINTS))
        t = t.astype(dtype).astype(float)
        y = curve.shape(truth, t, np) + NOISE * height * rng.normal(size=POINTS)
        data = {"t": t, "y": y.astype(dtype).astype(float), "height": height, "truth": truth}
        yield data | {"start": np.ones(truth.size)}
        guess = curve.truth(1.0, span * rng.uniform(0.85, 1.2), origin * span)
        yield data | {"start": np.array(guess)}


def outcome(objective, case, x, dtype, is_declared):
    """What a success at x is."""
    unit = np.linalg.norm(objective.residuals(case["truth"], case))
    residuals = lambda p: objective.residuals(p, case) / unit
    value = lambda p: np.sum(residuals(p) ** 2)

    def terms(p):
        """How much each residual changes with the whole size of each parameter."""
        return np.abs([residuals(p + 1e-30j * p * e).imag * 1e30 for e in np.eye(p.size)])

    def is_beaten_from(start):
        sizes, tight = np.where(start == 0, case["truth"], start), 1e-14
        scaled = lambda z: residuals(z * sizes)
        options = {"x_scale": "jac", "ftol": tight, "xtol": tight, "gtol": tight, "max_nfev": 500}
        end = (
            sizes
            * scipy.optimize.least_squares(scaled, start / sizes, "cs", method="lm", **options).x
        )
        rounding = np.sum((2 * np.finfo(dtype).eps * terms(end).sum(axis=0)) ** 2)
        return value(x) > 1.01 * value(end) + rounding

    if not np.isfinite(value(x)):
        return "false"
    if not is_beaten_from(case["truth"]):
        return "right"
    if np.any(np.linalg.norm(terms(x), axis=1)[x != 0] < 1e-6 * value(x) ** 0.5):
        return "false" if is_declared else "local"
    return "false" if is_beaten_from(x) else "local"


def count_outcomes(fun, rows, dtype, judge):
    """Solve each case from its start. `judge(case, x)` says what a success at x is."""
    stacked = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    with enable_x64(dtype == "float64"):
        lanes = fo.sweep(fun, lambda case: case["start"][None], cases=stacked)
        found = zip(rows, np.asarray(lanes.x, float)[:, 0], np.ravel(lanes.success), strict=True)
    with np.errstate(all="ignore"):
        return collections.Counter(
            judge(case, x) if success else "failed" for case, x, success in found
        )


def tally(curve, form, dtype, seed=0):
    objective, is_declared = FORMS[form](curve), form == "`sum_of_squares`"
    judge = lambda case, x: outcome(objective, case, x, dtype, is_declared)
    return count_outcomes(objective.fun, list(cases(curve, dtype, seed)), dtype, judge)


def main():
    print("\n### Verdicts\n\n| Objective | Precision | Right | Local | Failed | False |")
    print("|---|---|--:|--:|--:|--:|")
    total = collections.Counter()
    for form, dtype in itertools.product(FORMS, ("float32", "float64")):
        counts = sum(
            (tally(curve, form, dtype) for curve in CURVES.values()), collections.Counter()
        )
        print(f"| {form} | {dtype} |", *(f"{counts[word]} |" for word in OUTCOMES), flush=True)
        total += counts
    print("| all | |", *(f"{total[word] / total.total():.1%} |" for word in OUTCOMES))

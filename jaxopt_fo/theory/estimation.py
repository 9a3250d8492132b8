"""Exact worst cases, by performance estimation (Drori and Teboulle; Taylor, Hendrickx and Glineur).

With L = 1 and μ = r, f is (r/2)‖x‖² plus a convex φ whose gradient u is (1 − r)-Lipschitz. The
unknowns are the Gram matrix G of x₀ − x*, u₀, ..., u_N and the values φ₀, ..., φ_N. Such a φ exists
just when each ordered pair of points, x* among them, meets one inequality that is linear in the
unknowns. So the worst case is a semidefinite program.

A penalty h adds the subgradient and the value at each output of the prox. Moving a linear term from
f to h changes no step, so both may be taken to have their minimum at x*.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.optax_bridge.method import Optimizer, check_method
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.rule import prox_of
from jaxopt_fo.theory.coefficients import Steps, coefficients, proximal_coefficients
from jaxopt_fo.theory.constants import Constants, constants_of
from jaxopt_fo.theory.guarantees import QUANTITIES
from jaxopt_fo.theory.interpolant import Interpolant, Polyhedral
from jaxopt_fo.theory.semidefinite import maximise, packing, require_plain_call

_MOST_STEPS = 63  # the time grows like N⁵ or so
_BENDS = np.geomspace(1e-4, 1, 200)  # of the quadratics φ that set the units, as shares of 1 − r
_SOLVED = 1e-4  # the share by which the solver's lower and upper bounds may differ
_ATTAINED = 5e-4  # and by which a run on the function that it found may


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The worst that a method does on a class.

    Attributes:
        value: The largest gap, distance or gradient norm at the solution after the steps.
        problem: A function of the class, and a start from which `fo.run` attains that.
        prox: For a method with a prox, the penalty that it must have in that run.
    """

    value: float
    problem: Problem
    prox: Prox | None = None


def _points(H: np.ndarray, curvatures: Any, first: np.ndarray, u: Any) -> np.ndarray:
    """The rows x_k of a method that meets the gradients curvatures·x_k + u_k."""
    x = np.zeros((len(H), len(first)))
    for k, row in enumerate(H):
        x[k] = first - row @ (curvatures * x + u)[:-1]
    return x


class _Samples(NamedTuple):
    """Points of a convex function, with x* = 0 last. Their vectors are in the basis of G."""

    x: np.ndarray
    slopes: np.ndarray
    values: np.ndarray  # in that of the unknown values


def _samples(steps: Steps, r: float) -> tuple[_Samples, _Samples | None]:
    """Those of φ, and those of any penalty.

    They may shrink by many orders of magnitude on the way, so each unknown is measured by the
    largest size that it has on a quadratic.
    """
    H, n, bends = steps.points, len(steps.points), (1 - r) * _BENDS[None, :]
    calls = 0 if steps.landings is None else n - 1  # of the prox
    sizes = abs(_points(H, r + bends, np.ones(bends.size), 0.0))
    slope_units = np.append(np.max(bends * sizes, 1), 0)[:, None]
    value_units = np.append(np.max(bends * sizes**2, 1), 0)[:, None]
    u = np.eye(n + 1, 1 + n + calls, k=1) * slope_units
    s = np.eye(n, 1 + n + calls, k=1 + n) * slope_units[:-1]  # its last row is zero
    first = np.eye(1 + n + calls)[0]
    x = np.vstack([_points(H, r, first, u[:-1] + s), 0 * first])
    smooth = _Samples(x, u, np.eye(n + 1, n + calls) * value_units)
    if steps.landings is None:
        return smooth, None
    landed = first - steps.landings @ (r * x[:-1] + u[:-1] + s)[:-1]
    values = np.eye(n, n + calls, k=n) * value_units[:-1]
    return smooth, _Samples(np.vstack([landed, 0 * first]), s, values)


def _worst_samples(
    steps: Steps, r: float, start: tuple[float, float], quantity: str
) -> tuple[float, list[_Samples]]:
    """For L = 1: the worst value, and the samples that attain it, now as plain numbers."""
    smooth, penalty = _samples(steps, r)
    order, count = smooth.x.shape[1], smooth.values.shape[1]
    low, high, weights = packing(order)

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The rows that give aᵀGb."""
        gram = (a[..., low] * b[..., high] + a[..., high] * b[..., low]) * weights / 2
        return np.concatenate([np.zeros((*a.shape[:-1], count)), gram], axis=-1)

    def values(samples: _Samples) -> np.ndarray:
        return np.pad(samples.values, ((0, 0), (0, len(low))))

    def interpolation(samples: _Samples, smoothness: float) -> np.ndarray:
        (x, u, _), value = samples, values(samples)
        i, j = np.nonzero(1 - np.eye(len(x)))
        d, e = x[i] - x[j], u[i] - u[j]
        rows: np.ndarray = value[j] - value[i] + inner(u[j], d) + inner(e, e) / (2 * smoothness)
        return rows

    x, g = smooth.x, r * smooth.x + smooth.slopes
    f, pairs = values(smooth) + r * inner(x, x) / 2, interpolation(smooth, 1 - r)
    gap = f[-2]
    if penalty is not None:
        gap, pairs = gap + values(penalty)[-2], np.vstack([pairs, interpolation(penalty, math.inf)])
    starts = (inner(x[0], x[0]), start[0] ** 2), (f[0], start[1])
    known = [(row, top) for row, top in starts if top < math.inf]
    rows = np.vstack([pairs, *(row for row, _ in known)])
    limits = np.append(np.zeros(len(pairs)), [top for _, top in known])
    objective = {"gap": gap, "distance": inner(x[-2], x[-2]), "gradient": inner(g[-2], g[-2])}
    unit, lengths = np.max(abs(objective[quantity])), np.max(abs(rows), axis=1)
    solved = maximise(
        objective[quantity] / unit,
        rows=[rows / lengths[:, None], -np.eye(len(low), count + len(low), k=count)],
        limits=np.append(limits / lengths, np.zeros(len(low))),
        orders=[order],
    )
    value, status = -unit * solved.obj_val, str(solved.status)
    if "Solved" not in status or not abs(value + unit * solved.obj_val_dual) <= _SOLVED * value:
        raise _unsolved(f"the solver ended with {status}, near {value:.1e} in units of L and R")

    G = np.zeros((order, order))
    G[low, high] = solved.x[count:] / weights
    spectrum, vectors = np.linalg.eigh(G)
    basis = vectors * np.sqrt(np.maximum(spectrum, 0))
    functions = [smooth] if penalty is None else [smooth, penalty]
    return value, [_Samples(a @ basis, b @ basis, c @ solved.x[:count]) for a, b, c in functions]


def _unsolved(what: str) -> RuntimeError:
    return RuntimeError(
        f"The worst case was not found: {what}. It may be infinite, or too large or too small for "
        "float64 to resolve. Try fewer steps."
    )


def _attained(
    function: Interpolant, penalty: Polyhedral | None, x0: np.ndarray, steps: Steps, quantity: str
) -> float:
    """What the method comes to on a function, and any penalty."""
    slopes = np.zeros((steps.points.shape[1], len(x0)))
    for k, row in enumerate(steps.points[:-1]):
        slopes[k] = function.expansion(x0 - row @ slopes)[1]
        if penalty is not None and steps.landings is not None:
            slopes[k] += penalty.subgradient(x0 - steps.landings[k] @ slopes, steps.landings[k, k])
    x = x0 - steps.points[-1] @ slopes
    value, gradient, _ = function.expansion(x)
    gap = value + (0 if penalty is None else np.max(penalty.slopes @ x + penalty.offsets))
    return float(
        gap if quantity == "gap" else np.linalg.norm(x if quantity == "distance" else gradient)
    )


def worst_case(
    method: Optimizer, constants: Constants | Problem, steps: int, quantity: str = "gap"
) -> WorstCase:
    """The exact worst case of a fixed-step method over the convex or strongly convex functions.

    The method may be ours, optax's or your own, schedules included, if its steps are fixed linear
    combinations of past gradients. Those are read off its `update`. It works in float64 whatever
    JAX's setting, needs the `theory` extra, and raises rather than report what it has not solved.

    For one of our methods with a prox, whichever that is, the worst case is also over all convex
    penalties. The gap then includes the penalty, and only the distance of the start counts.

    Args:
        method: The method.
        constants: The class, with mu < L, and a bound on the distance or the gap at the start.
        steps: N, at most 63, or 31 with a prox.
        quantity: The "gap", the "distance" or the "gradient" norm at the solution after N steps.

    >>> worst = fo.theory.worst_case(optax.sgd(0.5, 0.9), fo.theory.Constants(1, distance=1), 10)
    >>> run = fo.run(worst.problem, worst.problem.x0, optax.sgd(0.5, 0.9), 10)
    >>> round(worst.value, 4), round(float(run.value), 4)
    (0.3318, 0.3318)
    """
    require_plain_call("worst_case")
    c, quantity = constants_of(constants), checks.choice("quantity", quantity, QUANTITIES)
    method, count = check_method(method), checks.count("steps", steps, least=1)
    has_prox = prox_of(getattr(method, "rule", None)) is not None
    if count > (most := _MOST_STEPS // 2 if has_prox else _MOST_STEPS):
        raise ValueError(f"`steps` must be at most {most}: the program grows too fast.")
    if c.kind != "convex" or c.mu == c.L:
        raise ValueError("`constants` must be of kind='convex', with mu < L.")
    (distance, gap), L = c.start, c.L
    if has_prox and (distance == math.inf or quantity == "gradient"):
        raise ValueError(
            'With a prox, `constants` needs a `distance`, and `quantity` is "gap" or "distance".'
        )
    gap = math.inf if has_prox else gap
    R = distance if distance < math.inf else math.sqrt(gap / L)
    if not 0 < R < math.inf:
        raise ValueError("`constants` needs a positive `distance` or `gap`.")

    read = (
        proximal_coefficients(method.rule, count)
        if has_prox
        else Steps(coefficients(method, count))
    )
    unitless = Steps(*(None if H is None else L * H for H in read))  # type: ignore[arg-type]
    value, found = _worst_samples(unitless, c.mu / L, (distance / R, gap / (L * R**2)), quantity)
    unit = {"gap": L * R**2, "distance": R, "gradient": L * R}[quantity]
    value = unit * (value if quantity == "gap" else value**0.5)
    smooth, *rest = (_Samples(R * x, L * R * u, L * R**2 * phi) for x, u, phi in found)
    function, x0 = Interpolant.through(*smooth, L, c.mu), smooth.x[0]
    penalty = Polyhedral.through(*rest[0]) if rest else None
    reached = _attained(function, penalty, x0, read, quantity)
    if not abs(reached - value) <= _ATTAINED * value:
        raise _unsolved(
            f"the solver says {value:.4e}, and a run on its function gives {reached:.4e}"
        )
    problem = Problem(function, x0, L, c.mu, 0 * x0, 0.0, "convex")
    return WorstCase(float(value), problem, None if penalty is None else penalty.as_prox())

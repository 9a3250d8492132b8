"""Asking for bounds."""

import bisect
import dataclasses
import math
from typing import Any, cast

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.methods.momentum import accelerated_rate
from jaxopt_fo.optax_bridge.method import Method, Optimizer, check_method
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.problems.quadratics import chain
from jaxopt_fo.rules.rule import prox_of
from jaxopt_fo.theory.constants import Constants, constants_of
from jaxopt_fo.theory.theorems import F, S, Theorem, theorems

QUANTITIES = ("gap", "distance", "gradient")
_MOST_STEPS = 10**7  # each bound has an array of that length; `steps_needed` has no limit


@dataclasses.dataclass(frozen=True)
class Bound:
    """A theorem, evaluated at each step.

    Attributes:
        quantity: What it bounds: the "gap" f(x_k) − f*, the "distance" ‖x_k − x*‖, or the least
            "gradient" norm up to step k. x_k is the method's solution.
        holds_on: The class: "smooth", "convex", "strongly convex" or "quadratic". For a lower
            bound, the "hard instance" or the "worst case" of the class.
        formula: In the notation of docs/theory.md.
        values: For k = 0, 1, ... Where a theorem is silent, infinity, or 0 for a lower bound.
        lower: Whether it bounds from below.
    """

    quantity: str
    holds_on: str
    formula: str
    values: np.ndarray = dataclasses.field(repr=False)
    lower: bool = False

    def __str__(self) -> str:
        return f"{self.quantity} {'≥' if self.lower else '≤'} {self.formula} ({self.holds_on})"


def _evaluate(theorem: Theorem, k: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = np.asarray(theorem.at(np.asarray(k, float)), float)
    return np.where(np.isnan(values), math.inf, values)


def _implied(given: Theorem, quantity: str, c: Constants, free: bool) -> Theorem | None:
    """A bound on another quantity, by smoothness or strong convexity."""
    _, holds_on, formula, at = given
    match given.quantity, quantity:
        case "gap", "distance" if c.mu > 0:
            holds_on = S if holds_on == F else holds_on
            return Theorem(
                quantity, holds_on, f"√(2[{formula}]/μ)", lambda k: (2 * at(k) / c.mu) ** 0.5
            )
        case "gap", "gradient" if free:
            return Theorem(
                quantity, holds_on, f"√(2L[{formula}])", lambda k: (2 * c.L * at(k)) ** 0.5
            )
        case "distance", "gap" if free:
            return Theorem(quantity, holds_on, f"(L/2)[{formula}]²", lambda k: c.L / 2 * at(k) ** 2)
        case "distance", "gradient" if free:
            return Theorem(quantity, holds_on, f"L[{formula}]", lambda k: c.L * at(k))
    return None


def _applicable(method: Any, problem: Problem | Constants) -> list[Theorem]:
    if not isinstance(check_method(method), Method):
        return []
    prox = prox_of(method.rule)
    c = constants_of(problem, prox).completed(composite=prox is not None)
    if all(map(math.isinf, c.start)):
        raise ValueError(
            "Bounds need the distance or the gap at the start. Give `problem` an x0 with a "
            "solution or a minimum, or use fo.theory.Constants(L, distance=...)."
        )
    stated = [t for t in theorems(method.rule, c) if np.isfinite(_evaluate(t, 1))]
    # Each quantity gets what the others imply, unless a theorem on the same class is about it.
    covered = {(t.quantity, t.holds_on) for t in stated}
    implied = (
        _implied(t, quantity, c, prox is None)
        for t in {(t.quantity, t.holds_on): t for t in reversed(stated)}.values()
        for quantity in QUANTITIES
    )
    return stated + [t for t in implied if t and (t.quantity, t.holds_on) not in covered]


def bounds(
    method: Optimizer, problem: Problem | Constants, steps: int, quantity: str | None = None
) -> list[Bound]:
    """Every upper bound that is proved for a method on a problem's class, for k up to `steps`.

    The list is empty where there is none: for the heavy ball beyond quadratics, with restarts, for
    a step too long for L, or for an optimizer that is not ours.

    Args:
        method: The method.
        problem: A `Problem`, from its `x0`, or `Constants`. With a prox, the solution, the minimum
            and the gap are those with the set or penalty.
        steps: The last k.
        quantity: Keep only the bounds on "gap", "distance" or "gradient".

    >>> (bound,) = fo.theory.bounds(fo.nesterov(L=1), fo.theory.Constants(1, distance=1), 3, "gap")
    >>> print(bound, bound.values.round(3))
    gap ≤ 2LR²/(k+1)² (convex) [2.    0.5   0.222 0.125]
    """
    k = np.arange(checks.count("steps", steps, most=_MOST_STEPS) + 1)
    wanted = QUANTITIES if quantity is None else [checks.choice("quantity", quantity, QUANTITIES)]
    found = [t for t in _applicable(method, problem) if t.quantity in wanted]
    # With a prox the gap at the start is not bounded by the distance, and no step has been taken.
    silent = (k == 0) & (found != [] and prox_of(method.rule) is not None)
    return [Bound(*t[:3], np.where(silent, math.inf, _evaluate(t, k))) for t in found]


def steps_needed(
    method: Optimizer, problem: Problem | Constants, accuracy: float, quantity: str = "gap"
) -> int:
    """The fewest steps, one or more, after which some bound guarantees an accuracy.

    >>> fo.theory.steps_needed(fo.nesterov(L=1), fo.theory.Constants(1, distance=1), 1e-6)
    1414
    """
    accuracy, quantity = (
        checks.positive("accuracy", accuracy),
        checks.choice("quantity", quantity, QUANTITIES),
    )
    found = [t for t in _applicable(method, problem) if t.quantity == quantity]

    def enough(k: int) -> bool:
        return any(_evaluate(t, k) <= accuracy for t in found)

    # Some bounds speak only after 2ᵐ − 1 steps. The others fall at every step.
    limit = next((2**power - 1 for power in range(1, 53) if enough(2**power - 1)), None)
    if limit is None:
        raise ValueError(f"No bound guarantees that {quantity} for `method` on this class.")
    return bisect.bisect_left(range(limit), True, lo=limit // 2 + 1, hi=limit, key=enough)


def lower_bounds(problem: Problem | Constants, steps: int) -> list[Bound]:
    """What no method can beat that stays in the span of its gradients, for k up to `steps`.

    For `hard_convex` and `hard_strongly_convex` from 0, the bounds hold on that very problem. For
    anything else they hold for the worst function of its class in enough dimensions, which may be
    another one at each k: a given problem can be much easier.

    >>> print(fo.theory.lower_bounds(fo.problems.hard_convex(9), 4)[0])
    gap ≥ (L/8)(1/(k+1) − 1/(n+1)) (hard instance)
    """
    hard = isinstance(problem, Problem) and problem.function is chain and not np.any(problem.x0)
    if isinstance(problem, Problem) and hard:  # the chain's own constants, whatever is claimed
        L, mu = cast(tuple[float, float], problem.args[:2])
        problem = dataclasses.replace(problem, L=L, mu=mu)
    c, k = constants_of(problem), np.arange(checks.count("steps", steps, most=_MOST_STEPS) + 1.0)
    if c.distance is None:
        raise ValueError("Lower bounds need the distance from the start to a solution.")
    n = len(problem.x0) if isinstance(problem, Problem) and hard else math.inf
    L, R, q = c.L, c.distance, accelerated_rate(c.mu / c.L)
    if c.mu > 0:
        share = "√((q²ᵏ−q²ⁿ)/(1−q²ⁿ))" if hard else "qᵏ"
        distance = R * np.sqrt(np.maximum(q ** (2 * k) - q ** (2 * n), 0) / (1 - q ** (2 * n)))
        found = [
            ("distance", f"{share}R", distance),
            ("gap", f"(μ/2)[{share}R]²", c.mu / 2 * distance**2),
        ]
    else:
        gap = ("gap", "3LR²/(32(k+1)²)", 3 * L * R**2 / (32 * (k + 1) ** 2))
        if hard:
            gap = (
                "gap",
                "(L/8)(1/(k+1) − 1/(n+1))",
                L / 8 * np.maximum(1 / (k + 1) - 1 / (n + 1), 0),
            )
        found = [gap, ("distance", "R/√8", np.full_like(k, R / 8**0.5))]
        if hard:  # the entries that no gradient has reached are (n − k)/(n + 1), ..., 1/(n + 1)
            m = np.maximum(n - k, 0)
            tail = np.sqrt(m * (m + 1) * (2 * m + 1) / 6) / (n + 1)
            found[1] = ("distance", "√(Σ x*ⱼ² over j > k)", tail)
    where = "hard instance" if hard else "worst case"
    return [
        Bound(quantity, where, formula, values, lower=True) for quantity, formula, values in found
    ]

"""The upper bounds of each method.

A method is judged by its steps, not by the constants that it was told: one tuned for a wider class
than the problem's gets the bounds of that class, and one tuned for a narrower class gets none.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxopt_fo.line_search.backtracking import Backtracking
from jaxopt_fo.line_search.silver import SILVER, Silver
from jaxopt_fo.line_search.step import Fixed, Scheduled
from jaxopt_fo.line_search.wolfe import Wolfe
from jaxopt_fo.methods.chebyshev import Chebyshev
from jaxopt_fo.methods.conjugate_gradient import ConjugateGradient
from jaxopt_fo.methods.fista import Fista
from jaxopt_fo.methods.gradient_descent import GradientDescent
from jaxopt_fo.methods.heavy_ball import HeavyBall
from jaxopt_fo.methods.momentum import accelerated_rate
from jaxopt_fo.methods.nesterov import Nesterov
from jaxopt_fo.methods.optimized_gradient import OptimizedGradient, coefficients, last_theta
from jaxopt_fo.theory.constants import Constants

N, F, S, Q = "smooth", "convex", "strongly convex", "quadratic"


class Theorem(NamedTuple):
    quantity: str
    holds_on: str
    formula: str
    at: Callable[[np.ndarray], Any]  # of the step counts, as floats


Theorems: TypeAlias = Iterator[Theorem]


def _slack(c: Constants) -> float:
    """The share by which constants may differ and count as equal.

    It is a few roundings of JAX's floats, but a rate must not feel it, so it is small beside μ/L.
    """
    coarse, fine = 4 * float(jnp.finfo(jnp.result_type(float)).eps), 16 * sys.float_info.epsilon
    return max(min(coarse, 1e-4 * c.mu / c.L) if c.mu > 0 else coarse, fine)


def _covers(c: Constants, L: float, mu: float) -> bool:
    """Whether the class with these constants contains the problem's."""
    slack = _slack(c)
    return c.convex and c.L * (1 - slack) <= L and mu <= c.mu + slack * math.sqrt(c.mu * L)


def _exact(stepper: Any) -> bool:
    return isinstance(stepper, Wolfe) and stepper.exact


def _shortest(search: Any, L: float) -> float:
    """The least step that backtracking can take."""
    return float(min(search.initial, 2 * search.shrink * (1 - search.decrease) / L))


@functools.singledispatch
def theorems(rule: Any, c: Constants) -> Theorems:
    """What is proved of a rule on a class, whose distance and gap are numbers."""
    yield from ()


@theorems.register
def _descent(rule: GradientDescent, c: Constants) -> Theorems:
    L, mu, R, gap = c.L, c.mu, *c.start
    free, contraction = rule.prox is None, (c.L - c.mu) / (c.L + c.mu)
    if isinstance(rule.stepper, Fixed):
        yield from _fixed_descent(float(rule.stepper.size), c, free)
    elif isinstance(rule.stepper, Backtracking):
        least, eta = _shortest(rule.stepper, L), float(rule.stepper.decrease)
        if free:
            yield Theorem(
                "gradient", N, "√(Δ₀/(η·α_min·k))", lambda k: (gap / (eta * least * k)) ** 0.5
            )
        if c.convex and eta >= 0.5:
            yield Theorem("gap", F, "R²/(2α_min·k)", lambda k: R**2 / (2 * least * k))
        if free and mu > 0:
            factor = 1 - 2 * eta * least * mu
            yield Theorem("gap", S, "(1−2ηα_min·μ)ᵏΔ₀", lambda k: factor**k * gap)
    elif isinstance(rule.stepper, Silver) and free and _covers(c, float(rule.stepper.L), 0.0):
        told = float(rule.stepper.L)

        def silver(k: np.ndarray) -> Any:
            m = np.log2(k + 1)
            return np.where(2 ** np.round(m) == k + 1, told * R**2 / (4 * SILVER**m - 2), np.inf)

        yield Theorem("gap", F, "LR²/(4σᵐ−2) at k = 2ᵐ−1", silver)
    elif _exact(rule.stepper):
        yield Theorem("gradient", N, "√(2LΔ₀/k)", lambda k: (2 * L * gap / k) ** 0.5)
    if _exact(rule.stepper) and mu > 0:
        yield Theorem("gap", S, "c²ᵏΔ₀", lambda k: contraction ** (2 * k) * gap)
        if c.kind == Q:
            rate = (L / mu - 1) / (L / mu + (2 * L / mu) ** -0.5)
            yield Theorem("distance", Q, "((κ−1)/(κ+1/√(2κ)))ᵏR", lambda k: rate**k * R)


def _fixed_descent(alpha: float, c: Constants, free: bool) -> Theorems:
    L, mu, R, gap = c.L, c.mu, *c.start
    short, drop = alpha * L <= 1 + _slack(c), alpha * (1 - alpha * L / 2)
    if free and drop > 0:
        yield Theorem("gradient", N, "√(Δ₀/(α(1−αL/2)k))", lambda k: (gap / (drop * k)) ** 0.5)
    if c.convex and short:
        yield Theorem("gap", F, "R²/(2αk)", lambda k: R**2 / (2 * alpha * k))
        if free:
            yield Theorem("gap", F, "2R²/(α(k+4))", lambda k: 2 * R**2 / (alpha * (k + 4)))
            yield Theorem("gap", F, "LR²/(4αLk+2)", lambda k: L * R**2 / (4 * alpha * L * k + 2))
        else:
            yield Theorem("gap", F, "R²/(4αk)", lambda k: R**2 / (4 * alpha * k))
    if c.convex and free and drop > 0 and gap > 0:
        formula = "2Δ₀R²/(2R² + kα(2−αL)Δ₀)"
        yield Theorem("gap", F, formula, lambda k: gap * R**2 / (R**2 + k * drop * gap))
    if mu == 0:
        return
    rate = max(abs(1 - alpha * mu), abs(1 - alpha * L))
    if rate >= 1:
        return
    yield Theorem("gap", S, "max(|1−αμ|, |1−αL|)²ᵏΔ₀", lambda k: rate ** (2 * k) * gap)
    if not free and short:  # the gap at the start may be infinite, and that after one step is not
        formula = "max(|1−αμ|, |1−αL|)²ᵏ⁻²R²/(4α)"
        yield Theorem("gap", S, formula, lambda k: rate ** (2 * k - 2) * R**2 / (4 * alpha))
    yield Theorem("distance", S, "max(|1−αμ|, |1−αL|)ᵏR", lambda k: rate**k * R)
    if alpha * (mu + L) <= 2 * (1 + _slack(c)):
        square = max(1 - 2 * alpha * mu * L / (mu + L), 0.0)
        yield Theorem("distance", S, "(1−2αμL/(μ+L))^(k/2)·R", lambda k: square ** (k / 2) * R)
    if free:
        formula = "(L/2)·max(|1−αμ|, |1−αL|)²ᵏR²"
        yield Theorem("gap", S, formula, lambda k: L / 2 * rate ** (2 * k) * R**2)
    if free and short:
        yield Theorem("gap", S, "(1−(αμ)²/4)ᵏΔ₀", lambda k: (1 - (alpha * mu) ** 2 / 4) ** k * gap)


@theorems.register
def _heavy_ball(rule: HeavyBall, c: Constants) -> Theorems:
    if isinstance(rule.stepper, Fixed) and not isinstance(rule.momentum, Scheduled) and c.kind == Q:
        alpha, q, R = float(rule.stepper.size), math.sqrt(rule.momentum), c.start[0]
        # Any step and momentum are Polyak's for some class.
        if q < 1 and _covers(c, (1 + q) ** 2 / alpha, (1 - q) ** 2 / alpha):
            yield Theorem("distance", Q, "(1+(1+q)k)qᵏR", lambda k: (1 + (1 + q) * k) * q**k * R)


@theorems.register
def _chebyshev(rule: Chebyshev, c: Constants) -> Theorems:
    if c.kind == Q and _covers(c, float(rule.L), float(rule.mu)):
        q, R = accelerated_rate(float(rule.mu / rule.L)), c.start[0]
        yield Theorem("distance", Q, "2qᵏR/(1+q²ᵏ)", lambda k: 2 * q**k / (1 + q ** (2 * k)) * R)


@theorems.register
def _nesterov(rule: Nesterov | Fista, c: Constants) -> Theorems:
    momentum, (R, gap) = rule.momentum, c.start
    if momentum.restarts or not c.convex:
        return
    if (
        isinstance(rule.stepper, Backtracking)
        and rule.stepper.decrease >= 0.5
        and momentum.scheduled
    ):
        least = _shortest(rule.stepper, c.L)
        yield Theorem("gap", F, "2R²/(α_min(k+1)²)", lambda k: 2 * R**2 / (least * (k + 1) ** 2))
    if not isinstance(rule.stepper, Fixed):
        return
    L = 1 / float(rule.stepper.size)
    if momentum.scheduled:
        if _covers(c, L, 0.0):
            yield Theorem("gap", F, "2LR²/(k+1)²", lambda k: 2 * L * R**2 / (k + 1) ** 2)
        return
    if (beta := momentum.constant(1 / L)) is None:
        return
    root = accelerated_rate(beta**2)  # 1/√κ, as q is its own inverse
    if root > 0 and _covers(c, L, L * root**2):
        start = gap + L * root**2 * R**2 / 2
        yield Theorem("gap", S, "(1−1/√κ)ᵏ(Δ₀+μR²/2)", lambda k: (1 - root) ** k * start)
        if c.kind == Q and rule.prox is None:
            formula = "(1+k/√κ)(1−1/√κ)ᵏR"
            yield Theorem("distance", Q, formula, lambda k: (1 + k * root) * (1 - root) ** k * R)


@theorems.register
def _conjugate_gradient(rule: ConjugateGradient, c: Constants) -> Theorems:
    if _exact(rule.stepper) and c.kind == Q:
        q, (R, gap) = accelerated_rate(c.mu / c.L), c.start
        yield Theorem("gap", Q, "LR²/(2(2k+1)²)", lambda k: c.L * R**2 / (2 * (2 * k + 1) ** 2))
        if c.mu > 0:
            yield Theorem("gap", Q, "4q²ᵏΔ₀", lambda k: 4 * q ** (2 * k) * gap)


@functools.lru_cache(maxsize=8)
def _item_table(q: float, length: int) -> np.ndarray:
    table = [1.0]
    for _ in range(length):
        table.append(coefficients(table[-1], q)[2])
    return np.array(table)


def _item_weights(q: float, k: np.ndarray) -> np.ndarray:
    """w = 1/(1 + A_k). Far out, it is bounded by A⁺ ≥ A/(1 − √q)² and √A⁺ ≥ √A + 1."""
    known = np.minimum(k, 2**16).astype(int)
    w, beyond = _item_table(q, 2 ** int(known.max()).bit_length())[known], k - known
    A = 1 / w - 1
    far = np.fmax(A / (1 - q**0.5) ** (2 * beyond), (np.sqrt(A) + beyond) ** 2)
    return np.where(beyond > 0, 1 / (1 + far), w)


@theorems.register
def _optimized(rule: OptimizedGradient, c: Constants) -> Theorems:
    L, q, R = float(rule.L), float(rule.mu / rule.L), c.start[0]
    if not _covers(c, L, q * L):
        return
    if rule.stationary:
        rate = 1 - q**0.5
        yield Theorem("distance", S, "√κ(1−1/√κ)ᵏR", lambda k: rate**k * R / q**0.5)
        yield Theorem(
            "gap", S, "(Lκ/2)(1−1/√κ)²ᵏR²", lambda k: L / (2 * q) * rate ** (2 * k) * R**2
        )
    elif q > 0:

        def distance(k: np.ndarray) -> Any:
            w = _item_weights(q, k)
            return R * np.sqrt(w / (w + q * (1 - w)))

        yield Theorem("distance", S, "R/√(1+A_k/κ)", distance)
    else:
        yield Theorem(
            "gap",
            F,
            "LR²/(2θ_k²)",
            lambda k: L * R**2 / (2 * last_theta(_item_weights(0.0, k)) ** 2),
        )

"""Certified linear rates, by the Lyapunov functions of Taylor, Van Scoy and Lessard (2018).

With L = 1 and μ = r, the gradient is r·y + u, where u is that of a convex φ. V is a quadratic form
in ξ and the next two u, plus a linear form in their φ. If V is positive and ρ²V − V⁺ too, whenever
the points meet the inequalities of the class, then ‖ξ_k‖ ≤ const·ρᵏ.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxopt_fo.optax_bridge.method import Optimizer, check_method
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.theory.constants import Constants, constants_of
from jaxopt_fo.theory.linear_system import System, system_of
from jaxopt_fo.theory.semidefinite import maximise, packing, require_plain_call

_AHEAD = 2  # gradients in V. With one, the heavy ball's rate is off in its fourth digit.
_HALVINGS = 24  # of the interval from the rate on quadratics to 1
_ROUNDING = 64 * np.finfo(float).eps  # of the terms of a matrix, that its eigenvalues must exceed


@dataclasses.dataclass(frozen=True)
class Rate:
    """The ρ of ‖x_k − x*‖ ≤ const·ρᵏ.

    Attributes:
        value: One that is proved on the whole class, or infinity if none below 1 was.
        on_quadratics: The exact one on the quadratics of the class. None can be below it.
    """

    value: float
    on_quadratics: float


class _QuadraticForm(NamedTuple):
    """zᵀ·matrix·z + values·φ, for z = (ξ, u₀, u₁, …). Each has a first axis of unknowns."""

    matrix: np.ndarray
    values: np.ndarray


def _inequalities(system: System, r: float, count: int) -> tuple[_QuadraticForm, np.ndarray]:
    """Those among so many points and the minimiser, each ≥ 0; and the map from z to the next ξ."""
    A, B, C = system
    z = np.eye(len(B) + count)
    states, u = [z[: len(B)]], np.vstack([z[len(B) :], 0 * z[0]])
    for k in range(count):
        states.append(A @ states[k] + np.outer(B, r * C @ states[k] + u[k]))
    y, phi = [*(C @ state for state in states[:-1]), 0 * z[0]], np.eye(count + 1, count)
    matrices, values = [], []
    for i, j in itertools.permutations(range(count + 1), 2):
        slope, change = np.outer(u[j], y[i] - y[j]), u[i] - u[j]
        matrices.append(-(slope + slope.T) / 2 - np.outer(change, change) / (2 * (1 - r)))
        values.append(phi[i] - phi[j])
    return _QuadraticForm(np.array(matrices), np.array(values)), states[1]


def _conditions(system: System, r: float, rho: float) -> tuple[_QuadraticForm, _QuadraticForm, int]:
    """V and ρ²V − V⁺, each less its inequalities. The last so many unknowns are their weights."""
    n, order = len(system.B), len(system.B) + _AHEAD
    of_now, _ = _inequalities(system, r, _AHEAD)
    of_both, following = _inequalities(system, r, _AHEAD + 1)
    low, high, _ = packing(order)
    entries = np.eye(order)[low, :, None] * np.eye(order)[high, None, :]
    V = _QuadraticForm(
        np.concatenate([entries + entries.transpose(0, 2, 1), np.zeros((_AHEAD, order, order))]),
        np.concatenate([np.zeros((len(low), _AHEAD)), np.eye(_AHEAD)]),
    )
    now, later = np.eye(order, order + 1), np.vstack([following, np.eye(order + 1)[n + 1 :]])
    fall = _QuadraticForm(
        rho**2 * now.T @ V.matrix @ now - later.T @ V.matrix @ later,
        V.values @ (rho**2 * np.eye(_AHEAD, _AHEAD + 1) - np.eye(_AHEAD, _AHEAD + 1, k=1)),
    )
    first, second = len(of_now.values), len(of_both.values)
    positive = (
        np.concatenate([a, -b, np.zeros((second, *a.shape[1:]))])
        for a, b in zip(V, of_now, strict=True)
    )
    falling = (
        np.concatenate([a, np.zeros((first, *a.shape[1:])), -b])
        for a, b in zip(fall, of_both, strict=True)
    )
    return _QuadraticForm(*positive), _QuadraticForm(*falling), first + second


def is_certified(system: System, r: float, rho: float) -> bool:
    """Whether a V is found for this rate, and stands a check that owes nothing to the solver."""
    positive, falling, weights = _conditions(system, r, rho)
    size = len(positive.values)

    def less_margin(rows: np.ndarray, margin: Any) -> np.ndarray:
        """The last unknown is the margin, by which all that must be positive is."""
        return -np.column_stack([rows.T, -np.broadcast_to(margin, rows.shape[1])])

    blocks = [
        -less_margin(np.trace(positive.matrix, axis1=1, axis2=2)[:, None], 0),
        less_margin(np.eye(size)[:, -weights:], 0),
        *(less_margin(form.values, 1) for form in (positive, falling)),
    ]
    orders = [form.matrix.shape[1] for form in (positive, falling)]
    for form, (low, high, factors) in zip((positive, falling), map(packing, orders), strict=True):
        blocks.append(less_margin(form.matrix[:, low, high] * factors, 1.0 * (low == high)))
    limits = np.eye(sum(map(len, blocks)))[0]
    found = np.array(maximise(np.eye(size + 1)[-1], blocks, limits, orders, equations=1).x[:-1])
    found[-weights:] = np.maximum(found[-weights:], 0)
    return bool(np.isfinite(found).all()) and _holds(positive, found) and _holds(falling, found)


def _holds(form: _QuadraticForm, unknowns: np.ndarray) -> bool:
    least = np.linalg.eigvalsh(np.tensordot(unknowns, form.matrix, 1))[0]
    terms = np.linalg.norm(np.tensordot(abs(unknowns), abs(form.matrix), 1))
    has_values = unknowns @ form.values >= _ROUNDING * abs(unknowns) @ abs(form.values)
    return bool(least > _ROUNDING * terms and has_values.all())


def certified_rate(system: System, L: float, mu: float, halvings: int = _HALVINGS) -> Rate:
    least, system = system.rate_on_quadratics(L, mu), system._replace(B=L * system.B)
    low, high, best = least, 1.0, math.inf
    for _ in range(halvings if least < 1 else 0):
        middle = (low + high) / 2
        if is_certified(system, mu / L, middle):
            best = high = middle
        else:
            low = middle
    return Rate(best, least)


def rate(method: Optimizer, constants: Constants | Problem) -> Rate:
    """A proved linear rate of a method with constant coefficients, on a strongly convex class.

    The method may be ours, optax's or your own. Its coefficients are read off its `update`, and may
    differ in the first few steps. A semidefinite program seeks a Lyapunov function, which is then
    checked by its eigenvalues. It needs the `theory` extra, and works in float64 whatever JAX's
    setting. A method with no certificate may still converge.

    Args:
        method: The method.
        constants: The class, with 0 < mu < L.

    >>> found = fo.theory.rate(fo.heavy_ball(L=10, mu=1), fo.theory.Constants(10, 1))
    >>> round(found.value, 3), round(found.on_quadratics, 3)
    (0.86, 0.519)
    """
    require_plain_call("rate")
    c = constants_of(constants)
    if c.kind != "convex" or not 0 < c.mu < c.L:
        raise ValueError("`constants` must be of kind='convex', with 0 < mu < L.")
    return certified_rate(system_of(check_method(method)), c.L, c.mu)

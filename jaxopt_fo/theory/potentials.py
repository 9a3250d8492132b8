"""The two classical proofs of Nesterov's rate, followed along a run with step 1/L."""

import dataclasses

import jax
import numpy as np

from jaxopt_fo.core import tree
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.core.result import Result
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.theory.constants import constants_of, solution_of
from jaxopt_fo.theory.verdict import recorded


def _rows(stacked: object) -> np.ndarray:
    return np.asarray(jax.vmap(lambda x: tree.ravel(x)[0])(stacked), float)


def _gammas(count: int) -> np.ndarray:
    """γ₀ = 1, and γ_k² = (1 − γ_k)γ_{k−1}²."""
    gammas = [1.0]
    while len(gammas) < count:
        gammas.append(2 / (1 + np.sqrt(1 + 4 / gammas[-1] ** 2)))
    return np.array(gammas)


@dataclasses.dataclass(frozen=True)
class Lyapunov:
    """Nesterov's Lyapunov function along a run.

    Attributes:
        values: V_k = Δ_k + (L/2)‖(x_k − x*) − ρ²(x_{k−1} − x*)‖².
        limits: What the proof allows V_k to be, given the step before it.
    """

    values: np.ndarray
    limits: np.ndarray


def lyapunov_function(result: Result, problem: Problem, *, mu: float | None = None) -> Lyapunov:
    """The Lyapunov function of a run of `nesterov(L=problem.L, mu=mu)`.

    For mu > 0, ρ² = 1 − 1/√κ and V_{k+1} ≤ ρ²V_k − (L/2)ρ²(1/κ + 1/√κ)‖x_k − y_k‖². For mu = 0, the
    convex schedule, V_k has ρ_{k−1}² = 1 − γ_{k−1}, V₁ ≤ LR²/2, and V_{k+1} ≤ ρ_k²V_k from then on.

    Args:
        result: From `fo.run` with record=("value", "x", "params").
        problem: The objective, with its solution.
        mu: What the method was told. By default the problem's.
    """
    value, xs, ys = recorded(result, "value", "x", "params")
    L, best, x = constants_of(problem).L, solution_of(problem), _rows(xs)
    root = float((problem.mu if mu is None else mu) / L) ** 0.5
    error = x - np.asarray(tree.ravel(best)[0])
    squares = np.full(len(x), 1 - root) if root else np.append(0, 1 - _gammas(len(x))[:-1])
    earlier = np.concatenate([error[:1], error[:-1]])
    values = np.asarray(value, float) - float(problem(best))
    values += L / 2 * np.sum((error - squares[:, None] * earlier) ** 2, axis=1)

    bonus = L / 2 * (root**2 + root) * np.sum((x - _rows(ys)) ** 2, axis=1)
    limits = np.append(np.inf, squares[1:] * (values - bonus)[:-1])
    if not root:
        limits[1:2] = L / 2 * np.sum(error[0] ** 2)
    return Lyapunov(values, limits)


@dataclasses.dataclass(frozen=True)
class EstimateSequence:
    """The quadratics φ_k(x) = minimum_k + (curvature_k/2)‖x − center_k‖², with entry 0 for k = 1.

    They satisfy f(x_k) ≤ minimum_k, and φ_k(x) ≤ f(x) + (curvature_k/2)‖x − x₀‖² for every x.

    Attributes:
        minimum: φ*_k.
        curvature: η_k = γ_{k−1}²L.
        center: z_k, with the parameters as one vector.
    """

    minimum: np.ndarray
    curvature: np.ndarray
    center: np.ndarray


def estimate_sequence(result: Result, problem: Problem) -> EstimateSequence:
    """The estimate sequence of a run of `nesterov(L=problem.L)`, recorded with "params"."""
    (ys,) = recorded(result, "params")
    L, points = constants_of(problem).L, jax.vmap(evaluator(problem, ()))(ys)
    gammas = _gammas(len(points.value))
    minimum, center, rows = 0.0, _rows(ys)[0], []
    for t, y, value, g in zip(
        gammas, _rows(ys), np.asarray(points.value), _rows(points.grad), strict=True
    ):
        curvature = t**2 * L
        minimum = (1 - t) * minimum + t * (value + g @ (center - y)) - g @ g / (2 * L)
        center = center - t / curvature * g
        rows.append((minimum, curvature, center))
    return EstimateSequence(*(np.array(column)[:-1] for column in zip(*rows, strict=True)))

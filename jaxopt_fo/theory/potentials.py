"""The two classical proofs of Nesterov's rate, followed along a run with step 1/L."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxopt_fo.core import tree
from jaxopt_fo.methods.momentum import accelerated_rate
from jaxopt_fo.objective.oracle import evaluator
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.solve.result import Result
from jaxopt_fo.theory.comparison import recorded, require_each_step
from jaxopt_fo.theory.constants import constants_of, solution_of


def _rows(stacked: object) -> np.ndarray:
    return np.asarray(jax.vmap(lambda x: tree.ravel(x)[0])(stacked), float)


def _gammas(count: int) -> np.ndarray:
    """γ₀ = 1, and γ_k² = (1 − γ_k)γ_{k−1}²."""
    gammas = [1.0]
    while len(gammas) < count:
        gammas.append(2 / (1 + np.sqrt(1 + 4 / gammas[-1] ** 2)))
    return np.array(gammas)


def _told(problem: Problem, ys: Any, mu: float | None) -> float:
    """The mu with which `nesterov(L=problem.L, mu=mu)` has made these extrapolated points."""
    L, y = constants_of(problem).L, _rows(ys)
    x = np.vstack([y[0], (y - _rows(jax.vmap(evaluator(problem, ()))(ys).grad) / L)[:-1]])
    gammas, velocity = _gammas(len(y)), np.diff(x, axis=0)
    allowed = tree.eps(ys) ** 0.5 * np.linalg.norm(velocity) + 16 * tree.eps(ys) * np.linalg.norm(y)
    for guess in (float(problem.mu), 0.0) if mu is None else (mu,):
        convex = gammas[1:] * (1 / gammas[:-1] - 1)
        beta = np.full_like(convex, accelerated_rate(guess / L)) if guess else convex
        if np.linalg.norm((y - x)[1:] - beta[:, None] * velocity) <= allowed:
            return guess
    raise ValueError(
        "`result` is not a fresh run of fo.nesterov(L=problem.L, mu=mu) on `problem`. If the "
        "method was told another mu than the problem's or 0, give that as `mu`."
    )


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
        mu: What the method was told. By default the problem's or 0, whichever the run shows.
    """
    require_each_step(result)
    value, xs, ys = recorded(result, "value", "x", "params")
    L, best, x = constants_of(problem).L, solution_of(problem), _rows(xs)
    root = (_told(problem, ys, mu) / L) ** 0.5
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
    For mu > 0 the second is φ_k(x) − f(x) ≤ (1 − 1/√κ)ᵏ(f(x₀) + (μ/2)‖x − x₀‖² − f(x)).

    Attributes:
        minimum: φ*_k.
        curvature: η_k = γ_{k−1}²L, or μ.
        center: z_k, with the parameters as one vector.
    """

    minimum: np.ndarray
    curvature: np.ndarray
    center: np.ndarray


def estimate_sequence(
    result: Result, problem: Problem, *, mu: float | None = None
) -> EstimateSequence:
    """The estimate sequence of a run of `nesterov(L=problem.L, mu=mu)`, recorded with "params".

    `mu` is as in `lyapunov_function`.
    """
    require_each_step(result)
    (ys,) = recorded(result, "params")
    L, mu = constants_of(problem).L, _told(problem, ys, mu)
    points = jax.vmap(evaluator(problem, ()))(ys)
    values = np.asarray(points.value, float)
    shares = np.full(len(values), (mu / L) ** 0.5) if mu else _gammas(len(values))
    minimum, center, rows = values[0], _rows(ys)[0], []
    for t, y, value, g in zip(shares, _rows(ys), values, _rows(points.grad), strict=True):
        curvature, d = t**2 * L, center - y
        kept = 1 - t * mu / curvature  # the old quadratic's share of the new curvature
        minimum = (1 - t) * minimum + t * value - g @ g / (2 * L) + t * kept * (g + mu / 2 * d) @ d
        center = y + kept * d - t / curvature * g
        rows.append((minimum, curvature, center))
    return EstimateSequence(*(np.array(column)[:-1] for column in zip(*rows, strict=True)))

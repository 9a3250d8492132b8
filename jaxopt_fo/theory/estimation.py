"""Exact worst cases, by performance estimation (Drori and Teboulle; Taylor, Hendrickx and Glineur).

With L = 1 and μ = r, f is (r/2)‖x‖² plus a convex φ whose gradient u is (1 − r)-Lipschitz. The
unknowns are the Gram matrix G of x₀ − x*, u₀, ..., u_N and the values φ₀, ..., φ_N. Such a φ exists
just when each ordered pair of points, x* among them, meets one inequality that is linear in the
unknowns. So the worst case is a semidefinite program.
"""

import dataclasses
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.method import check_method
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.theory.coefficients import coefficients
from jaxopt_fo.theory.constants import Constants, constants_of
from jaxopt_fo.theory.guarantees import QUANTITIES
from jaxopt_fo.theory.interpolant import Interpolant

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
    """

    value: float
    problem: Problem


def _maximise(objective: np.ndarray, rows: np.ndarray, limits: np.ndarray, order: int) -> Any:
    """Maximise over (values, packed G) with rows·unknowns ≤ limits and G ⪰ 0."""
    try:
        import clarabel
        from scipy import sparse
    except ImportError as error:
        raise ImportError(
            'fo.theory.worst_case needs the solver Clarabel: pip install "jaxopt_fo[theory]"'
        ) from error
    size, packed = len(objective), order * (order + 1) // 2
    matrix = sparse.vstack([sparse.csc_matrix(rows), -sparse.eye(packed, size, size - packed)])
    cones = [clarabel.NonnegativeConeT(len(rows)), clarabel.PSDTriangleConeT(order)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-9, 1e-11
    right = np.append(limits, np.zeros(packed))
    nothing = sparse.csc_matrix((size, size))
    solver = clarabel.DefaultSolver(nothing, -objective, matrix.tocsc(), right, cones, settings)
    # Clarabel would swallow a Ctrl-C that arrived in its callback, so this thread only waits.
    interrupted = threading.Event()
    solver.set_termination_callback(lambda _: interrupted.is_set())
    with ThreadPoolExecutor(1, "jaxopt_fo") as thread:
        try:
            return thread.submit(solver.solve).result()
        finally:
            interrupted.set()


def _points(H: np.ndarray, curvatures: Any, first: np.ndarray, u: Any) -> np.ndarray:
    """The rows x_k of a method that meets the gradients curvatures·x_k + u_k."""
    x = np.zeros((len(H), len(first)))
    for k, row in enumerate(H):
        x[k] = first - row @ (curvatures * x + u)[:-1]
    return x


def _worst_points(H: np.ndarray, r: float, start: tuple[float, float], quantity: str) -> Any:
    """For L = 1: the worst value, and the points with φ's gradients and values, with x* = 0 last.

    They may shrink by many orders of magnitude on the way, so each unknown is measured by the
    largest size that it has on a quadratic.
    """
    n, bends = len(H), (1 - r) * _BENDS[None, :]
    sizes = abs(_points(H, r + bends, np.ones(bends.size), 0.0))
    u = np.eye(n + 1, k=1) * np.append(np.max(bends * sizes, 1), 0)[:, None]
    phi = np.eye(n + 1, n) * np.append(np.max(bends * sizes**2, 1), 0)[:, None]
    x = np.vstack([_points(H, r, np.eye(n + 1)[0], u[:-1]), np.zeros(n + 1)])
    low, high = np.tril_indices(n + 1)
    weights = np.where(low == high, 1.0, math.sqrt(2))

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The rows that give aᵀGb."""
        gram = (a[..., low] * b[..., high] + a[..., high] * b[..., low]) * weights / 2
        return np.concatenate([np.zeros((*a.shape[:-1], n)), gram], axis=-1)

    values, g = np.column_stack([phi, np.zeros((n + 1, len(low)))]), r * x + u
    f, (i, j) = values + r * inner(x, x) / 2, np.nonzero(1 - np.eye(n + 1))
    d, e = x[i] - x[j], u[i] - u[j]
    pairs = values[j] - values[i] + inner(u[j], d) + inner(e, e) / (2 * (1 - r))
    known = [
        (row, top)
        for row, top in ((inner(x[0], x[0]), start[0] ** 2), (f[0], start[1]))
        if top < math.inf
    ]
    rows = np.vstack([pairs, *(row for row, _ in known)])
    limits = np.append(np.zeros(len(pairs)), [top for _, top in known])
    objective = {"gap": f[-2], "distance": inner(x[-2], x[-2]), "gradient": inner(g[-2], g[-2])}
    unit, lengths = np.max(abs(objective[quantity])), np.max(abs(rows), axis=1)
    solved = _maximise(objective[quantity] / unit, rows / lengths[:, None], limits / lengths, n + 1)

    value, status = -unit * solved.obj_val, str(solved.status)
    if "Solved" not in status or not abs(value + unit * solved.obj_val_dual) <= _SOLVED * value:
        raise _unsolved(f"the solver ended with {status}, near {value:.1e} in units of L and R")
    G = np.zeros((n + 1, n + 1))
    G[low, high] = solved.x[n:] / weights
    spectrum, vectors = np.linalg.eigh(G)
    basis = vectors * np.sqrt(np.maximum(spectrum, 0))
    return value, x @ basis, u @ basis, phi @ solved.x[:n]


def _unsolved(what: str) -> RuntimeError:
    return RuntimeError(
        f"The worst case was not found: {what}. It may be infinite, or too large or too small for "
        "float64 to resolve. Try fewer steps."
    )


def _attained(function: Interpolant, x0: np.ndarray, H: np.ndarray, quantity: str) -> float:
    """What the method comes to on a function."""
    gradients = np.zeros((H.shape[1] + 1, len(x0)))
    for k, row in enumerate(H):
        x = x0 - row @ gradients[:-1]
        value, gradients[k], _ = function.expansion(x)
    return float(
        value
        if quantity == "gap"
        else np.linalg.norm(x if quantity == "distance" else gradients[-1])
    )


def worst_case(
    method: Any, constants: Constants | Problem, steps: int, quantity: str = "gap"
) -> WorstCase:
    """The exact worst case of a fixed-step method over the convex or strongly convex functions.

    The method may be ours, optax's or your own, schedules included, if its steps are fixed linear
    combinations of past gradients. Those are read off its `update`. It works in float64 whatever
    JAX's setting, needs the `theory` extra, and raises rather than report what it has not solved.

    Args:
        method: The method.
        constants: The class, with mu < L, and a bound on the distance or the gap at the start.
        steps: N, at most 63.
        quantity: The "gap", the "distance" or the "gradient" norm at the solution after N steps.

    >>> worst = fo.theory.worst_case(optax.sgd(0.5, 0.9), fo.theory.Constants(1, distance=1), 10)
    >>> run = fo.run(worst.problem, worst.problem.x0, optax.sgd(0.5, 0.9), 10)
    >>> round(worst.value, 4), round(float(run.value), 4)
    (0.3318, 0.3318)
    """
    c, quantity = constants_of(constants), checks.choice("quantity", quantity, QUANTITIES)
    if checks.count("steps", steps, least=1) > _MOST_STEPS:
        raise ValueError(f"`steps` must be at most {_MOST_STEPS}: the program grows too fast.")
    if c.kind != "convex" or c.mu == c.L:
        raise ValueError("`constants` must be of kind='convex', with mu < L.")
    (distance, gap), L = c.start, c.L
    R = distance if distance < math.inf else math.sqrt(gap / L)
    if not 0 < R < math.inf:
        raise ValueError("`constants` needs a positive `distance` or `gap`.")

    H = coefficients(check_method(method), int(steps))
    value, x, u, phi = _worst_points(L * H, c.mu / L, (distance / R, gap / (L * R**2)), quantity)
    unit = {"gap": L * R**2, "distance": R, "gradient": L * R}[quantity]
    value = unit * (value if quantity == "gap" else value**0.5)
    function = Interpolant.through(R * x, L * R * u, L * R**2 * phi, L, c.mu)
    x0 = R * x[0]
    if not abs((found := _attained(function, x0, H, quantity)) - value) <= _ATTAINED * value:
        raise _unsolved(f"the solver says {value:.4e}, and a run on its function gives {found:.4e}")
    return WorstCase(float(value), Problem(function, x0, L, c.mu, 0 * x0, 0.0, "convex"))

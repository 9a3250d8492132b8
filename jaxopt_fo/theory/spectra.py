"""Methods with constant coefficients on quadratics, as linear maps."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Numbers
from jaxopt_fo.line_search.descent import Descent
from jaxopt_fo.line_search.step import Fixed, Scheduled
from jaxopt_fo.methods.gradient_descent import GradientDescent
from jaxopt_fo.methods.heavy_ball import HeavyBall
from jaxopt_fo.methods.nesterov import Nesterov
from jaxopt_fo.optax_bridge.method import Method, Optimizer, check_method
from jaxopt_fo.theory.guarantees import Bound
from jaxopt_fo.theory.linear_system import System, system_of

_DOUBLE_ROOT = 64 * np.finfo(float).eps  # a discriminant of rounding, which a root would magnify
_EIGENVALUES = 1000  # of each spacing, for a method of more than two iterates


def blocks(step: Any, momentum: Any, eigenvalue: Any, nesterov: bool) -> np.ndarray:
    """The 2 × 2 matrices that map (x_k, x_{k−1}) to (x_{k+1}, x_k), for arrays of arguments."""
    t = 1 - step * np.asarray(eigenvalue, float)
    top = ((1 + momentum) * t, -momentum * t) if nesterov else (t + momentum, -momentum)
    entries = np.stack(np.broadcast_arrays(*top, 1.0, 0.0), axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 2)


def radius(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each such matrix, or of each larger one."""
    if matrices.shape[-1] > 2:
        return np.asarray(abs(np.linalg.eigvals(matrices)).max(axis=-1))
    half_trace, determinant = matrices[..., 0, 0] / 2, -matrices[..., 0, 1]
    square = half_trace**2 - determinant
    double = square <= _DOUBLE_ROOT
    real = np.abs(half_trace) + np.sqrt(np.abs(square))
    return np.where(double, np.sqrt(np.abs(determinant)), real)


def companions(system: System, eigenvalues: Any) -> np.ndarray:
    """The maps of its last few iterates. Their first rows are affine in the eigenvalue."""
    order, unit = max(len(system.B), 2), 1 / np.linalg.norm(system.B)

    def first_row(eigenvalue: float) -> np.ndarray:
        row = -np.poly(system.A + eigenvalue * np.outer(system.B, system.C))[1:].real
        return np.pad(row, (0, order - len(row)))

    shares = np.asarray(eigenvalues, float)[..., None] / unit
    matrices = np.tile(np.eye(order, k=-1), (*shares.shape[:-1], 1, 1))
    matrices[..., 0, :] = first_row(0) + shares * (first_row(unit) - first_row(0))
    return matrices


def _classical(method: Optimizer, eigenvalues: Numbers) -> np.ndarray | None:
    """In closed form, for descent, the heavy ball and Nesterov's method with constant numbers."""
    rule = method.rule if isinstance(method, Method) else None
    if not (isinstance(rule, Descent) and isinstance(rule.stepper, Fixed) and rule.prox is None):
        return None
    step = float(rule.stepper.size)
    if isinstance(rule, GradientDescent):
        return blocks(step, 0.0, eigenvalues, nesterov=False)
    if isinstance(rule, HeavyBall) and not isinstance(rule.momentum, Scheduled):
        return blocks(step, float(rule.momentum), eigenvalues, nesterov=False)
    if isinstance(rule, Nesterov) and (beta := rule.momentum.constant(step)) is not None:
        return blocks(step, beta, eigenvalues, nesterov=True)
    return None


def iteration_matrix(method: Optimizer, eigenvalues: Numbers) -> np.ndarray:
    """The map T of (x_k, x_{k−1}) to (x_{k+1}, x_k) along each eigenvector of the Hessian.

    `method` is any with constant coefficients: ours, optax's or your own. The shape is that of
    `eigenvalues`, and then 2 × 2; or d × d, for a method that remembers d > 2 iterates.

    >>> fo.theory.iteration_matrix(fo.heavy_ball(0.5, 0.25), 1.0).tolist()
    [[0.75, -0.25], [1.0, 0.0]]
    """
    known = _classical(check_method(method), eigenvalues)
    return companions(system_of(method), eigenvalues) if known is None else known


def spectral_radius(method: Optimizer, *, L: float, mu: float) -> float:
    """The asymptotic rate on quadratics: the largest spectral radius of T over [mu, L].

    Where T is 2 × 2 that is attained at an end of the interval, and else it is the largest at 2,000
    points. ‖Tᵏ‖ can grow before it falls at this rate.

    >>> round(fo.theory.spectral_radius(fo.heavy_ball(L=9, mu=1), L=9, mu=1), 6)
    0.5
    """
    L, mu = checks.constants(L, mu, "L", "mu")
    ends = _classical(check_method(method), [mu, L])
    return largest_radius(system_of(method), L, mu) if ends is None else float(radius(ends).max())


def largest_radius(system: System, L: float, mu: float) -> float:
    inner = _EIGENVALUES if len(system.B) > 2 else 0
    tried = [
        np.array([mu, L]),
        np.linspace(mu, L, inner),
        np.geomspace(mu or L / _EIGENVALUES**2, L, inner),
    ]
    return float(radius(companions(system, np.concatenate(tried))).max())


@dataclasses.dataclass(frozen=True)
class Certificate:
    """A proof that ‖x_k − x*‖ ≤ constant·rateᵏ·R.

    Attributes:
        matrix: For each eigenvalue, the P with TᵀPT − rate²·P = −rate²·I.
        rate: ρ.
        constant: √(2 cond P).
    """

    matrix: np.ndarray
    rate: float
    constant: float

    def bound(self, steps: int, distance: float) -> Bound:
        """The bound for k up to `steps`, from a start at the given distance."""
        values = self.constant * self.rate ** np.arange(steps + 1.0) * distance
        return Bound("distance", "quadratic", "√(2 cond P)ρᵏR", values)


def lyapunov_matrix(method: Optimizer, eigenvalues: Numbers, rate: float) -> Certificate:
    """Certify a rate above the spectral radius, on the quadratic with these eigenvalues.

    >>> round(fo.theory.lyapunov_matrix(fo.heavy_ball(L=9, mu=1), [1, 9], 0.6).constant, 1)
    16.5
    """
    T, rate = _classical(method, eigenvalues), checks.positive("rate", rate)
    if T is None:  # the constant is for a start at rest
        raise ValueError(
            "`method` must be gradient_descent, heavy_ball or nesterov, with a constant step and "
            "momentum and no restart or prox. For others, use fo.theory.rate."
        )
    if rate <= (least := radius(T).max()):
        raise ValueError(f"`rate` must exceed the spectral radius, {least:.6g}.")
    kronecker = np.einsum("...ki,...lj->...ijkl", T, T).reshape(*T.shape[:-2], 4, 4)
    P = np.linalg.solve(np.eye(4) - kronecker / rate**2, np.eye(2).ravel()).reshape(T.shape)
    spectrum = np.linalg.eigvalsh(P)
    return Certificate(P, rate, float(np.sqrt(2 * spectrum.max() / spectrum.min())))

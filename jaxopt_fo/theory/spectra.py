"""Methods with a constant step and momentum on quadratics, as linear maps."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Numbers
from jaxopt_fo.line_search.step import Fixed, Scheduled
from jaxopt_fo.methods.gradient_descent import GradientDescent
from jaxopt_fo.methods.heavy_ball import HeavyBall
from jaxopt_fo.methods.nesterov import Nesterov
from jaxopt_fo.optax_bridge.method import Optimizer
from jaxopt_fo.rules.rule import prox_of
from jaxopt_fo.theory.guarantees import Bound


def blocks(step: Any, momentum: Any, eigenvalue: Any, nesterov: bool) -> np.ndarray:
    """The 2 × 2 matrices that map (x_k, x_{k−1}) to (x_{k+1}, x_k), for arrays of arguments."""
    t = 1 - step * np.asarray(eigenvalue, float)
    top = ((1 + momentum) * t, -momentum * t) if nesterov else (t + momentum, -momentum)
    entries = np.stack(np.broadcast_arrays(*top, 1.0, 0.0), axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 2)


def radius(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each such matrix."""
    half_trace, determinant = matrices[..., 0, 0] / 2, -matrices[..., 0, 1]
    square = half_trace**2 - determinant
    double = square <= 16 * np.finfo(float).eps  # the root would magnify this rounding to 1e-8
    real = np.abs(half_trace) + np.sqrt(np.abs(square))
    return np.where(double, np.sqrt(np.abs(determinant)), real)


def iteration_matrix(method: Optimizer, eigenvalues: Numbers) -> np.ndarray:
    """The map T of (x_k, x_{k−1}) to (x_{k+1}, x_k) along each eigenvector of the Hessian.

    `method` is `gradient_descent`, `heavy_ball` or `nesterov`, with a constant step and momentum.
    The shape is that of `eigenvalues`, and then 2 × 2.

    >>> fo.theory.iteration_matrix(fo.heavy_ball(0.5, 0.25), 1.0).tolist()
    [[0.75, -0.25], [1.0, 0.0]]
    """
    rule: Any = getattr(method, "rule", None)
    if isinstance(getattr(rule, "stepper", None), Fixed) and prox_of(rule) is None:
        step = float(rule.stepper.size)
        if isinstance(rule, GradientDescent | HeavyBall) and not isinstance(
            getattr(rule, "momentum", 0), Scheduled
        ):
            return blocks(step, float(getattr(rule, "momentum", 0)), eigenvalues, nesterov=False)
        if isinstance(rule, Nesterov) and (beta := rule.momentum.constant(step)) is not None:
            return blocks(step, beta, eigenvalues, nesterov=True)
    raise ValueError(
        "`method` must be gradient_descent, heavy_ball or nesterov, with a constant step and "
        "momentum and no restart or prox."
    )


def spectral_radius(method: Optimizer, *, L: float, mu: float) -> float:
    """The asymptotic rate on quadratics: the largest spectral radius of T over [mu, L].

    It is attained at an end of the interval. ‖Tᵏ‖ can grow before it falls at this rate.

    >>> round(fo.theory.spectral_radius(fo.heavy_ball(L=9, mu=1), L=9, mu=1), 6)
    0.5
    """
    return float(radius(iteration_matrix(method, checks.constants(L, mu, "L", "mu"))).max())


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
    T, rate = iteration_matrix(method, eigenvalues), checks.positive("rate", rate)
    if rate <= (least := radius(T).max()):
        raise ValueError(f"`rate` must exceed the spectral radius, {least:.6g}.")
    kronecker = np.einsum("...ki,...lj->...ijkl", T, T).reshape(*T.shape[:-2], 4, 4)
    P = np.linalg.solve(np.eye(4) - kronecker / rate**2, np.eye(2).ravel()).reshape(T.shape)
    spectrum = np.linalg.eigvalsh(P)
    return Certificate(P, rate, float(np.sqrt(2 * spectrum.max() / spectrum.min())))

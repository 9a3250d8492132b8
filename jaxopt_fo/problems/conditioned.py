"""Families with mu = 1 and L = κ, whose Hessian at the minimiser, zero, is as ill conditioned."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.problems.quadratics import quadratic

# Of the weight of a log-sum-exp, on its stiffest variable. The curvature at the minimiser is that
# share of L, since L is what it would be if all weight were there.
_STIFFEST = 0.9


def _turned(x: jax.Array, rotation: jax.Array | None) -> jax.Array:
    return x if rotation is None else tree.matmul(rotation, x)


@jax.custom_jvp
def _log_cosh(t: jax.Array) -> jax.Array:
    near = jnp.log1p(2 * jnp.sinh(jnp.minimum(abs(t), 1) / 2) ** 2)
    return jnp.where(abs(t) < 1, near, abs(t) + jnp.log1p(jnp.exp(-2 * abs(t))) - math.log(2))


_log_cosh.defjvps(lambda dt, _, t: jnp.tanh(t) * dt)


def _logistic(x: jax.Array, scales: jax.Array, rotation: jax.Array | None) -> jax.Array:
    """4 log cosh(t/2) is twice the logistic losses of t under both labels, less their least sum."""
    return 4 * jnp.sum(_log_cosh(scales * _turned(x, rotation) / 2)) + jnp.sum(x**2) / 2


def _log_sum_exp(
    x: jax.Array, scale: jax.Array, log_weights: jax.Array, rotation: jax.Array | None
) -> jax.Array:
    """log(1 + Σ pᵢ(cosh tᵢ − 1)), in a form that neither overflows nor loses digits near zero."""
    t = abs(scale * _turned(x, rotation))
    shift = jax.lax.stop_gradient(jnp.max(t + log_weights, initial=0))
    terms = jnp.exp(t + log_weights - shift) * jnp.expm1(-t) ** 2 / 2
    return shift + jnp.log1p(jnp.expm1(-shift) + jnp.sum(terms)) + jnp.sum(x**2) / 2


def _chain(x: jax.Array, stiffness: jax.Array, shift: jax.Array) -> jax.Array:
    return (stiffness * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) + shift * jnp.sum(x**2)) / 2


def _excess(kappa: float, n: int, spectrum: str, seed: int) -> np.ndarray:
    """The eigenvalues of the quadratic, less the one that ½‖x‖² brings."""
    (eigenvalues,) = quadratic(kappa, n, L=kappa, spectrum=spectrum, seed=seed).args
    return np.maximum(np.asarray(eigenvalues, float) - 1, 0)


def _rotation(n: int, rotate: bool, seed: int) -> jax.Array | None:
    if not rotate:
        return None
    return jnp.asarray(np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0])


def _problem(
    function: Callable[..., jax.Array], kappa: float, n: int, kind: str, *args: object
) -> Problem:
    return Problem(function, jnp.ones(n), kappa, 1.0, jnp.zeros(n), 0.0, kind, args)


def scaled_quadratic(kappa: float, n: int, spectrum: str, rotate: bool, seed: int) -> Problem:
    return quadratic(kappa, n, L=kappa, spectrum=spectrum, dense=rotate, seed=seed)


def logistic(kappa: float, n: int, spectrum: str, rotate: bool, seed: int) -> Problem:
    """Ridge logistic regression on features of unequal scale, each seen with both labels."""
    scales = jnp.asarray(np.sqrt(_excess(kappa, n, spectrum, seed)))
    return _problem(_logistic, kappa, n, "convex", scales, _rotation(n, rotate, seed))


def log_sum_exp(kappa: float, n: int, spectrum: str, rotate: bool, seed: int) -> Problem:
    """½‖x‖² plus the log-sum-exp of 0 and of ±√(κ − 1)·xᵢ, with weights that follow a spectrum."""
    others = _excess(kappa, n, spectrum, seed)[:-1]
    weights = np.append((1 - _STIFFEST) * others / max(others.sum(), 1), _STIFFEST)
    with np.errstate(divide="ignore"):
        args = math.sqrt(kappa - 1), jnp.asarray(np.log(weights)), _rotation(n, rotate, seed)
    return _problem(_log_sum_exp, kappa, n, "convex", *args)


def hard(kappa: float, n: int, spectrum: str, rotate: bool, seed: int) -> Problem:
    """Nesterov's tridiag(−1, 2, −1), stretched so that its eigenvalues run from 1 to κ."""
    if spectrum != "log" or rotate:
        raise ValueError(
            'The "hard" problem has its own Hessian. Leave out `spectrum` and `rotate`.'
        )
    kappa = checks.number("kappa", kappa, "at least 1, and finite", lambda v: 1 <= v < math.inf)
    least = 2 - 2 * math.cos(math.pi / (n + 1))
    stiffness = (kappa - 1) / (4 - 2 * least)
    return _problem(_chain, kappa, n, "quadratic", stiffness, 1 - stiffness * least)


FAMILIES = {
    "quadratic": scaled_quadratic,
    "logistic": logistic,
    "log_sum_exp": log_sum_exp,
    "hard": hard,
}

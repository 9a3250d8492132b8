"""Quadratics with a chosen spectrum, and the two on which no first-order method is fast."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar
from jaxopt_fo.methods.momentum import accelerated_rate
from jaxopt_fo.problems.problem import Problem, require_size

SPECTRA = ("log", "linear", "random")


def _diagonal(x: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    return jnp.sum(eigenvalues * x**2) / 2


@jax.custom_jvp
def _dense(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.sum(x * tree.matmul(matrix, x)) / 2


@_dense.defjvp
def _one_product(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """Autodiff does not know that the matrix is symmetric, and would multiply by it twice."""
    (x, matrix), (dx, dmatrix) = primals, tangents
    grad = tree.matmul(matrix, x)
    return jnp.sum(x * grad) / 2, jnp.sum(grad * dx) + jnp.sum(x * tree.matmul(dmatrix, x)) / 2


def quadratic(
    kappa: Scalar,
    n: int = 100,
    *,
    L: Scalar = 1.0,
    spectrum: str = "log",
    dense: bool = False,
    seed: int = 0,
) -> Problem:
    """½xᵀAx with eigenvalues from mu = L/kappa to L, and a standard normal start.

    Args:
        kappa: The condition number. With `math.inf`, mu is 0.
        n: The number of variables.
        L: The largest eigenvalue.
        spectrum: "log" or "linear" spacing, or "random": 10^U for uniform U, mapped linearly
            onto [mu, L].
        dense: Whether to rotate A at random. Otherwise it is diagonal.
        seed: Of everything random.
    """
    kappa = checks.number("kappa", kappa, "at least 1", lambda v: v >= 1)
    n, L = checks.count("n", n, least=2), checks.positive("L", L)
    require_size(*[n] * (2 if dense else 1))
    rng, share = np.random.default_rng(seed), np.linspace(0, 1, n)
    if checks.choice("spectrum", spectrum, SPECTRA) == "random":
        draws = np.sort(10 ** rng.uniform(size=n))
        share = (draws - draws[0]) / (draws[-1] - draws[0])
    if spectrum == "log" and isinstance(kappa, float) and math.isinf(kappa):
        raise ValueError("An infinite `kappa` needs spectrum='linear' or 'random'.")
    mu, at = L / kappa, jnp.asarray(share)
    eigenvalues = L * kappa ** (at - 1) if spectrum == "log" else mu * (1 - at) + L * at
    x0, function, data = jnp.asarray(rng.standard_normal(n)), _diagonal, eigenvalues
    if dense:
        rotation = jnp.asarray(np.linalg.qr(rng.standard_normal((n, n)))[0])
        matrix = tree.matmul(rotation * eigenvalues[None, :], rotation.T)
        function, data = _dense, (matrix + matrix.T) / 2
    return Problem(function, x0, L, mu, jnp.zeros(n), 0.0, "quadratic", (data,))


def chain(x: jax.Array, L: Scalar, mu: Scalar, end: Scalar) -> jax.Array:
    """The hard instances, with `end` + 1 as the last diagonal entry of tridiag(−1, 2, −1)."""
    form = x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2) + end * x[-1] ** 2
    return (L - mu) / 8 * (form - 2 * x[0]) + mu / 2 * jnp.sum(x**2)


def hard_convex(n: int, *, L: Scalar = 1.0) -> Problem:
    """Nesterov's (L/4)(½xᵀAx − x₁) with A = tridiag(−1, 2, −1), which is never stored.

    From 0, each gradient reveals one more entry. See `fo.theory.lower_bounds`.
    """
    n, L = checks.count("n", n, least=1), checks.positive("L", L)
    require_size(n)
    solution = jnp.asarray(1 - np.arange(1, n + 1) / (n + 1))
    minimum = -L / 8 * n / (n + 1)
    return Problem(chain, jnp.zeros(n), L, 0.0, solution, minimum, "quadratic", (L, 0.0, 1.0))


def hard_strongly_convex(n: int, *, L: Scalar = 1.0, mu: Scalar) -> Problem:
    """((L − mu)/8)(xᵀAx − 2x₁) + (mu/2)‖x‖², whose solution is xᵢ = qⁱ for q = (√κ − 1)/(√κ + 1).

    A is that of `hard_convex`, with 2 − q as its last diagonal entry.
    """
    L, mu = checks.constants(L, checks.positive("mu", mu), "L", "mu")
    n, q = checks.count("n", n, least=1), accelerated_rate(mu / L)
    require_size(n)
    solution, minimum = q ** jnp.arange(1.0, n + 1), -(L - mu) * q / 8
    return Problem(chain, jnp.zeros(n), L, mu, solution, minimum, "quadratic", (L, mu, 1 - q))

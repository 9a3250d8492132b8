"""Functions that are not quadratic, and that the theory likes to use."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar
from jaxopt_fo.problems.problem import Problem, require_size


def _three_parabolas(x: jax.Array) -> jax.Array:
    outer = 25 * x**2 + jnp.where(x > 2, 72 - 48 * x, 0.0)
    return jnp.sum(jnp.where((x >= 1) & (x <= 2), x**2 + 48 * x - 24, outer))


def heavy_ball_cycle() -> Problem:
    """Lessard, Recht and Packard's function of one variable, with mu = 2 and L = 50.

    From its start, 3.3, the heavy ball with Polyak's tuning falls into a cycle of three points.
    """
    return Problem(_three_parabolas, jnp.array(3.3), 50.0, 2.0, jnp.zeros(()), 0.0, "convex")


def _huber(x: jax.Array, L: Scalar, width: Scalar) -> jax.Array:
    square = tree.dot(x, x)
    return L * jnp.where(square <= width**2, square / 2, width * (tree.root(square) - width / 2))


def huber(n: int = 1, *, L: Scalar = 1.0, width: Scalar = 0.1) -> Problem:
    """L‖x‖²/2 where ‖x‖ ≤ width, and a cone beyond. The start is at distance 1.

    With width 1/(2k + 1), it is the worst case of k steps of gradient descent.
    """
    n, L, width = checks.count("n", n, 1), checks.positive("L", L), checks.positive("width", width)
    require_size(n)
    return Problem(_huber, jnp.full(n, n**-0.5), L, 0.0, jnp.zeros(n), 0.0, "convex", (L, width))


def _log_sum_exp(
    x: jax.Array, A: jax.Array, b: jax.Array, smoothing: Scalar, mu: Scalar
) -> jax.Array:
    return smoothing * jax.nn.logsumexp(tree.matmul(A, x) / smoothing + b) + mu * jnp.sum(x**2) / 2


def log_sum_exp(
    n: int = 20, terms: int = 100, *, smoothing: Scalar = 1.0, mu: Scalar = 0.0, seed: int = 0
) -> Problem:
    """s·log Σ exp(aᵢᵀx/s + bᵢ) + (mu/2)‖x‖², with random terms shifted to make 0 the solution."""
    n, terms = checks.count("n", n, least=1), checks.count("terms", terms, least=2)
    smoothing, mu = checks.positive("smoothing", smoothing), checks.constants(None, mu, "mu")[1]
    require_size(terms, n)
    rng = np.random.default_rng(seed)
    A, weights = rng.standard_normal((terms, n)), rng.dirichlet(np.ones(terms))
    A -= weights @ A
    # The Hessian is the covariance of the aᵢ under some weights, over s.
    spread = min(np.max(np.sum(A**2, axis=1)), np.linalg.norm(A, 2) ** 2 / 2)
    args = (jnp.asarray(A), jnp.asarray(np.log(weights)), smoothing, mu)
    x0, L = jnp.asarray(rng.standard_normal(n)), float(spread) / smoothing + mu
    return Problem(_log_sum_exp, x0, L, mu, jnp.zeros(n), 0.0, "convex", args)


def _rosenbrock(x: jax.Array, steepness: Scalar) -> jax.Array:
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(n: int = 2, *, steepness: Scalar = 100.0) -> Problem:
    """Rosenbrock's curved valley, from (−1.2, 1, −1.2, ...). It is not convex, and has no L."""
    n, args = checks.count("n", n, least=2), (checks.positive("steepness", steepness),)
    require_size(n)
    x0 = jnp.asarray(np.resize([-1.2, 1.0], n))
    return Problem(_rosenbrock, x0, solution=jnp.ones(n), minimum=0.0, args=args)

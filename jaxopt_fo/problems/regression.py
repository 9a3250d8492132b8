"""Regression on your own data. For an intercept, add a column of ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Numbers, Scalar
from jaxopt_fo.problems.problem import Problem


def _checked(X: Any, y: Any, l2: Scalar) -> tuple[jax.Array, jax.Array, Scalar]:
    def array(name: str, given: Any) -> jax.Array:
        given = given if checks.traced(given) else np.asarray(given)
        return jnp.asarray(
            checks.entries(name, given, "free of NaN and infinity", np.isfinite), float
        )

    X, y = array("X", X), array("y", y)
    if X.ndim != 2 or y.shape != X.shape[:1] or not X.size:
        raise ValueError(
            f"`X` must be a matrix with a row for each entry of `y`: {X.shape}, {y.shape}."
        )
    return (
        X,
        y,
        checks.number("l2", l2, "zero or positive, and finite", lambda v: 0 <= v < math.inf),
    )


def _squares(x: jax.Array, X: jax.Array, y: jax.Array, l2: Scalar) -> jax.Array:
    return (jnp.mean((tree.matmul(X, x) - y) ** 2) + l2 * jnp.sum(x**2)) / 2


def least_squares(X: Numbers, y: Numbers, *, l2: Scalar = 0.0) -> Problem:
    """‖Xx − y‖²/(2m) + (l2/2)‖x‖², for m rows. It comes with its solution, of least norm."""
    X, y, l2 = _checked(X, y, l2)
    (m, n), (left, values, right) = X.shape, jnp.linalg.svd(X, full_matrices=False)
    values = jnp.where(values > max(m, n) * tree.eps(X) * values[0], values, 0.0)
    gains = tree.ratio(values, values**2 + m * l2)
    solution = tree.matmul(gains * tree.matmul(y, left), right)
    L, mu = values[0] ** 2 / m + l2, (m >= n) * values[-1] ** 2 / m + l2
    minimum = _squares(solution, X, y, l2)
    return Problem(_squares, jnp.zeros(n), L, mu, solution, minimum, "quadratic", (X, y, l2))


def _logistic(x: jax.Array, X: jax.Array, signs: jax.Array, l2: Scalar) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * tree.matmul(X, x))) + l2 * jnp.sum(x**2) / 2


def logistic_regression(X: Numbers, y: Numbers, *, l2: Scalar = 0.0) -> Problem:
    """The mean logistic loss plus (l2/2)‖x‖², for labels 0 and 1, or −1 and 1.

    scikit-learn's C is 1/(m·l2), for m rows.
    """
    X, y, l2 = _checked(X, y, l2)
    if not checks.traced(y):
        labels = set(np.unique(y).tolist())
        if not (labels <= {0, 1} or labels <= {-1, 1}):
            raise ValueError(f"`y` must hold 0 and 1, or -1 and 1, not {sorted(labels)[:5]}.")
    L = jnp.linalg.norm(X, 2) ** 2 / (4 * len(X)) + l2
    args = (X, jnp.where(y > 0, 1.0, -1.0).astype(X.dtype), l2)
    return Problem(_logistic, jnp.zeros(X.shape[1]), L, l2, kind="convex", args=args)

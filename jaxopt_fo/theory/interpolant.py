"""Convex functions through given points, values and gradients."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import tree
from jaxopt_fo.prox.base import Prox, penalty

_EPS = np.finfo(float).eps


def _least_on_simplex(rows: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The w in the simplex that minimises ½‖wᵀrows‖² + wᵀcosts, by active sets."""
    n, gram = len(costs), rows @ rows.T
    w = np.eye(n)[np.argmin(np.diag(gram) / 2 + costs)]
    blocked, rounding = False, 4 * _EPS * (np.max(np.diag(gram)) + np.max(abs(costs)))
    for _ in range(20 * n):
        slopes, free = gram @ w + costs, w > 0
        if not blocked:
            if not slopes.min() < slopes @ w - rounding:
                break
            free[np.argmin(slopes)] = True
        # The ridge turns a direction with no curvature into a long step, which a bound ends.
        ones = np.ones((free.sum(), 1))
        face = gram[np.ix_(free, free)] + 16 * rounding * np.eye(len(ones))
        system = np.block([[face, ones], [ones.T, np.zeros((1, 1))]])
        move = np.zeros(n)
        move[free] = np.linalg.solve(system, np.append(slopes @ w - slopes[free], 0))[:-1]
        room = np.where(move < 0, w / np.maximum(-move, _EPS**2), np.inf)
        blocked = room.min() < 1
        w = np.where(room <= min(room.min(), 1), 0.0, w + min(room.min(), 1) * move)
    return w / w.sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Interpolant:
    """(μ/2)‖x‖² plus the least, over w in the simplex, of ((L − μ)/2)‖x − Σwᵢzᵢ‖² + Σwᵢcᵢ.

    It is in the class whatever its numbers. Near a worst case many w are almost as good, so they
    are found on the host, in float64.
    """

    L: float
    mu: float
    centres: np.ndarray
    offsets: np.ndarray
    __name__ = "worst_case"

    @classmethod
    def through(cls, x: np.ndarray, u: np.ndarray, phi: np.ndarray, L: float, mu: float) -> Self:
        """The function whose second term has the gradients u and the values φ at the rows of x."""
        return cls(L, mu, x - u / (L - mu), phi - np.sum(u**2, 1) / (2 * (L - mu)))

    def expansion(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian. Along the face of the centres in use, only μ is left."""
        if not np.all(np.isfinite(x)):
            return np.nan, np.full_like(x, np.nan), np.full((x.size, x.size), np.nan)
        rows, bend = x - self.centres, self.L - self.mu
        w = _least_on_simplex(rows, self.offsets / bend)
        d, face = w @ rows, rows[w > 0] - rows[np.argmax(w)]
        value = (self.mu * x @ x + bend * d @ d) / 2 + w @ self.offsets
        hessian = self.L * np.eye(x.size) - bend * np.linalg.pinv(face) @ face
        return value, self.mu * x + bend * d, hessian

    def __call__(self, x: jax.Array) -> jax.Array:
        fixed, n = jax.lax.stop_gradient(tree.scalar(x, x)), x.size

        def expansion(point: np.ndarray) -> np.ndarray:
            return np.hstack([np.ravel(a) for a in self.expansion(point)])

        numbers, d = _on_host(expansion, fixed, 1 + n + n**2), x - fixed
        value, slope, hessian = jnp.split(numbers, [1, 1 + n])
        return value[0] + jnp.sum((slope + tree.matmul(hessian.reshape(n, n), d) / 2) * d)


@dataclasses.dataclass(frozen=True, eq=False)
class Polyhedral:
    """The largest of some affine functions."""

    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def through(cls, x: np.ndarray, slopes: np.ndarray, values: np.ndarray) -> Self:
        return cls(slopes, values - np.sum(slopes * x, 1))

    def subgradient(self, v: np.ndarray, step: float) -> np.ndarray:
        """The one at the prox of v."""
        if not (step > 0 and np.all(np.isfinite(v))):
            return np.zeros_like(v)
        heights = self.slopes @ v + self.offsets
        return _least_on_simplex(self.slopes, -heights / step) @ self.slopes

    def as_prox(self) -> Prox:
        def value(x: jax.Array) -> jax.Array:
            return jnp.max(
                tree.matmul(tree.scalar(self.slopes, x), x) + tree.scalar(self.offsets, x)
            )

        def operator(x: jax.Array, step: jax.Array) -> jax.Array:
            both = jnp.append(x, step)
            return x - step * _on_host(lambda a: self.subgradient(a[:-1], a[-1]), both, x.size)

        return penalty(value, operator)


def _on_host(function: Callable[[np.ndarray], np.ndarray], v: jax.Array, size: int) -> jax.Array:
    """The numbers travel as bytes: the callback's thread may not have float64 turned on."""

    def call(data: Any) -> np.ndarray:
        point = np.frombuffer(np.asarray(data).tobytes(), v.dtype).astype(float)
        return function(point).astype(v.dtype).view(np.uint8).reshape(size, -1)

    shape = jax.ShapeDtypeStruct((size, v.dtype.itemsize), np.uint8)
    data = jax.lax.bitcast_convert_type(v, np.uint8)
    answer = jax.pure_callback(call, shape, data, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(answer, v.dtype)

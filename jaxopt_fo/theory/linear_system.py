"""A method with constant coefficients as a linear system, read off its `update`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.core import tree
from jaxopt_fo.theory.coefficients import coefficients

_TRANSIENT, _WATCHED = 4, 2**16  # steps that may be special, and those that must then be alike
_LEAPS = 2**15  # more steps, between which the counters leap ever further, up to their largest
_ALIKE = 1e-9  # as a share of the coefficients
_SPANNED = 1e-10  # the share of a direction that is left of one that is not new
_EIGENVALUES = 1000  # of the quadratics that are tried; for most methods only the two ends matter


class System(NamedTuple):
    """ξ⁺ = Aξ + Bg, where g is the gradient at y = Cξ."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    def rate_on_quadratics(self, L: float, mu: float) -> float:
        curvatures = np.geomspace(mu, L, _EIGENVALUES)[:, None, None]
        return float(abs(np.linalg.eigvals(self.A + curvatures * np.outer(self.B, self.C))).max())


def system_of(method: Any) -> System:
    """ξ is what gradients can move of the parameter and the state, for one variable."""
    coefficients(method, 2 * _TRANSIENT)  # it refuses what is not linear
    with enable_x64(True):
        counts = np.geomspace(_WATCHED, 2**31 - 2, _LEAPS).astype(np.int64)
        leaps = np.concatenate([np.ones(_WATCHED, np.int64), np.diff(counts)])
        return _system(np.asarray(_jacobians(method, leaps)))


def systems_of(family: Callable[..., Any]) -> Callable[..., System]:
    """The `system_of(family(*numbers))`, for many numbers. It looks at the first steps alone."""

    @jax.jit
    def jacobians(*numbers: float) -> jax.Array:
        return _jacobians(family(*numbers), np.ones(2 * _TRANSIENT, np.int64))

    def system(*numbers: float) -> System:
        with enable_x64(True):
            return _system(np.asarray(jacobians(*map(float, numbers))))

    return system


def _system(jacobians: np.ndarray) -> System:
    jacobians = np.nan_to_num(jacobians[_TRANSIENT:])
    A, B = jacobians[0, :, :-1], jacobians[0, :, -1]
    basis = _reachable(A, B)
    seen = np.concatenate([jacobians[..., :-1] @ basis, jacobians[..., -1:]], axis=-1)
    if np.any(np.ptp(seen, axis=0) > _ALIKE * abs(seen[0]).max(axis=0)):
        raise ValueError(
            "`method` must have constant coefficients, but its step or momentum changes from step "
            "to step, as with a schedule or a restart. Use fo.theory.worst_case for it."
        )
    if not basis.size:
        raise ValueError("`method` never moves: its step is zero.")
    return System(basis.T @ A @ basis, basis.T @ B, basis[0])


def _jacobians(method: Any, leaps: np.ndarray) -> jax.Array:
    """For each step at the minimiser, the derivative of the next ξ by ξ and, last, by g.

    Whatever changes there is a counter. A schedule may change at any count, so the counters go on
    by one of the `leaps` in each step.
    """
    zero = jnp.zeros(1)
    first, structure = jax.tree.flatten((zero, method.init(zero)))
    places = [i for i, a in enumerate(first) if jnp.issubdtype(jnp.result_type(a), jnp.floating)]

    def step(leaves: list[Any], leap: jax.Array) -> tuple[list[Any], jax.Array]:
        point, unravel = ravel_pytree([leaves[i] for i in places])

        def following(both: jax.Array) -> tuple[jax.Array, list[Any]]:
            given = dict(enumerate(leaves)) | dict(zip(places, unravel(both[:-1]), strict=True))
            x, state = jax.tree.unflatten(structure, given.values())
            updates, state = method.update(both[-1:], state, x)
            new = tree.cast_like(jax.tree.leaves((optax.apply_updates(x, updates), state)), leaves)
            return ravel_pytree([new[i] for i in places])[0], new

        jacobian, new = jax.jacfwd(following, has_aux=True)(jnp.append(point, 0.0))
        return jax.tree.map(functools.partial(_extrapolated, leap), leaves, new), jacobian

    return jax.lax.scan(step, tree.cast_like(first, first), jnp.asarray(leaps))[1]


def _extrapolated(steps: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """A leaf after so many steps like the one from old to new."""
    if not jnp.issubdtype(new.dtype, jnp.number):
        return new
    return jnp.where(new == old, new, new + (steps - 1).astype(new.dtype) * (new - old))


def _reachable(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """An orthonormal basis of B, AB, A²B, …"""
    basis, v = np.zeros((len(B), 0)), B
    while basis.shape[1] < len(B):
        new = v - basis @ (basis.T @ v)
        new -= basis @ (basis.T @ new)
        if np.linalg.norm(new) <= _SPANNED * np.linalg.norm(v):
            break
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        v = A @ basis[:, -1]
    return basis

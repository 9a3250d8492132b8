"""Bounds on each entry."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.objective.padding import Padded, Padding
from jaxopt_fo.prox.base import Prox, padded_spread, require_real, spread


def clip(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Like `jnp.clip`, but a point on a bound moves with the bound, not half with each."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


@node
class Box(Prox):
    lower: Tree
    upper: Tree
    needs_leaves = False

    @property
    def exact_mapping(self) -> bool:
        return True

    def limits(self, x: Tree) -> tuple[Tree, Tree]:
        """The bounds, in the shapes and dtypes of x."""
        require_real("box", x)
        lower, upper = spread("lower", self.lower, x), spread("upper", self.upper, x)
        return tree.cast_like(lower, x), tree.cast_like(upper, x)

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        def project(a: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            # Traced bounds have met no check: they may leave no room, or be NaN.
            return jnp.where(lower <= upper, clip(a, lower, upper), jnp.nan)

        return jax.tree.map(project, x, *self.limits(x))

    def _conjugate(self, v: Tree, steps: Tree) -> Tree:
        def beyond(v: jax.Array, t: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return v - clip(v, t * lower, t * upper)

        return jax.tree.map(beyond, v, steps, *self.limits(v))

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        def mapping(g: jax.Array, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            size = jnp.asarray(step, x.dtype)
            return clip(g, (x - upper) / size, (x - lower) / size)

        return tree.entrywise(mapping, g, x, *self.limits(x))

    def _padded(self, padding: Padding) -> "PaddedBox":
        lower = padded_spread("lower", self.lower, padding)
        upper = padded_spread("upper", self.upper, padding)
        has_bounds = np.isfinite([lower.entries, upper.entries])[:, padding.is_own].any()
        return PaddedBox(lower, upper, np.array(has_bounds))


@node
class PaddedBox(Box):
    """It pins the padding. A problem with no bounds has one too, and so the same programs."""

    has_bounds: jax.Array | np.ndarray

    @property
    def binds(self) -> jax.Array:
        return jnp.asarray(self.has_bounds)


UNBOUNDED = Box(-math.inf, math.inf)


def pins_of(padding: Padding) -> PaddedBox:
    """The box that holds the padding alone."""
    limits = (np.where(padding.is_own, side, 0).astype(padding.dtype) for side in (-np.inf, np.inf))
    lower, upper = map(Padded, limits)
    return PaddedBox(lower, upper, has_bounds=np.array(False))


@factory
def box(lower: Tree = None, upper: Tree = None) -> Prox:
    """lower ≤ x ≤ upper. A bound is a number, an array or a pytree; None or infinity for none.

    >>> fo.prox.box(0, 1)([-2.0, 0.5, 3.0]).tolist()
    [0.0, 0.5, 1.0]
    """
    return Box(*checks.interval(lower, upper))


@factory
def non_negative() -> Prox:
    """x ≥ 0."""
    return box(0.0, None)

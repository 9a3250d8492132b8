"""The objective of one round of the Lagrangian method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.outer import SETUP, Outer
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.units import in_units
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.objective.oracle import Evaluate, Point, Residuals
from jaxopt_fo.objective.padding import ROOMS, Padded

_FENCE = 100  # times the size of a round's start, by which x may violate the constraints


class RoundAux(NamedTuple):
    """The aux of a round's objective."""

    objective: Point  # of f alone, without x
    c: jax.Array
    gap: jax.Array  # c − s
    multipliers: jax.Array  # the next ones

    def resized(self, entries: int) -> "RoundAux":
        """With vectors that are cut or padded to this length."""
        vectors = (jnp.pad(v[:entries], (0, max(entries - len(v), 0))) for v in self[1:])
        return RoundAux(self.objective, *vectors)

    def as_carried(self, x: Tree) -> "RoundAux":
        """Where x is padded so are they, and the rounds of all small problems share programs."""
        rooms = ROOMS if isinstance(x, Padded) else ()
        return self.resized(next((room for room in rooms if room >= len(self.c)), len(self.c)))


def shift(terms: Terms, outer: Outer, c: jax.Array) -> tuple[jax.Array, jax.Array]:
    """s, and the next multipliers."""
    # ρ itself may overflow where a constraint is in small units.
    step = 1 / outer.weights / outer.penalty / outer.weights
    shifted = c + outer.multipliers * step
    s = terms.prox(shifted, step)
    return s, jnp.where(s == shifted, 0.0, outer.multipliers + (c - s) / step)


def stray(outer: Outer, start: Tree, x: Tree, gap: jax.Array, units: Tree) -> jax.Array:
    """How far x is from feasible, as a share of what a round from this start allows.

    A penalty too weak to bound f would let x run away. A length at which rounding hides the
    violation counts as far too.
    """
    start, x = in_units(start, units), in_units(x, units)
    reach = jnp.maximum(*map(tree.quick_norm, (outer.weights * outer.gap, start)))
    far = jnp.maximum(tree.quick_norm(outer.weights * gap), tree.eps(x) * tree.quick_norm(x))
    return jnp.where(outer.rounds == SETUP, 0.0, far / _FENCE / jnp.maximum(reach, 1))


@node
class Augmented:
    """f(x) + h(s) + λᵀ(c − s) + ½ Σ ρᵢ(cᵢ − sᵢ)², in a round from some start."""

    f: Evaluate
    terms: Terms
    outer: Outer
    start: Tree
    units: Tree

    def __call__(self, x: Tree) -> Point:
        return self.around(self.f(x))

    def around(self, f: Point) -> Point:
        """Where f is known."""
        terms, outer, x = self.terms, self.outer, f.x
        c, pull = terms.linearise(x)
        s, multipliers = shift(terms, outer, c)
        extra = terms.value(s) + jnp.sum((c - s) * (outer.multipliers + multipliers)) / 2
        value = tree.scalar(f.value, x) + extra
        value = jnp.where(stray(outer, self.start, x, c - s, self.units) > 1, jnp.inf, value)
        parts = RoundAux(f._replace(x=None), c, c - s, multipliers).as_carried(x)
        return Point(x, value, tree.add(f.grad, pull(multipliers)), parts)

    def outputs(self, x: Tree) -> tuple[jax.Array, Tree]:
        point = self(x)
        return point.value, point.aux

    def value(self, x: Tree) -> jax.Array:
        return self(x).value

    def gradient(self, x: Tree) -> Tree:
        return self(x).grad

    @property
    def residuals(self) -> Residuals | None:
        """Near x, each term is half the square of its multiplier over √ρ."""
        own, outer = self.f.residuals, self.outer
        if own is None:
            return None

        def residuals(x: Tree) -> jax.Array:
            multipliers = shift(self.terms, outer, self.terms.c(x))[1]
            terms = multipliers / outer.weights / (2 * outer.penalty) ** 0.5
            return jnp.concatenate([tree.scalar(own(x), terms), terms])

        return residuals

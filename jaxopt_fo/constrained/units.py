"""The units of the variables and of the entries of c, and lengths in them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.linalg.estimates import geometric_mean

_STALE = 30  # the factor by which no row of a K̂ is off, that these units were made for


class Units(NamedTuple):
    """K̂ = √rows·K·√columns."""

    columns: Tree
    rows: jax.Array
    norm: jax.Array  # ‖K̂‖
    coupled: Tree  # unused; stored states have it

    @classmethod
    def unmeasured(cls, x: Tree, zero: jax.Array) -> Self:
        ones = optax.tree.real(optax.tree.ones_like(x))
        return cls(ones, zero + 1, tree.scalar(1, x), ones)

    def are_stale(self, terms: Terms, x: Tree) -> jax.Array:
        """Whether these are of a K in other units: its rows are far from their share of ‖K̂‖."""
        lengths = jnp.sqrt(self.rows) * terms.lengths(x, roots(self.columns)) / self.norm
        is_too_short = geometric_mean(lengths) * _STALE * lengths.size**0.5 < 1
        return is_too_short | (jnp.max(lengths) > _STALE)

    def scales(self, terms: Terms, x: Tree, g: Tree) -> tuple[jax.Array, jax.Array]:
        """How far each entry of c is from its limits, and each slope of f. Their ratio is a τ."""
        margins = terms.margin(terms.c(x)) * jnp.sqrt(self.rows)
        slopes = tree.ravel(weighted(roots(self.columns), jax.tree.map(abs, g)))[0]
        return jnp.where(margins < jnp.inf, margins, 0.0), slopes

    def of_move(self, move: Tree) -> jax.Array:
        """The length of a move of x."""
        return tree.norm(weighted(jax.tree.map(jax.lax.rsqrt, self.columns), move))

    def of_slope(self, slope: Tree) -> jax.Array:
        return tree.norm(weighted(roots(self.columns), slope))

    def of_multipliers(self, s: jax.Array) -> jax.Array:
        return tree.norm(s * jax.lax.rsqrt(self.rows))

    def of_terms(self, c: jax.Array) -> jax.Array:
        return tree.norm(c * jnp.sqrt(self.rows))


def weighted(weights: Tree, v: Tree) -> Tree:
    return tree.entrywise(jnp.multiply, v, weights)


def in_units(x: Tree, units: Tree) -> Tree:
    return tree.entrywise(jnp.divide, x, units)


def roots(squares: Tree) -> Tree:
    return jax.tree.map(jnp.sqrt, squares)

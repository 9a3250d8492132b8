"""The evidence that constraints cannot hold."""

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.engine.walk import Walker

_LENGTHS = 16  # of the trials, each a quarter of the last


def is_least(terms: Terms, walker: Walker, x: Tree, weights: jax.Array) -> jax.Array:
    """Whether no point near x violates the constraints noticeably less.

    The trials lie downhill of x, with the variables as they are and in units of their sizes. The
    first would remove a linear violation, however far away that is.
    """
    c, pull = terms.linearise(x)
    excess = weights * terms.excess(c)
    violation = tree.norm(excess)
    g = pull(weights * tree.ratio(excess, violation))
    relative = jax.tree.map(lambda g, x: g * x * x.conj(), g, x)

    def tried(k: jax.Array) -> jax.Array:
        direction = tree.where(k % 2 == 0, g, relative)
        size = tree.ratio(violation, tree.dot(g, direction)) * 0.25 ** tree.scalar(k // 2, x)
        trial = walker.project(tree.add_scaled(x, -size, direction))
        return tree.norm(weights * terms.excess(terms.c(trial)))

    others = jax.lax.map(tried, jnp.arange(2 * _LENGTHS, dtype=jnp.int32))
    return (violation > 0) & ~jnp.any(others < (1 - tree.eps(x) ** 0.4) * violation)

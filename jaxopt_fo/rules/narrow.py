"""A rule on parameters that round its steps, as those of 16 bits do.

A rule with no search works in float32 at least, so that its momentum can build up from steps that
are each too small to move the parameters.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.objective.oracle import Oracle
from jaxopt_fo.rules.abilities import KeepsPoint, paused
from jaxopt_fo.rules.rule import Move, Proximal, Rule, prox_of, whole_step


def as_kept(rule: Rule, x: Tree) -> Tree:
    """The parameters in the dtypes of a rule's state.

    bfloat16 has the range of float32 and saves memory, but cannot hold the way to a bound exactly.
    """

    def leaf(a: jax.Array) -> jax.Array:
        is_enough = a.dtype == jnp.bfloat16 and prox_of(rule) is None
        return a if is_enough else tree.widen(a)

    return x if rule.searches else jax.tree.map(leaf, x)


def first_state(rule: Rule, x: Tree, feasible: Tree) -> Tree:
    """The state at parameters x, whose nearest point within the prox is given."""
    x = as_kept(rule, x)
    return paused(rule, rule.initial_state(tree.cast_like(feasible, x)), x, x)


def wide_step(rule: Rule, state: Tree, g: Tree, oracle: Oracle) -> Move:
    """A whole step from a state that has been paused."""
    if not rule.searches:
        state, x, g = tree.widened((state, oracle.here.x, g))
        oracle = oracle._replace(here=oracle.here._replace(x=x, grad=g))
    if isinstance(rule, KeepsPoint):
        state = rule.resumed(state, oracle.here.x)
    return whole_step(rule, state, g, oracle)


def rounded(x: Tree, like: Tree) -> Tree:
    """A tree in other dtypes. XLA would else skip a rounding whose result is widened again."""
    x = tree.cast_like(x, like)
    return jax.tree.map(lambda a: jax.lax.optimization_barrier(a) if tree.is_narrow(a) else a, x)


@node
class Narrow(Proximal):
    """A rule with no search, as a driver runs it on such parameters."""

    rule: Rule
    prox: Any  # the rule's own, for the dtypes of the parameters

    @property
    def needs_exact_gradients(self) -> bool:
        return self.rule.needs_exact_gradients

    def initial_state(self, x: Tree) -> Tree:
        return first_state(self.rule, x, x)

    def step(self, state: Tree, x: Tree, g: Tree, oracle: Oracle) -> Move:
        move = wide_step(self.rule, state, g, oracle)
        arrived = rounded(move.params, x)
        kept = paused(self.rule, move.state, move.params, arrived)
        return Move(arrived, tree.cast_like(kept, state))

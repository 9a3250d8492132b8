"""The primal-dual method's iterates as moves from a centre.

Its steps are far shorter than the way that is left, so they would be lost in the rounding of an x
that is far from zero. As moves from a point nearby they keep their digits, as in iterative
refinement, and the origin makes no difference.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.primal_dual import PrimalDual, PrimalDualState
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.prox.box import Box

_FAR = 1 / 64  # the share of the centre, from which a move has few more digits than x itself


class Centred(NamedTuple):
    """The parameters and the state of the method, with the centre taken off all their points."""

    centre: Tree
    move: Tree
    state: PrimalDualState

    @classmethod
    def at_zero(cls, x: Tree, state: PrimalDualState) -> Self:
        return cls(optax.tree.zeros_like(x), x, state)

    def rule(self, rule: PrimalDual) -> PrimalDual:
        """The same method for the moves."""
        if not _has_any_origin(rule):
            return rule
        box = rule.prox and Box(*self._limits(rule))
        terms = rule.terms.around(self.centre)
        return dataclasses.replace(rule, prox=box, terms=terms, centre=self.centre)

    def x(self, rule: PrimalDual) -> Tree:
        """The parameters. A move that is on its bound puts them exactly on theirs."""
        x = tree.add(self.centre, self.move)
        if not isinstance(rule.prox, Box):
            return x

        def leaf(x: jax.Array, move: jax.Array, *limits: jax.Array) -> jax.Array:
            lower, upper, least, most = limits
            inside = jnp.clip(x, lower, upper)
            return jnp.where(move <= least, lower, jnp.where(move >= most, upper, inside))

        return jax.tree.map(leaf, x, self.move, *rule.prox.limits(x), *self._limits(rule))

    def gradient(self, rule: PrimalDual, evaluate: Callable[[Tree], Point]) -> Tree:
        """That of f, which sees only the rounded x. The curvature L makes up for the rest, or the
        gradient would be a staircase, on whose edges the iterates would hover."""
        x, tuning = self.x(rule), self.state.tuning
        lost = tree.sub(self.move, tree.sub(x, self.centre))
        slope = tree.entrywise(jnp.divide, lost, tuning.units.columns)
        return tree.add_scaled(evaluate(x).grad, tuning.L, slope)

    def recentred(self, rule: PrimalDual) -> Self:
        """With the parameters as the centre, if they are far from it and the prox allows that.

        Each centre rounds c in its own way, which the iterates must then follow.
        """
        if not _has_any_origin(rule):
            return self
        units = self.state.tuning.units
        is_far = units.of_move(self.move) > _FAR * units.of_move(self.centre)
        return self.about(tree.where(is_far, self.x(rule), self.centre))

    def about(self, centre: Tree) -> Self:
        """The same points, from another centre."""
        state, tuning, shift = self.state, self.state.tuning, tree.sub(centre, self.centre)
        anchor, (seen, gradient) = tuning.anchor, tuning.looked_at
        tuning = tuning._replace(
            anchor=anchor._replace(v=tree.sub(anchor.v, shift), x=tree.sub(anchor.x, shift)),
            looked_at=(tree.sub(seen, shift), gradient),
        )
        state = state._replace(v=tree.sub(state.v, shift), tuning=tuning)
        return self._replace(centre=centre, move=tree.sub(self.move, shift), state=state)

    def _limits(self, rule: PrimalDual) -> list[Tree]:
        assert isinstance(rule.prox, Box)
        return [tree.sub(limit, self.centre) for limit in rule.prox.limits(self.centre)]


def _has_any_origin(rule: PrimalDual) -> bool:
    """Whether its prox can be moved with no rounding. Any other is about zero anyway."""
    return rule.prox is None or isinstance(rule.prox, Box)

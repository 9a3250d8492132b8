"""The default for many affine penalties: the primal-dual method, where that is safe.

It is over ten times as fast there, but has no probes. So it needs a convex quadratic, and every
variable in some term: one that is in none has no multiplier to measure its slope against.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.store import Arguments, with_stand_ins
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.constrained.convexity import has_negative_curvature
from jaxopt_fo.constrained.lagrangian import Lagrangian
from jaxopt_fo.constrained.outer import Outer
from jaxopt_fo.constrained.primal_dual import PrimalDual, PrimalDualState, suits_primal_dual
from jaxopt_fo.constrained.saddle import SaddleSolver
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.estimates import magnitudes
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.packing import packed_like, unpacked
from jaxopt_fo.core.result import History, Result
from jaxopt_fo.engine.interface import Progress, Transitions
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

_LARGE = 4096  # entries of c; docs/performance.md has the measurement
_SAMPLES = 2  # of a column, which no signs cancel to exactly zero twice


class FirstState(NamedTuple):
    """The primal-dual method's part of a state, in the place of `tolerance`."""

    carried: PrimalDualState
    is_running: jax.Array  # that method has written the state


def is_a_choice(walker: Walker, terms: Terms, x: Tree) -> bool:
    """Whether the form of a problem leaves it to its numbers which method is the default."""
    is_large = tree.size(terms.shapes) >= _LARGE and not terms.are_boxes
    return is_large and suits_primal_dual(terms, walker.prox, x)


def _is_safe(walker: Walker, terms: Terms, x: Tree) -> jax.Array:
    x = walker.project(x)
    columns = magnitudes(terms.linearise(x)[1], terms.zero + 1, _SAMPLES)
    is_coupled = jnp.all(tree.real(columns) > 0)
    return is_coupled & _is_quadratic(walker, x) & ~has_negative_curvature(walker, x)[0]


def _is_quadratic(walker: Walker, x: Tree) -> jax.Array:
    """Whether the gradient is affine, on a feasible segment about as long as x."""
    usual = tree.norm(x) / tree.size(x) ** 0.5
    far = walker.project(tree.add_scaled(x, jnp.where(usual > 0, usual, 1.0), tree.uniform(x, 0)))
    move = tree.sub(far, x)
    start, middle, end = jax.lax.map(
        lambda share: tree.real(walker.evaluate(tree.add_scaled(x, share, move)).grad),
        tree.scalar([0, 0.5, 1], x),
    )
    rounding = tree.eps(x) ** 0.5 * (tree.norm(start) + tree.norm(end))
    return tree.norm(start + end - 2 * middle) <= rounding


@node
class Chosen:
    """The `Transitions` of one of the two methods. A state has a part for each, so that its shapes
    do not depend on the numbers of the problem."""

    walker: Walker  # of the Lagrangian method
    goal: Goal
    terms: Terms
    is_primal_dual: bool = static()

    seldom_probes = False

    @classmethod
    def of(cls, walker: Walker, goal: Goal, terms: Terms, x: Tree) -> Self:
        """Numbers that are being traced count as ones. A wrong choice then fails, and says so."""
        if is_tracing():
            is_safe = with_stand_ins(_is_safe, walker, terms, x)
        else:
            is_safe = bool(Arguments(walker, terms, x).call(_is_safe))
        return cls(walker, goal, terms, is_safe)

    @property
    def _rule(self) -> PrimalDual:
        return PrimalDual(None, self.walker.prox, None, self.terms)

    @property
    def _solver(self) -> Transitions:
        if self.is_primal_dual:
            return SaddleSolver(self.walker._replace(rule=self._rule), self.goal)
        return Lagrangian(self.walker, self.goal, self.terms)

    def begin(self, state: SolverState) -> Progress:
        if not self.is_primal_dual:
            return self._solver.begin(state._replace(tolerance=None))
        carried = self._rule.init(state.params)
        if isinstance(first := state.tolerance, FirstState):
            carried = tree.where(first.is_running, packed_like(first.carried, carried), carried)
        return self._solver.begin(SolverState(state.params, carried))

    def take_steps(self, solve: Any, until: Any, schedule: Schedule) -> Progress:
        return self._solver.take_steps(solve, until, schedule)

    def is_waiting(self, solve: Any) -> jax.Array:
        return self._solver.is_waiting(solve)

    def examine(self, solve: Any) -> Progress:
        return self._solver.examine(solve)

    def result(self, solve: Any) -> Result:
        return self._with_both_parts(self._solver.result(solve))

    def interim(self, solve: Any) -> Result:
        return self._with_both_parts(self._solver.interim(solve))

    def entry(self, solve: Any, fields: frozenset[str]) -> History:
        return self._solver.entry(solve, fields)

    def conditions(self) -> Conditions:
        return self._solver.conditions()

    def _with_both_parts(self, result: Result) -> Result:
        state, x = result.state, result.state.params
        first = state.carried if self.is_primal_dual else self._rule.init(x)
        if self.is_primal_dual:
            state = SolverState(
                x, self.walker.rule.init(x), outer=Outer.before_start(self.terms.zero)
            )
        state = state._replace(tolerance=FirstState(first, jnp.array(self.is_primal_dual)))
        return dataclasses.replace(result, state=unpacked(state))

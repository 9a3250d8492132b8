"""The default for many affine penalties: the primal-dual method, where that is safe.

It is over ten times as fast there, but has no probes. So it needs a convex quadratic, and every
variable in some term: one that is in none has no multiplier to measure its slope against.
"""

import dataclasses
import functools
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
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.packing import packed_like, unpacked
from jaxopt_fo.linalg.estimates import magnitudes
from jaxopt_fo.objective.oracle import Evaluate, Objective, Point
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Fused, Inner, Progress, Solver, Stage
from jaxopt_fo.solve.result import Result, SolverState

_LARGE = 4096  # entries of c; docs/performance.md has the measurement
_SAMPLES = 2  # of a column, which no signs cancel to exactly zero twice


class FirstState(NamedTuple):
    """The primal-dual method's part of a state, in the place of `tolerance`."""

    carried: PrimalDualState
    is_running: jax.Array  # that method has written the state


def is_a_choice(iteration: Iteration, terms: Terms, x: Tree) -> bool:
    """Whether the form of a problem leaves it to its numbers which method is the default."""
    is_large = tree.size(terms.shapes) >= _LARGE and not terms.are_boxes
    return is_large and suits_primal_dual(terms, iteration.prox, x)


def _is_safe(objective: Evaluate, iteration: Iteration, terms: Terms, x: Tree) -> jax.Array:
    x = iteration.project(x)
    columns = magnitudes(terms.linearise(x)[1], terms.zero + 1, _SAMPLES)
    is_coupled = jnp.all(tree.real(columns) > 0)
    is_convex = ~has_negative_curvature(objective, iteration, x)[0]
    return is_coupled & _is_quadratic(objective, iteration, x) & is_convex


def _is_quadratic(objective: Evaluate, iteration: Iteration, x: Tree) -> jax.Array:
    """Whether the gradient is affine, on a feasible segment about as long as x."""
    usual = tree.norm(x) / tree.size(x) ** 0.5
    far = iteration.project(
        tree.add_scaled(x, jnp.where(usual > 0, usual, 1.0), tree.uniform(x, 0))
    )
    move = tree.sub(far, x)
    start, middle, end = jax.lax.map(
        lambda share: tree.real(objective(tree.add_scaled(x, share, move)).grad),
        tree.scalar([0, 0.5, 1], x),
    )
    rounding = tree.eps(x) ** 0.5 * (tree.norm(start) + tree.norm(end))
    return tree.norm(start + end - 2 * middle) <= rounding


@node
class Chosen(Solver[Progress]):
    """One of the two methods. A state has a part for each, so that its shapes do not depend on the
    numbers of the problem."""

    iteration: Iteration  # of the Lagrangian method
    goal: Goal
    terms: Terms
    is_fit: bool = static()
    is_primal_dual: bool = static()

    @classmethod
    def of(
        cls, objective: Objective, iteration: Iteration, goal: Goal, terms: Terms, x: Tree
    ) -> Self:
        """Numbers that are being traced count as ones. A wrong choice then fails, and says so."""
        if is_tracing():
            is_safe = with_stand_ins(_is_safe, objective, iteration, terms, x)
        else:
            is_safe = bool(Arguments(objective, iteration, terms, x).call(_is_safe))
        return cls(iteration, goal, terms, objective.is_fit, is_safe)

    @property
    def _rule(self) -> PrimalDual:
        return PrimalDual(None, self.iteration.prox, None, self.terms)

    @property
    def _solver(self) -> Solver:
        if self.is_primal_dual:
            return SaddleSolver(Iteration(self._rule), self.goal)
        return Lagrangian(self.iteration, self.goal, self.terms, self.is_fit)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(map(_of_the_chosen, self._solver.stages))

    def begin(self, state: SolverState, like: Point) -> Any:
        if not self.is_primal_dual:
            return self._solver.begin(state._replace(tolerance=None), like)
        carried = self._rule.initial_state(state.params)
        if isinstance(first := state.tolerance, FirstState):
            carried = tree.where(first.is_running, packed_like(first.carried, carried), carried)
        return self._solver.begin(SolverState(state.params, carried), like)

    def result(self, solve: Progress) -> Result:
        return self._with_both_parts(self._solver.result(solve))

    def solution(self, solve: Progress) -> Wanted | None:
        return self._solver.solution(solve)

    def reporting(self, solve: Progress, answer: Point | None) -> Any:
        return self._solver.reporting(solve, answer)

    def inner(self, objective: Evaluate, solve: Progress) -> Inner:
        return self._solver.inner(objective, solve)

    def conditions(self, objective: Evaluate) -> Conditions:
        return self._solver.conditions(objective)

    def _with_both_parts(self, result: Result) -> Result:
        state, x = result.state, result.state.params
        first = state.carried if self.is_primal_dual else self._rule.initial_state(x)
        if self.is_primal_dual:
            state = SolverState(
                x, self.iteration.rule.initial_state(x), outer=Outer.before_start(self.terms.zero)
            )
        state = state._replace(tolerance=FirstState(first, jnp.array(self.is_primal_dual)))
        return dataclasses.replace(result, state=unpacked(state))


@functools.cache  # so that a stage stays the same key of a program
def _of_the_chosen(stage: Stage) -> Stage:
    if not isinstance(stage, Fused):
        return stage
    return Fused(stage.phases, lambda chosen, *rest: stage.work(chosen._solver, *rest))

"""The default for large affine penalties: the primal-dual method, and the Lagrangian one behind it.

The second takes over, from the same start, if f is no convex quadratic or the first cannot arrive.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.lagrangian import Lagrangian, Rounds
from jaxopt_fo.constrained.optimality import TOLERANCE
from jaxopt_fo.constrained.primal_dual import PrimalDual, PrimalDualState, curved_terms
from jaxopt_fo.constrained.saddle import SaddleSolver, Seeking
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.packing import packed_like
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.engine.history import entry_of
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

_LARGE = 4096  # entries of c; docs/constraints.md has the measurement
_TRIAL = 2000  # steps of the first method, before it is judged by its pace


class FirstState(NamedTuple):
    """What a stored state has in the place of `tolerance`. All else is the second method's."""

    carried: PrimalDualState
    is_running: jax.Array


class Both(NamedTuple):
    """A solve under way."""

    first: Seeking
    second: Rounds
    is_first: jax.Array

    @property
    def steps(self) -> jax.Array:
        return self.first.steps + self.second.steps

    @property
    def status(self) -> jax.Array:
        return jnp.where(self.is_first, self.first.status, self.second.status)

    @property
    def residual(self) -> jax.Array:
        return jnp.where(self.is_first, self.first.residual, self.second.residual)


def pays(walker: Walker, terms: Terms, x: Tree) -> bool:
    """Whether the primal-dual method is worth a try."""
    is_convex = terms.are_convex and (walker.prox is None or walker.prox.is_convex)
    is_large = tree.size(terms.shapes) >= _LARGE and not terms.are_boxes
    return is_large and is_convex and not tree.is_narrow(x) and not curved_terms(terms, x)


class Relay(NamedTuple):
    walker: Walker  # of the second method
    goal: Goal
    terms: Terms

    @property
    def seldom_probes(self) -> bool:
        return False

    @property
    def _first(self) -> SaddleSolver:
        rule = PrimalDual(None, self.walker.prox, None, self.terms)
        return SaddleSolver(self.walker._replace(rule=rule), self.goal)

    def _second(self, spent: Any) -> Lagrangian:
        left = jnp.asarray(self.goal.max_steps, jnp.int32) - spent
        return Lagrangian(self.walker, dataclasses.replace(self.goal, max_steps=left), self.terms)

    def begin(self, state: SolverState) -> Both:
        fresh = self._first.rule.init(state.params)
        stored = FirstState(fresh, jnp.array(state.outer is None))
        second = self._second(0).begin(state._replace(tolerance=None))
        if isinstance(state.tolerance, FirstState):
            stored = tree.cast_like(packed_like(state.tolerance, stored), stored)
        return Both(
            self._first.begin(SolverState(state.params, stored.carried)), second, stored.is_running
        )

    def take_steps(self, solve: Both, until: Any, schedule: Schedule) -> Both:
        """Neither takes a step before its first examination, or after its last."""
        first = self._first.take_steps(solve.first, until, schedule)
        second = self._second(first.steps).take_steps(solve.second, until - first.steps, schedule)
        return Both(first, second, solve.is_first)

    def is_waiting(self, solve: Both) -> jax.Array:
        first, second = (
            self._first.is_waiting(solve.first),
            self._second(0).is_waiting(solve.second),
        )
        return jnp.where(solve.is_first, first, second)

    def examine(self, solve: Both) -> Both:
        def in_first() -> Both:
            first = self._first.examine(solve.first)
            is_new = first.examinations == 1
            is_unfit = flow.cond(is_new, lambda: ~self._is_quadratic(first.x), lambda: is_new)
            gives_up = is_unfit | self._is_hopeless(first)
            first = first._replace(due=jnp.where(gives_up, first.steps, first.due))
            return Both(first, solve.second, ~gives_up)

        def in_second() -> Both:
            return solve._replace(second=self._second(solve.first.steps).examine(solve.second))

        return flow.cond(solve.is_first, in_first, in_second)

    def result(self, solve: Both) -> Result:
        second = self._second(solve.first.steps).result(solve.second)
        return self._joined(solve, self._first.result(solve.first), second)

    def interim(self, solve: Both) -> Result:
        second = self._second(solve.first.steps).interim(solve.second)
        return self._joined(solve, self._first.interim(solve.first), second)

    def entry(self, solve: Both, fields: frozenset[str]) -> History:
        return entry_of(self.interim(solve), fields)

    def conditions(self) -> Conditions:
        return self._first.conditions()

    def _is_quadratic(self, x: Tree) -> jax.Array:
        """Whether the gradient is affine and rises, on a feasible segment about as long as x."""
        usual = tree.norm(x) / tree.size(x) ** 0.5
        far = self.walker.project(
            tree.add_scaled(x, jnp.where(usual > 0, usual, 1.0), tree.uniform(x, 0))
        )
        move = tree.sub(far, x)
        slopes = jax.lax.map(
            lambda share: self.walker.evaluate(tree.add_scaled(x, share, move)).grad,
            tree.scalar([0, 0.5, 1], x),
        )
        start, middle, end = (jax.tree.map(lambda a, k=k: a[k], slopes) for k in range(3))
        bend = tree.norm(tree.add_scaled(tree.add(start, end), -2, middle))
        rounding = tree.eps(x) ** 0.5 * (tree.norm(start) + tree.norm(end))
        rises = tree.dot(tree.sub(end, start), move) >= -rounding * tree.norm(move)
        return (bend <= rounding) & rises

    def _is_hopeless(self, first: Seeking) -> jax.Array:
        """Whether it has failed, or would even at a pace of 1/k², while half the steps are left."""
        most = tree.scalar(self.goal.max_steps, first.error)
        share = tree.scalar(first.steps, first.error) / most
        if self.goal.tol is None:
            shortfall = first.error / TOLERANCE
        else:
            shortfall = first.residual / tree.scalar(self.goal.tol, first.error)
        is_slow = (first.steps >= _TRIAL) & (share <= 0.5) & ~(shortfall * share**2 <= 1)
        has_failed = (first.status == Status.NONFINITE) | (first.status == Status.INFEASIBLE)
        return has_failed | (is_slow & (first.status == RUNNING))

    def _joined(self, solve: Both, first: Result, second: Result) -> Result:
        has_done_better = (first.value < second.value) & (first.violation <= second.violation)
        has_failed = (second.status != Status.CONVERGED) & (second.status != RUNNING)
        is_first = solve.is_first | (has_failed & has_done_better)
        chosen = tree.where(
            is_first, *(dataclasses.replace(r, state=None) for r in (first, second))
        )
        state = second.state._replace(
            params=tree.where(solve.is_first, first.state.params, second.state.params),
            tolerance=FirstState(first.state.carried, solve.is_first),
        )
        result: Result = dataclasses.replace(
            chosen,
            steps=solve.steps,
            evaluations=first.evaluations + second.evaluations,
            status=solve.status,
            state=state,
        )
        return result

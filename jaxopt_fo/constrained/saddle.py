"""A solve by the primal-dual method: its steps, and examinations that grow ever rarer."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained import optimality
from jaxopt_fo.constrained.conditions import kkt_conditions
from jaxopt_fo.constrained.optimality import Errors, Largest, Pair
from jaxopt_fo.constrained.primal_dual import PERIOD, PrimalDual, PrimalDualState, is_looking
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.violation import is_least
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.diagnosis import Diagnosis
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.core.result import RUNNING, History, Result, Status, first_status
from jaxopt_fo.engine.history import entry_of
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.stopping import Goal, precision
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

_RARER = 4  # the steps so far over those to the next examination, which costs about five steps
_FEWEST = 4 * PERIOD  # steps from one to the next
_WORTH = 3  # the gain in accuracy for which it is worth doubling the steps
_SETTLED = 1e-2  # the share by which a violation that is at its least changes in a doubling
_PATIENCE = 200  # steps before progress is judged


class Milestone(NamedTuple):
    """Where a solve stood at half its steps or fewer."""

    steps: jax.Array
    error: jax.Array
    violation: jax.Array


class Seeking(NamedTuple):
    """A solve under way."""

    x: Tree
    carried: PrimalDualState
    steps: jax.Array
    due: jax.Array  # the step of the next examination
    examinations: jax.Array
    largest: Largest
    milestone: Milestone
    has_passed: jax.Array
    error: jax.Array  # these two are of the best pair that has, or else of the last
    found: Result

    @property
    def status(self) -> jax.Array:
        status: jax.Array = self.found.status
        return status

    @property
    def residual(self) -> jax.Array:
        residual: jax.Array = self.found.residual
        return residual


class SaddleSolver(NamedTuple):
    """The `Transitions` of the primal-dual method."""

    walker: Walker
    goal: Goal

    @property
    def rule(self) -> PrimalDual:
        assert isinstance(self.walker.rule, PrimalDual)
        return self.walker.rule

    @property
    def terms(self) -> Terms:
        terms: Terms = self.rule.terms
        return terms

    @property
    def seldom_probes(self) -> bool:
        return False

    def begin(self, state: SolverState) -> Seeking:
        x, zero, never = state.params, jnp.int32(0), tree.scalar(jnp.inf, state.params)
        shapes = jax.eval_shape(lambda: self._report(self._pair(x, state.carried)))
        found = dataclasses.replace(optax.tree.zeros_like(shapes), status=zero + RUNNING)
        sizes = tree.ravel(optax.tree.real(optax.tree.zeros_like(x)))[0]
        largest, milestone = Largest(sizes, self.terms.zero), Milestone(zero, never, never)
        return Seeking(
            x=x,
            carried=state.carried,
            steps=zero,
            due=zero,
            examinations=zero,
            largest=largest,
            milestone=milestone,
            has_passed=jnp.array(False),
            error=never,
            found=found,
        )

    def take_steps(self, solve: Seeking, until: Any, schedule: Schedule) -> Seeking:
        """The steps between two looks have a loop of their own, which carries no tuning."""
        last = solve.carried.taken + jnp.minimum(until, solve.due) - solve.steps

        def is_going(carry: tuple[Tree, PrimalDualState]) -> jax.Array:
            return carry[1].taken < last

        def step(action: Any, x: Tree, state: PrimalDualState) -> tuple[Tree, PrimalDualState]:
            return action(state, x, self.walker.evaluate(x).grad)

        def up_to_a_look(carry: tuple[Tree, PrimalDualState]) -> tuple[Tree, PrimalDualState]:
            tuning, none = carry[1].tuning, cast(Any, None)

            def advance(carry: Any) -> Any:
                x, state = step(self.rule.advance, carry[0], carry[1]._replace(tuning=tuning))
                return x, state._replace(tuning=none)

            x, state = flow.while_loop(
                lambda carry: is_going(carry) & ~is_looking(carry[1]),
                advance,
                (carry[0], carry[1]._replace(tuning=none)),
            )
            carry = x, state._replace(tuning=tuning)
            return flow.cond(
                is_going(carry), lambda c: step(self.rule.look, *c), lambda c: c, carry
            )

        x, carried = flow.while_loop(is_going, up_to_a_look, (solve.x, solve.carried))
        steps = solve.steps + carried.taken - solve.carried.taken
        return solve._replace(x=x, carried=carried, steps=steps)

    def is_waiting(self, solve: Seeking) -> jax.Array:
        return (solve.status == RUNNING) & (solve.steps >= solve.due)

    def examine(self, solve: Seeking) -> Seeking:
        point = self.walker.evaluate(solve.x)
        carried = self.rule.prepared(solve.carried, solve.x, point.grad)
        solve = solve._replace(carried=carried, examinations=solve.examinations + 1)
        pair = optimality.pair_at(self.rule, carried, point)
        errors, largest = optimality.measure(self.rule, carried, pair, solve.largest)
        found = self._report(pair)

        now = Milestone(
            solve.steps, errors.share, carried.tuning.units.of_terms(errors.feasible.miss)
        )
        has_doubled = solve.steps >= jnp.maximum(2 * solve.milestone.steps, _PATIENCE)
        # A pair that has passed gives way only to a better one.
        is_kept = solve.has_passed & ~(errors.passes & (now.error < solve.error))
        has_passed, error = (
            solve.has_passed | errors.passes,
            jnp.where(is_kept, solve.error, now.error),
        )
        found = self._judged(found, errors, self.goal.slope(self.walker, _lagrangian(pair)))
        found = tree.where(is_kept & (self.goal.tol is None), solve.found, found)
        solve = solve._replace(largest=largest, has_passed=has_passed, error=error, found=found)

        is_trapped = self._is_trapped(solve, now, has_doubled & ~errors.feasible.passes)
        status = first_status(
            (~_is_finite(found), Status.NONFINITE),
            (self._is_solved(solve, pair, has_doubled), Status.CONVERGED),
            (is_trapped & ~has_passed, Status.INFEASIBLE),
            (self.goal.is_spent(solve.steps), Status.MAX_STEPS),
        )
        return solve._replace(
            due=jnp.where(status == RUNNING, self._next_examination(solve), solve.steps),
            milestone=tree.where(has_doubled, now._replace(error=error), solve.milestone),
            found=dataclasses.replace(found, status=status),
        )

    def result(self, solve: Seeking) -> Result:
        found, has_succeeded = solve.found, solve.status == Status.CONVERGED
        return dataclasses.replace(
            found,
            steps=solve.steps,
            evaluations=solve.steps + solve.examinations,
            state=unpacked(SolverState(solve.x, solve.carried)),
            at_floor=found.at_floor & has_succeeded,
            diagnosis=tree.where(
                solve.status == Status.MAX_STEPS, found.diagnosis, Diagnosis.none()
            ),
        )

    def interim(self, solve: Seeking) -> Result:
        found = self._report(self._pair(solve.x, solve.carried))
        return self.result(solve._replace(found=found))

    def entry(self, solve: Seeking, fields: frozenset[str]) -> History:
        return entry_of(self.interim(solve), fields)

    def conditions(self) -> Conditions:
        return kkt_conditions(self.walker, self.terms)

    def _pair(self, x: Tree, carried: PrimalDualState) -> Pair:
        return optimality.pair_at(self.rule, carried, self.walker.evaluate(x))

    def _report(self, pair: Pair) -> Result:
        """With no verdict, and no counts."""
        value = self.walker.value(pair.point)
        residual = self.goal.residual(self.walker, _lagrangian(pair))
        return Result(
            x=unpacked(pair.point.x),
            value=value + self.terms.value(pair.c).astype(value.dtype),
            residual=residual,
            steps=jnp.int32(0),
            evaluations=jnp.int32(0),
            status=jnp.int32(RUNNING),
            tol=tree.scalar(0 if self.goal.tol is None else self.goal.tol, residual),
            aux=pair.point.aux,
            multipliers=self.terms.unravel(pair.s),
            violation=tree.quick_norm(self.terms.excess(pair.c), jnp.inf),
            at_floor=jnp.array(False),
            diagnosis=Diagnosis.none(),
        )

    def _judged(self, found: Result, errors: Errors, slope: Tree) -> Result:
        found = dataclasses.replace(found, diagnosis=optimality.diagnosis(errors, slope))
        if self.goal.tol is not None:
            return found
        # The residual at which the error in the slope would just pass.
        allowed = found.residual * tree.ratio(optimality.TOLERANCE, errors.stationary.share, 1.0)
        return dataclasses.replace(
            found,
            tol=jnp.where(errors.passes, jnp.maximum(allowed, found.residual), allowed),
            at_floor=errors.share > optimality.TOLERANCE,
        )

    def _is_solved(self, solve: Seeking, pair: Pair, has_doubled: jax.Array) -> jax.Array:
        if self.goal.tol is not None:
            distance = tree.quick_norm(pair.c - pair.y, jnp.inf)
            return jnp.maximum(solve.found.residual, distance) <= solve.found.tol
        # Beyond the tolerance a solve goes on only while more digits come cheaply.
        has_slowed = has_doubled & ~(solve.error < solve.milestone.error / _WORTH)
        is_precise = solve.error <= precision(solve.x)
        return solve.has_passed & (is_precise | has_slowed | self.goal.is_spent(solve.steps))

    def _is_trapped(self, solve: Seeking, now: Milestone, is_due: jax.Array) -> jax.Array:
        """Whether the violation has settled at its least, which is not zero."""
        has_settled = abs(now.violation - solve.milestone.violation) < _SETTLED * now.violation
        weights, is_due = jnp.sqrt(solve.carried.tuning.units.rows), is_due & has_settled
        return flow.cond(
            is_due, lambda: is_least(self.terms, self.walker, solve.x, weights), lambda: is_due
        )

    def _next_examination(self, solve: Seeking) -> jax.Array:
        """It comes just after a look, which takes back any step that has run away."""
        gap = jnp.maximum(solve.steps // _RARER, _FEWEST)
        gap -= (solve.carried.taken + gap) % PERIOD
        return solve.steps + jnp.minimum(
            gap, jnp.asarray(self.goal.max_steps, jnp.int32) - solve.steps
        )


def _lagrangian(pair: Pair) -> Any:
    return pair.point._replace(grad=pair.slope)


def _is_finite(found: Result) -> jax.Array:
    return jnp.isfinite(found.value) & jnp.isfinite(found.residual) & tree.finite(found.x)

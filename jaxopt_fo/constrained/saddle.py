"""A solve by the primal-dual method: its steps, and examinations that grow ever rarer."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.candidates import GUESSES, Candidate, best_candidate
from jaxopt_fo.constrained.centring import Centred
from jaxopt_fo.constrained.conditions import kkt_conditions
from jaxopt_fo.constrained.convexity import has_negative_curvature
from jaxopt_fo.constrained.kkt import Accuracy, drift
from jaxopt_fo.constrained.optimality import CompositeProblem
from jaxopt_fo.constrained.primal_dual import PERIOD, PrimalDual, PrimalDualState, is_looking
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.violation import is_infeasible
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.questions import Evaluation, Wanted
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import Goal, accuracy, precision
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Fused, Solver, in_phase
from jaxopt_fo.solve.result import RUNNING, Result, SolverState, Status, first_status
from jaxopt_fo.solve.state import ENDED, JUDGING, STEPPING

# With penalties, the shares that a picture reaches in some hundred steps. The gap is only a bound,
# about five times the true one, and the slope is that of the slowest among all its pixels.
_PICTURE_GAP, _PICTURE_SLOPE = 3e-4, 3e-3
_RARER = 3  # the steps so far over those to the next examination, which costs about twenty steps
_FEWEST = 10 * PERIOD  # steps from one to the next
_WORTH = 10  # the gain in accuracy for which it is worth doubling the steps
_PATIENCE = 200  # steps before progress is judged
_LONG = 2000  # steps, from which a picture too can afford some guesses at its zeros
_ALTERNATIVE = 'the Lagrangian method, with `method=fo.lbfgs(scaling="diagonal")`'


class Milestone(NamedTuple):
    """Where a solve stood at half its steps or fewer."""

    steps: jax.Array
    shortfall: jax.Array


class SaddleState(NamedTuple):
    """A solve under way."""

    iterate: Centred
    steps: jax.Array
    due: jax.Array  # the step of the next examination
    evaluations: jax.Array  # of the examinations
    milestone: Milestone
    shortfall: jax.Array  # these two are of the last pair that has passed, or else of the last
    found: Result

    @property
    def phase(self) -> jax.Array:
        running = jnp.where(self.steps < self.due, jnp.int32(STEPPING), JUDGING)
        return jnp.where(self.status == RUNNING, running, ENDED)

    @property
    def status(self) -> jax.Array:
        status: jax.Array = self.found.status
        return status

    @property
    def residual(self) -> jax.Array:
        residual: jax.Array = self.found.residual
        return residual


@node
class SaddleSolver(Solver[SaddleState]):
    """Its steps have no search, and its judge needs the terms, so both stages are fused."""

    iteration: Iteration
    goal: Goal

    @property
    def rule(self) -> PrimalDual:
        assert isinstance(self.iteration.rule, PrimalDual)
        return self.iteration.rule

    @property
    def terms(self) -> Terms:
        terms: Terms = self.rule.terms
        return terms

    @property
    def stages(self) -> tuple[Fused, ...]:
        return _STAGES

    @property
    def accuracy(self) -> Accuracy:
        like = self.terms.zero
        if not self.terms.are_boxes:
            return Accuracy(_PICTURE_GAP, _PICTURE_SLOPE, drift(like), drift(like))
        share = max(tree.eps(like) ** 0.6, precision(like))
        return Accuracy(share, accuracy(like), ulps=drift(like) / 2, slope_ulps=drift(like))

    def begin(self, state: SolverState, like: Point) -> SaddleState:
        x, zero, never = state.params, jnp.int32(0), tree.scalar(jnp.inf, state.params)
        shapes = jax.eval_shape(self._report, like._replace(x=x, grad=x), state.carried.s)
        return SaddleState(
            iterate=Centred.at_zero(x, state.carried).recentred(self.rule),
            steps=zero,
            due=zero,
            evaluations=zero,
            milestone=Milestone(zero, never),
            shortfall=never,
            found=dataclasses.replace(optax.tree.zeros_like(shapes), status=zero + RUNNING),
        )

    def _steps(
        self, objective: Evaluate, solve: SaddleState, until: Any, is_watched: bool
    ) -> SaddleState:
        """The steps between two looks have a loop of their own, which carries no tuning."""
        (centre, move, first), rule = solve.iterate, solve.iterate.rule(self.rule)
        last = first.taken + jnp.minimum(until, solve.due) - solve.steps

        def is_going(carry: tuple[Tree, PrimalDualState]) -> jax.Array:
            return carry[1].taken < last

        def step(action: Any, move: Tree, state: PrimalDualState) -> tuple[Tree, PrimalDualState]:
            g = Centred(centre, move, state).gradient(self.rule, objective)
            return action(state, move, g)

        def up_to_a_look(carry: tuple[Tree, PrimalDualState]) -> tuple[Tree, PrimalDualState]:
            tuning, none = carry[1].tuning, cast(Any, None)

            def advance(carry: Any) -> Any:
                move, state = step(rule.advance, carry[0], carry[1]._replace(tuning=tuning))
                return move, state._replace(tuning=none)

            move, state = flow.while_loop(
                lambda carry: is_going(carry) & ~is_looking(carry[1]),
                advance,
                (carry[0], carry[1]._replace(tuning=none)),
            )
            carry = move, state._replace(tuning=tuning)
            return flow.cond(is_going(carry), lambda c: step(rule.look, *c), lambda c: c, carry)

        move, state = flow.while_loop(is_going, up_to_a_look, (move, first))
        steps = solve.steps + state.taken - first.taken
        return solve._replace(iterate=Centred(centre, move, state), steps=steps)

    def _examined(self, objective: Evaluate, solve: SaddleState) -> SaddleState:
        iterate = solve.iterate.recentred(self.rule)
        point = objective(iterate.x(self.rule))
        is_new = solve.evaluations == 0
        guesses = self._guesses(solve)
        state = self._prepared(iterate, point, is_new)
        solve = solve._replace(iterate=iterate._replace(state=state))
        new, evaluations = best_candidate(
            CompositeProblem(objective, self.iteration, self.goal, self.terms),
            self.accuracy,
            state.tuning.units,
            point,
            self._multipliers(solve.iterate, point),
            guesses,
        )

        # A pair that has passed gives way only to another that does.
        is_kept = (solve.shortfall <= 1) & ~new.verdict.success
        found = tree.where(is_kept, solve.found, self._found(new))
        shortfall = jnp.where(is_kept, solve.shortfall, new.verdict.shortfall)

        # Beyond the tolerance a solve goes on only while more digits come cheaply. But the rounding
        # that each entry is excused can add up, and then only the value shows what is left to gain.
        is_spent = self.goal.is_spent(solve.steps)
        has_doubled = solve.steps >= jnp.maximum(2 * solve.milestone.steps, _PATIENCE)
        has_slowed = has_doubled & ~(shortfall < solve.milestone.shortfall / _WORTH)
        is_falling = ~is_new & found.at_floor & (solve.found.value - found.value > new.negligible)
        is_solved = (shortfall <= 1) & (new.is_precise | ((has_slowed | is_spent) & ~is_falling))

        is_checked = is_solved & (self.goal.tol is None)
        is_saddle, tried = flow.cond(
            is_checked,
            lambda: has_negative_curvature(objective, self.iteration, point.x),
            lambda: (jnp.array(False), jnp.int32(0)),
        )
        may_be_infeasible = ~is_new & (
            (new.verdict.violation > 1) | (is_checked & (found.violation > 0))
        )
        weights = jnp.sqrt(state.tuning.units.rows)
        has_certificate = flow.cond(
            may_be_infeasible,
            lambda: is_infeasible(self.terms, self.iteration, point.x, weights),
            lambda: may_be_infeasible,
        )
        status = first_status(
            (~_is_finite(found), Status.NONFINITE),
            (is_saddle, Status.STALLED),
            (has_certificate, Status.INFEASIBLE),
            (is_solved, Status.CONVERGED),
            (is_spent, Status.MAX_STEPS),
        )
        return solve._replace(
            due=jnp.where(status == RUNNING, self._next_examination(solve), solve.steps),
            evaluations=solve.evaluations + 1 + evaluations + tried,
            milestone=tree.where(has_doubled, Milestone(solve.steps, shortfall), solve.milestone),
            shortfall=shortfall,
            found=dataclasses.replace(found, status=status),
        )

    def result(self, solve: SaddleState) -> Result:
        found, has_succeeded = solve.found, solve.status == Status.CONVERGED
        x = solve.iterate.x(self.rule)
        return dataclasses.replace(
            found,
            steps=solve.steps,
            evaluations=solve.steps + solve.evaluations,
            state=unpacked(SolverState(x, solve.iterate.about(optax.tree.zeros_like(x)).state)),
            at_floor=found.at_floor & has_succeeded,
            diagnosis=tree.where(
                solve.status == Status.MAX_STEPS, found.diagnosis, Diagnosis.none()
            ),
            alternative=_ALTERNATIVE,
        )

    def solution(self, solve: SaddleState) -> Wanted:
        return Wanted(Evaluation(solve.iterate.x(self.rule)))

    def reporting(self, solve: SaddleState, answer: Point | None) -> SaddleState:
        assert answer is not None
        return solve._replace(found=self._report(answer, self._multipliers(solve.iterate, answer)))

    def conditions(self, objective: Evaluate) -> Conditions:
        return kkt_conditions(objective, self.iteration, self.terms)

    def _guesses(self, solve: SaddleState) -> int | jax.Array:
        """On a picture each costs some twenty steps, and a start with no multipliers gets none."""
        if self.terms.are_boxes:
            return GUESSES
        is_cold = (solve.iterate.state.tuning.tau == 0) & ~self.goal.is_spent(solve.steps)
        return jnp.where(is_cold, 0, jnp.where(solve.steps >= _LONG, GUESSES, 1))

    def _prepared(self, iterate: Centred, point: Point, is_new: jax.Array) -> PrimalDualState:
        """A state from another solve keeps its tuning only if that fits this problem."""
        tuning = iterate.state.tuning
        is_due = flow.cond(
            is_new & (tuning.tau > 0),
            lambda: tuning.units.are_stale(self.terms, point.x),
            lambda: is_new,
        )
        return iterate.rule(self.rule).tuned(iterate.state, iterate.move, point.grad, is_due)

    def _multipliers(self, iterate: Centred, point: Point) -> jax.Array:
        g = iterate.gradient(self.rule, lambda _: point)
        return iterate.rule(self.rule).multipliers(iterate.state, iterate.move, g)

    def _found(self, candidate: Candidate) -> Result:
        found = self._report(candidate.point, candidate.multipliers)
        if self.goal.tol is None:  # the residual at which the slope would just pass
            found = dataclasses.replace(
                found, tol=tree.ratio(found.residual, candidate.verdict.slope, found.residual)
            )
        return dataclasses.replace(
            found, at_floor=candidate.at_floor, diagnosis=candidate.diagnosis
        )

    def _report(self, point: Point, s: jax.Array) -> Result:
        """With no verdict, and no counts."""
        value, (c, pull) = self.iteration.value(point), self.terms.linearise(point.x)
        lagrangian = point._replace(grad=tree.add(point.grad, pull(s)))
        residual = self.goal.residual(self.iteration, lagrangian)
        return Result(
            x=unpacked(point.x),
            value=value + self.terms.value(c).astype(value.dtype),
            residual=residual,
            steps=jnp.int32(0),
            evaluations=jnp.int32(0),
            status=jnp.int32(RUNNING),
            tol=tree.scalar(0 if self.goal.tol is None else self.goal.tol, residual),
            aux=point.aux,
            multipliers=self.terms.unravel(s),
            violation=tree.quick_norm(self.terms.excess(c), jnp.inf),
            at_floor=jnp.array(False),
            diagnosis=Diagnosis.none(),
        )

    def _next_examination(self, solve: SaddleState) -> jax.Array:
        """It comes just after a look, which takes back any step that has run away."""
        gap = jnp.maximum(solve.steps // _RARER, _FEWEST)
        gap -= (solve.iterate.state.taken + gap) % PERIOD
        return solve.steps + jnp.minimum(
            gap, jnp.asarray(self.goal.max_steps, jnp.int32) - solve.steps
        )


_STAGES = Fused((STEPPING,), SaddleSolver._steps), in_phase(JUDGING, SaddleSolver._examined)


def _is_finite(found: Result) -> jax.Array:
    return jnp.isfinite(found.value) & jnp.isfinite(found.residual) & tree.finite(found.x)

"""The augmented Lagrangian method, for f(x) + h(c(x)). A constraint is a box for h.

Each round minimises f(x) + h(s) + λᵀ(c − s) + ½ Σ ρᵢ(cᵢ − sᵢ)², with s = prox(c + λ/ρ, 1/ρ), by the
user's method and within its prox. Then λ ← λ + ρ(c − s). The gradient of that function is the
gradient of the Lagrangian at the new λ, so the inner residual is the KKT residual, and c − s
measures feasibility and complementarity at once.

To the solver of a round, that function is one more objective. It begins from the last round's
evaluation and curvature.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.xla import once
from jaxopt_fo.constrained.augmented import Augmented, RoundAux, shift, stray
from jaxopt_fo.constrained.candidates import best_candidate
from jaxopt_fo.constrained.conditions import kkt_conditions
from jaxopt_fo.constrained.equilibration import confirmed, scales_of_variables
from jaxopt_fo.constrained.kkt import Accuracy, drift
from jaxopt_fo.constrained.optimality import CompositeProblem
from jaxopt_fo.constrained.outer import SETUP, Outer
from jaxopt_fo.constrained.primal_dual import suits_primal_dual
from jaxopt_fo.constrained.round_end import ROUNDS, RoundSituation, RoundVerdict, decide
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.units import Units, in_units, weighted
from jaxopt_fo.constrained.violation import is_infeasible, is_least
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.linalg.estimates import geometric_mean
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.prox.box import pins_of
from jaxopt_fo.rules.abilities import Linearising, WarmStarting, as_rescalable
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import Goal, accuracy, precision
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Inner, Solver, Stage, Within, in_phase
from jaxopt_fo.solve.result import RUNNING, Result, SolverState, Status
from jaxopt_fo.solve.state import ENDED, Solve
from jaxopt_fo.solvers.minimiser import Minimiser
from jaxopt_fo.stopping.opening import started

_PATIENCE = 1000  # steps in a round of a method that has no search to keep it stable
_HUGE = 30  # times the usual slope of a variable
_USEFUL = 30  # times the finest penalty, beyond which one in the noise only hides the slope
# In units in the last place of the terms of c. Around a far origin, each of them is a real error.
_NEAR, _ROUNDING = 1, 4  # how near its limit an entry must come, and what its rounding may be
_SPREAD = 64  # units in the last place, by which an inner solve at its floor may be off
_BEYOND_LIMIT = 64  # the drift over the rounding of c that is excused beyond `_NEAR`
# The drift over the rounding that is excused in a slope. The slope of a soft variable beside stiff
# ones is a few units in the last place, and a stiff penalty hides it from the probes.
_BEYOND_PROBES = 12
_FINER = 100  # the factor on a tolerance that has turned out too lax
_STIFF = 4  # times the gap. Total variation needs a stiff penalty, whose rounding is in each slope.
_FINISHED = ENDED + 1  # the phase after the last round; any other has only ENDED
_ALTERNATIVE = "`method=fo.primal_dual()`, if the objective is convex"


def _coarse(x: Tree) -> float:
    """A share that is small, and well above rounding: 1e-5 in float64, and 8e-4 in float32."""
    return 10 * accuracy(x)


class Demands(NamedTuple):
    """What the solver of a round is asked for."""

    tol: jax.Array
    is_provisional: jax.Array
    max_steps: jax.Array


class Round(NamedTuple):
    """What stays fixed while a round lasts."""

    outer: Outer
    start: Point  # of f alone
    known: jax.Array  # whether f has been evaluated there
    demands: Demands
    steps: jax.Array  # these two count the rounds before
    evaluations: jax.Array
    units: Tree  # of the variables
    safest: tuple[Tree, jax.Array]  # the point of least violation so far, and its excess
    relaxations: jax.Array


class _Measures(NamedTuple):
    """At the end of a round. The norms are weighted."""

    weights: jax.Array
    limit: jax.Array  # on each entry of c − s
    excess: jax.Array  # of c over its set
    gap: jax.Array  # ‖c − s‖,
    last_gap: jax.Array  # and that of the round before
    violation: jax.Array  # the norm of the excess,
    least_violation: jax.Array  # and the least before
    noise: jax.Array  # in any entry of the gap, that the rounding of the largest variable may cause
    slope: jax.Array  # of f
    finest: jax.Array  # the stiffest penalty whose rounding does no harm


class LagrangianState(NamedTuple):
    """A solve under way."""

    round: Round
    inner: Solve
    first_residual: jax.Array  # of the round, if f was known at its start; else infinite
    status: jax.Array
    diagnosis: Diagnosis

    @property
    def phase(self) -> jax.Array:
        return jnp.where(self.status == RUNNING, self.inner.phase, _FINISHED)

    @property
    def steps(self) -> jax.Array:
        return self.round.steps + self.inner.steps

    @property
    def residual(self) -> jax.Array:
        return self.inner.residual


@node
class Lagrangian(Solver[LagrangianState]):
    iteration: Iteration
    goal: Goal
    terms: Terms
    is_fit: bool = static()  # whether f is
    pins: Prox | None = None  # as a `Minimiser` has them

    @property
    def stages(self) -> tuple[Stage, ...]:
        of_any_round = Minimiser(
            self.iteration, self.goal, self._rounds_are_fits, preset=jnp.inf
        ).stages
        return *map(Within, of_any_round), _BETWEEN_ROUNDS

    def begin(self, state: SolverState, like: Point) -> LagrangianState:
        x, none, zero = state.params, self.terms.zero, jnp.int32(0)
        outer = Outer.before_start(none)
        if isinstance(state.outer, Outer):
            if state.outer.multipliers.shape != none.shape:
                raise ValueError("`state` comes from a problem with other `constraints`.")
            outer = tree.cast_like(state.outer, outer)
            outer = outer._replace(rounds=jnp.minimum(outer.rounds, ROUNDS // 2))
        first = Round(
            outer=outer,
            start=like.blank_at(x),
            known=jnp.array(False),
            demands=self._demands(outer, zero, x),
            steps=zero,
            evaluations=zero,
            units=scales_of_variables(self.terms, x),
            safest=(x, none + jnp.inf),
            relaxations=zero,
        )
        shapes = jax.eval_shape(lambda: self._augmented(None, first).around(first.start))
        inner = self._solver(first).begin(SolverState(x, state.carried), shapes)
        return LagrangianState(first, inner, inner.residual, zero + RUNNING, Diagnosis.none())

    def inner(self, objective: Evaluate, solve: LagrangianState) -> Inner:
        round = solve.round
        return Inner(self._solver(round), self._augmented(objective, round), round.steps)

    def solution(self, solve: LagrangianState) -> Wanted | None:
        return self._solver(solve.round).solution(solve.inner)

    def reporting(self, solve: LagrangianState, answer: Point | None) -> LagrangianState:
        point = answer and self._augmented(None, solve.round).around(answer)
        return solve._replace(inner=self._solver(solve.round).reporting(solve.inner, point))

    def conditions(self, objective: Evaluate) -> Conditions:
        return kkt_conditions(objective, self.iteration, self.terms)

    def padded(self, padding: Padding) -> Solver | None:
        iteration = (
            None if isinstance(self.iteration.rule, Linearising) else self.iteration.padded(padding)
        )
        terms, pins = self.terms.padded(padding), pins_of(padding)
        return iteration and dataclasses.replace(self, iteration=iteration, terms=terms, pins=pins)

    def result(self, solve: LagrangianState) -> Result:
        inner = self._of_round(solve)
        parts, outer = inner.aux, solve.round.outer
        value = self.iteration.value(parts.objective._replace(x=inner.x))
        # A solve that has had its verdict leaves the next one only the multipliers of a success.
        paused = (solve.status == RUNNING) | (solve.status == Status.MAX_STEPS)
        kept = jnp.where(solve.status == Status.CONVERGED, parts.multipliers, 0.0)
        outer = tree.where(paused, outer, outer._replace(multipliers=kept, rounds=jnp.int32(SETUP)))
        tol = jnp.where(inner.at_floor, inner.tol, self._final_tol(outer, inner.x))
        return dataclasses.replace(
            inner,
            value=value + self.terms.value(parts.c).astype(value.dtype),
            steps=solve.steps,
            evaluations=self.iteration.counted(solve.round.evaluations + inner.evaluations),
            status=solve.status,
            tol=jnp.where(solve.status == Status.CONVERGED, jnp.maximum(tol, inner.residual), tol),
            aux=parts.objective.aux,
            state=inner.state._replace(tolerance=None, outer=outer),
            multipliers=self.terms.unravel(parts.multipliers),
            violation=tree.quick_norm(self.terms.excess(parts.c), jnp.inf),
            at_floor=inner.at_floor & (solve.status == Status.CONVERGED),
            diagnosis=solve.diagnosis,
            alternative=_ALTERNATIVE
            if suits_primal_dual(self.terms, self.iteration.prox, inner.x)
            else None,
        )

    def _final_tol(self, outer: Outer, x: Tree) -> jax.Array:
        if self.goal.tol is None:
            return precision(x) * jnp.minimum(outer.slope, 1)
        return tree.scalar(self.goal.tol, x)

    @property
    def _rounds_are_fits(self) -> bool:
        return self.is_fit and self.terms.are_boxes

    def _demands(self, outer: Outer, steps: jax.Array, x: Tree) -> Demands:
        """Of the round that begins after so many steps."""
        left = jnp.asarray(self.goal.max_steps, jnp.int32) - steps
        tol = jnp.maximum(outer.inner_tol, self._final_tol(outer, x))
        return Demands(
            tol=jnp.where(outer.rounds == SETUP, jnp.inf, tol),
            is_provisional=(outer.inner_tol > 0) | (outer.rounds == SETUP),
            max_steps=left if self.iteration.rule.searches else jnp.minimum(left, _PATIENCE),
        )

    def _solver(self, round: Round) -> Minimiser:
        tol, is_provisional, max_steps = round.demands
        goal = dataclasses.replace(self.goal, max_steps=max_steps)
        return Minimiser(
            self.iteration, goal, self._rounds_are_fits, tol, is_provisional, self.pins
        )

    def _of_round(self, solve: LagrangianState) -> Result:
        """The result of its inner solve, whose aux is its `RoundAux`."""
        inner = self._solver(solve.round).result(solve.inner)
        return dataclasses.replace(inner, aux=inner.aux.resized(tree.size(self.terms.shapes)))

    def _augmented(self, objective: Any, round: Round) -> Augmented:
        """With no objective, it serves only where f is known."""
        return Augmented(objective, self.terms, round.outer, round.start.x, round.units)

    def _next_round(self, objective: Evaluate, solve: LagrangianState) -> LagrangianState:
        """Measure the end of a round, judge it, and give a status or begin another."""
        round, inner = solve.round, self._of_round(solve)
        units = flow.cond(
            round.evaluations == 0,
            lambda: confirmed(
                round.units,
                solve.inner.best.aux.objective.grad,
                self.iteration.variables_in(round.units),
            ),
            lambda: round.units,
        )
        round = round._replace(units=units)
        solve = solve._replace(round=round)
        found = self._measure(solve, inner)
        verdict = self._judge(solve, inner, found)
        judged = flow.cond(
            verdict.is_final,
            lambda: self._held_to_kkt(objective, solve, inner, found),
            lambda: solve._replace(diagnosis=cast(Diagnosis, inner.diagnosis)),
        )
        now = RoundSituation(
            rounds=round.outer.rounds,
            relaxations=round.relaxations,
            spent=self.goal.is_spent(solve.steps),
            searches=self.iteration.rule.searches,
        )
        status, relax = once(decide(verdict, judged.diagnosis.cause, now))
        going = self._following(solve._replace(round=judged.round), inner, found, verdict, relax)
        chosen: LagrangianState = tree.where(
            status == RUNNING, going, judged._replace(status=status)
        )
        return chosen

    def _measure(self, solve: LagrangianState, inner: Result) -> _Measures:
        round, terms = solve.round, self.terms
        x, parts, outer = solve.inner.best.x, inner.aux, round.outer
        lengths, sizes = once((terms.lengths(x, round.units), abs(parts.c) + terms.along(x, x)))
        weights = once(outer.reweighted(terms, in_units(x, round.units), parts.c, lengths))
        ulp = tree.eps(x) * terms.shared(sizes)
        limit = self._final_tol(outer, x)
        if self.goal.tol is None:
            limit = precision(x) * jnp.minimum(terms.shared(sizes), 1) + _NEAR * ulp
        excess = terms.excess(parts.c)
        vectors = jnp.stack([parts.gap, outer.gap, excess, round.safest[1]])
        gap, last_gap, violation, least = jax.vmap(tree.norm)(weights[None, :] * vectors)
        slope = self._free_slope(parts.objective._replace(x=x), round.units)
        return _Measures(
            weights=weights,
            limit=limit,
            excess=excess,
            gap=gap,
            last_gap=last_gap,
            violation=violation,
            least_violation=least,
            noise=_SPREAD * tree.eps(x) * tree.quick_norm(in_units(x, round.units), jnp.inf),
            slope=slope,
            # Rounding in c, times ρ, must stay small beside the slope that the multipliers balance.
            finest=_coarse(x) * slope / tree.quick_norm(weights * _ROUNDING * ulp, jnp.inf),
        )

    def _free_slope(self, point: Point, units: Tree) -> jax.Array:
        """The norm of the slope of f, in which a huge cost that a bound holds counts for little."""
        whole, left = (
            tree.real(weighted(units, jax.tree.map(abs, slope)))
            for slope in (point.grad, self.goal.slope(self.iteration, point))
        )
        usual = geometric_mean(whole)
        usual = geometric_mean(jnp.where(whole <= _HUGE * usual, whole, 0.0))
        is_huge = (left < whole) & (whole > _HUGE * usual)
        return tree.norm(jnp.where(is_huge, jnp.maximum(left, usual), whole), self.goal.norm)

    def _held_to_kkt(
        self, objective: Evaluate, solve: LagrangianState, inner: Result, found: _Measures
    ) -> LagrangianState:
        """The solve with the pair that the judge has seen, and with what that misses."""
        round, best, parts = solve.round, solve.inner.best, inner.aux
        # The probes have vouched for the slope, unless the rounding of a stiff penalty has blinded
        # them. So the judge asks less of it than of a violation.
        asked = Accuracy(
            share=_coarse(best.x) * (1 if self.terms.are_boxes else _STIFF),
            slope_share=10 * _coarse(best.x),
            ulps=drift(best.x) / _BEYOND_LIMIT,
            slope_ulps=drift(best.x) / _BEYOND_PROBES,
            slope=self._final_tol(round.outer, best.x),
            distance=found.limit,
        )
        squares = jax.tree.map(jnp.square, round.units), found.weights**2
        candidate, evaluations = best_candidate(
            CompositeProblem(objective, self.iteration, self.goal, self.terms),
            asked,
            Units.unmeasured(best.x, parts.c)._replace(columns=squares[0], rows=squares[1]),
            parts.objective._replace(x=best.x),
            parts.multipliers,
        )
        x, f = candidate.point.x, candidate.point._replace(x=None)
        parts = RoundAux(f, self.terms.c(x), parts.gap, candidate.multipliers).as_carried(x)
        best = tree.cast_like(best._replace(x=x, residual=candidate.residual, aux=parts), best)
        return solve._replace(
            round=round._replace(evaluations=round.evaluations + evaluations),
            inner=solve.inner._replace(best=best),
            diagnosis=candidate.diagnosis,
        )

    def _judge(self, solve: LagrangianState, inner: Result, found: _Measures) -> RoundVerdict:
        """It evaluates c, and only where the violation has ceased to fall."""
        x, gap, outer = solve.inner.best.x, inner.aux.gap, solve.round.outer
        is_setup = outer.rounds == SETUP
        feasible = jnp.all(abs(gap) <= found.limit)
        is_slow = ~is_setup & ~feasible & (found.gap > found.last_gap / 2)
        in_noise = is_slow & (tree.quick_norm(found.weights * gap, jnp.inf) <= found.noise)

        # With a fixed step, a penalty that is too stiff makes x run away or swing.
        swings = (not self.iteration.rule.searches) & ~(
            solve.inner.residual <= solve.first_residual
        )
        has_run_away = stray(outer, solve.round.start.x, x, gap, solve.round.units) > 0.5
        broken = inner.status == Status.NONFINITE
        diverged = (has_run_away | swings | broken) & ~inner.success & (inner.steps > 0)

        suspect = is_slow & ~diverged & ~in_noise & (found.gap > 0.9 * found.last_gap)
        trapped = flow.cond(
            suspect, lambda: is_least(self.terms, self.iteration, x, found.weights), lambda: suspect
        )
        has_no_way_out = trapped | (suspect & (inner.residual == 0))
        lost = has_no_way_out & (found.least_violation < found.violation / 2)
        is_hopeless = trapped & ~lost
        infeasible = flow.cond(
            is_hopeless,
            lambda: is_infeasible(self.terms, self.iteration, x, found.weights),
            lambda: is_hopeless,
        )
        feasible, in_noise, diverged, lost = once((feasible, in_noise, diverged, lost))
        if self.goal.tol is None:
            is_probed = inner.success & ((outer.inner_tol == 0) | inner.at_floor)
            is_final = is_probed & (feasible | in_noise)
        else:
            is_final = feasible & (inner.residual <= found.limit)
        return RoundVerdict(
            is_setup=is_setup,
            is_final=is_final & ~is_setup,
            inner_status=inner.status,
            feasible=feasible,
            in_noise=in_noise,
            diverged=diverged,
            infeasible=infeasible,
            lost=lost,
            is_too_stiff=(inner.at_floor | (inner.status == Status.STALLED))
            & (outer.penalty > 2 * found.finest),
        )

    def _is_lax(self, outer: Outer, inner: Result, found: _Measures) -> jax.Array:
        """Whether a round has taken no step, for a default tolerance that is coarse beside the
        slope of f. A stiffer penalty would then only hide that slope."""
        tol = self._final_tol(outer, inner.x)
        is_coarse = (tol > _coarse(inner.x) * found.slope) & (self.goal.tol is None)
        return is_coarse & (inner.steps == 0) & (inner.residual > 0) & (inner.residual <= tol)

    def _vanishes(self, solve: LagrangianState) -> jax.Array:
        """Whether all of x is on its way to zero, where no violation is a small share of its terms.
        The next round then tries zero itself."""
        points = solve.inner.best.x, solve.round.start.x, solve.inner.origin[0]
        now, last, first = (tree.quick_norm(x, jnp.inf) for x in points)
        return (now <= precision(now) * first) & (now < last / 2)

    def _following(
        self,
        solve: LagrangianState,
        inner: Result,
        found: _Measures,
        verdict: RoundVerdict,
        relax: Any,
    ) -> LagrangianState:
        """The solve at the start of its next round."""
        round, x = solve.round, solve.inner.best.x
        outer = self._next_outer(round.outer, inner, found, verdict, relax)

        start = tree.where(verdict.diverged, round.start, inner.aux.objective._replace(x=x))
        vanishes = ~verdict.diverged & ~verdict.feasible & self._vanishes(solve)
        is_moved = verdict.lost | vanishes
        zero = self.iteration.project(optax.tree.zeros_like(x))
        elsewhere = tree.where(verdict.lost, round.safest[0], zero)
        known = jnp.where(verdict.diverged, round.known, ~is_moved)
        is_safest = ~verdict.diverged & ~(found.least_violation < found.violation)
        new = Round(
            outer=outer,
            start=start._replace(x=tree.where(is_moved, elsewhere, start.x)),
            known=known,
            demands=self._demands(outer, solve.steps, x),
            steps=solve.steps,
            evaluations=round.evaluations + inner.evaluations - known.astype(jnp.int32),
            units=round.units,
            safest=tree.where(is_safest, (x, found.excess), round.safest),
            relaxations=round.relaxations + relax.astype(jnp.int32),
        )
        forgets = verdict.diverged | is_moved | relax
        return self._opened(
            solve, new, self._carried(solve, inner.aux, new, forgets, verdict.is_setup)
        )

    def _next_outer(
        self, outer: Outer, inner: Result, found: _Measures, verdict: RoundVerdict, relax: Any
    ) -> Outer:
        """The multipliers, the penalty and the tolerance of the next round."""
        parts, out_of_steps = inner.aux, inner.status == Status.MAX_STEPS
        is_lax = self._is_lax(outer, inner, found) & ~verdict.feasible
        following = outer.following(
            self.terms,
            parts.multipliers,
            parts.gap,
            found.weights,
            verdict.feasible,
            out_of_steps | is_lax,
        )
        relaxed = jnp.clip(found.finest, outer.penalty / 1000, outer.penalty / 10)
        useful = jnp.maximum(outer.penalty, _USEFUL * found.finest)
        stiffer = jnp.minimum(following.penalty, jnp.where(verdict.in_noise, useful, jnp.inf))
        following = following._replace(
            penalty=jnp.where(relax, relaxed, stiffer),
            inner_tol=jnp.where(verdict.in_noise, 0.0, following.inner_tol),
            slope=jnp.where(is_lax, jnp.minimum(outer.slope, 1) / _FINER, outer.slope),
        )
        again = outer.again(verdict.lost | self.iteration.rule.searches)
        following = tree.where(verdict.diverged | verdict.lost, again, following)
        first = outer.first(found.weights, found.excess, found.slope)
        following = tree.where(verdict.is_setup, first, following)
        chosen: Outer = once(following._replace(rounds=outer.rounds + 1))
        return chosen

    def _carried(
        self, solve: LagrangianState, parts: RoundAux, new: Round, forgets: Any, is_setup: Any
    ) -> Tree:
        """The method's state for a new round: with the curvature that it has learnt, or afresh."""
        rule, terms, x = self.iteration.rule, self.terms, solve.inner.best.x
        fresh = rule.initial_state(new.start.x)
        has_units = ~tree.equal(new.units, optax.tree.ones_like(new.units))
        if rescalable := as_rescalable(rule):
            fresh = tree.where(has_units, rescalable.rescaled(fresh, new.units), fresh)
        if not (isinstance(rule, WarmStarting) and rule.searches):
            return fresh
        change = terms.linearise(x)[1](shift(terms, new.outer, parts.c)[1] - parts.multipliers)
        kept = rule.warm_start(solve.inner.position.carried, change)
        return tree.where(forgets | (is_setup & has_units), fresh, kept)

    def _opened(self, solve: LagrangianState, round: Round, carried: Tree) -> LagrangianState:
        """With the inner solve of a new round, which has its first point if f is known there."""
        solver, point = self._solver(round), self._augmented(None, round).around(round.start)
        begun = solver.begin(SolverState(point.x, carried), point)
        begun = begun._replace(origin=solve.inner.origin)
        inner = tree.where(round.known, started(solver, begun, point), begun)
        return solve._replace(round=round, inner=inner, first_residual=inner.residual)


_BETWEEN_ROUNDS = in_phase(ENDED, Lagrangian._next_round)

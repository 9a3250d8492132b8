"""The examination of a point: measure, judge, decide, and act.

Only the probes evaluate the objective. `verdict.judge` and `decision.decide` are pure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Status
from jaxopt_fo.core.rule import Newton, looks_ahead, solution_of
from jaxopt_fo.engine import evidence
from jaxopt_fo.engine.decision import Action, Situation, decide
from jaxopt_fo.engine.probes import directions, scaling, sequence
from jaxopt_fo.engine.probes.sequence import DONE, Probes
from jaxopt_fo.engine.probes.site import Site
from jaxopt_fo.engine.solve import ENDED, START, STEPPING, STUCK, Report, Restarts, Solve
from jaxopt_fo.engine.steps import arrive
from jaxopt_fo.engine.stopping import Goal, slack
from jaxopt_fo.engine.verdict import by_tolerance, is_evident, judge
from jaxopt_fo.engine.walk import Walker

_TIGHTER = 100  # the factor on a tolerance that has been met too early


class _Lead(NamedTuple):
    """What the probes leave for the next move."""

    lowest: Tree  # the best of their points
    sizes: Tree  # of the variables
    floor: Any  # the rounding of the gradient


class Examination(NamedTuple):
    """It sees points and gradients; of the method, whether it has stalled, and any Newton step."""

    walker: Walker
    goal: Goal
    preset: Any  # a tolerance in place of the one that the goal implies, or None
    provisional: Any  # whether meeting it needs no probes

    def examine(self, solve: Solve) -> Solve:
        """Evaluate the start, or judge the solution."""
        newton = self._newton(solve) if self.goal.examined else None
        if newton is None or self.preset is not None:
            return self._probe(solve, newton)
        return self._settle(solve, newton, lambda: self._probe(solve, newton))

    def start(self, solve: Solve) -> Solve:
        """Only evaluate the start."""
        return self._start(_charged(solve, 1), self.walker.evaluate(solve.position.here.x))

    def glance(self, solve: Solve) -> Solve:
        """Only end a solve whose success is evident."""
        return self._settle(solve, self._newton(solve), lambda: solve)

    def report(self, point: Point) -> Report:
        value, residual = self.walker.value(point), self.goal.residual(self.walker, point)
        return Report(point.x, value, residual, point.aux)

    def _newton(self, solve: Solve) -> Any:
        return self.walker.rule.newton_step(solve.position.carried, solve.position.tested)

    def _settle(self, solve: Solve, newton: Newton, otherwise: Callable[[], Solve]) -> Solve:
        """End a solve whose success is evident. One that has just begun has no model to say so."""
        point, tolerance = solve.position.tested, solve.tolerance
        report = self.report(point)
        small = report.residual <= tolerance.tol
        found, fit, doubt = evidence.of_model(self._site(solve, point), newton, report.residual)
        good = is_evident(found, fit, small) & ~doubt
        good &= (solve.phase != START) & (solve.steps > 0) & (solve.restarts.attempts == 0)
        ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, found.floor))
        ended = solve._replace(
            phase=jnp.int32(ENDED),
            status=jnp.int32(Status.CONVERGED),
            best=report,
            tolerance=tolerance._replace(ceiling=ceiling),
        )
        good &= jnp.isfinite(report.value)
        return flow.cond(good, lambda: tree.cast_like(ended, solve), otherwise)

    def _probe(self, solve: Solve, newton: Newton | None) -> Solve:
        point, probes, count = self._evaluate(solve)
        solve = _charged(solve, count)
        solve, again, sizes = flow.cond(
            solve.phase == START,
            lambda: (self._start(solve, point), jnp.array(False), _sizes(point.x)),
            lambda: self._conclude(solve, point, probes, newton),
        )
        position, rule = solve.position, self.walker.rule
        if (afresh := rule.rescaled(position.carried, sizes)) is None:
            afresh = position.carried if probes is None else rule.init(position.here.x)
        carried = tree.where(again, afresh, position.carried)
        return solve._replace(position=position._replace(carried=carried))

    def _evaluate(self, solve: Solve) -> tuple[Point, Probes | None, jax.Array]:
        """The point in question, the probes around it, and the evaluations that they took. One
        loop makes them all, so that a program holds the objective only once more."""
        position, starting = solve.position, solve.phase == START
        x, unknown = position.here.x, starting
        if looks_ahead(position.carried):
            x = tree.where(starting, x, solution_of(position.carried, x))
            unknown |= ~tree.equal(x, position.tested.x) & tree.finite(x)
        if not self.goal.examined:
            point = flow.cond(unknown, self.walker.evaluate, lambda _: position.tested, x)
            return point, None, unknown.astype(jnp.int32)

        def begin(base: Point) -> Probes:
            residual = self.goal.residual(self.walker, base)
            small, idle = residual <= solve.tolerance.tol, position.stalled | (solve.phase == STUCK)
            wanted = jnp.where(small, ~jnp.asarray(self.provisional), idle) & ~starting
            # An easy solve pays little: it is unlikely to have crossed a long, flat valley.
            n = tree.real_form(x)[0].size
            usual = jnp.clip(solve.steps // 4, 3, min(n + 1, directions.MOST))
            budget = jnp.where(small, usual, min(2 * n + 2, directions.MOST))
            budget = jnp.minimum(budget, 2) if self.walker.rule.needs_residuals else budget
            wanted &= jnp.isfinite(residual)
            return sequence.begin(self._site(solve, base), wanted, budget, small | position.stalled)

        def turn(carry: tuple[Point, Probes, Any]) -> tuple[Point, Probes, Any]:
            base, probes, count = carry
            site, opening = self._site(solve, base), count < 0
            trial, wanted = tree.where(opening, x, site.moved(probes.move)), unknown | ~opening
            point = flow.cond(wanted, self.walker.evaluate, lambda _: base, trial)
            probes = flow.cond(opening, begin, lambda p: sequence.observe(site, probes, p), point)
            return tree.where(opening, point, base), probes, count + 1

        blank = optax.tree.zeros_like(jax.eval_shape(begin, position.tested))
        point, probes, count = flow.while_loop(
            lambda carry: carry[1].stage != DONE, turn, (position.tested, blank, jnp.int32(-1))
        )
        return point, probes, count + unknown.astype(jnp.int32)

    def _site(self, solve: Solve, base: Point) -> Site:
        return Site(self.walker, base, solve.origin, self.goal.norm)

    def _start(self, solve: Solve, point: Point) -> Solve:
        """The solve with its parameters evaluated. The first of them set its tolerance."""
        position, (x0, value) = solve.position, solve.origin
        first, report = position.evaluations == 1, self.report(point)
        tolerance = solve.tolerance.started(self.goal, point.x, report.residual)
        tolerance = tolerance if self.preset is None else tolerance._replace(tol=self.preset)
        # A method that looks ahead may have parameters outside the set.
        fit = first & tree.equal(point.x, solution_of(position.carried, point.x))
        solve = solve._replace(
            best=tree.where(fit, report, solve.best),
            tolerance=tree.where(first, tolerance, solve.tolerance),
            origin=(x0, jnp.where(jnp.isnan(value), report.value, value)),
        )
        position = position._replace(here=point, answer=position.answer and point)
        return arrive(self.walker, self.goal, solve, position, 0)

    def _conclude(
        self, solve: Solve, point: Point, probes: Probes | None, newton: Newton | None
    ) -> tuple[Solve, jax.Array, Tree]:
        """The solve after the verdict; whether its method begins again; and in which units."""
        report, stalled = self.report(point), solve.position.stalled
        small = report.residual <= solve.tolerance.tol
        now = self._situation(solve, report)
        if probes is None:
            verdict = by_tolerance(small | self.goal.reached(report.value), stalled)
            lead, on_plateau = _Lead(report.x, _sizes(report.x), 0.0), False
        else:
            site = self._site(solve, point)
            found = evidence.of_probes(site, probes, report.residual)
            if newton is not None:
                found = evidence.with_model(found, site, newton, now.gained)
            verdict = judge(found, small, stalled, now.is_last_chance)
            restore = tree.real_form(point.x)[1]
            sizes = jax.tree.map(jnp.abs, restore(probes.scaling.lengths / scaling.share(point.x)))
            lead = _Lead(restore(probes.lowest.x), sizes, probes.rounding.floor)
            on_plateau = evidence.is_on_plateau(site, probes, newton)

        action = decide(verdict, now, small & self.provisional, on_plateau)
        judged = self._judged(solve, report, now, action, lead.floor)
        if probes is None and not now.can_rescale:
            return judged, action.restart, lead.sizes
        restarted, sizes = _restarted(judged, report, action, lead, solve)
        return tree.where(action.restart, restarted, judged), action.restart, sizes

    def _situation(self, solve: Solve, report: Report) -> Situation:
        x, value, residual, _ = report
        can_rescale = self.walker.rule.rescaled(solve.position.carried, _sizes(x)) is not None
        return Situation(
            finite=jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(x),
            has_stepped=solve.steps > 0,
            spent=self.goal.is_spent(solve.steps),
            restarts=solve.restarts.made,
            gained=value < solve.restarts.value - slack(value),
            above_best=value - slack(value) > solve.best.value,
            attempts=solve.restarts.attempts,
            can_rescale=can_rescale,
            can_retry=can_rescale and self.goal.examined and self.preset is None,
        )

    def _judged(
        self, solve: Solve, report: Report, now: Situation, action: Action, floor: Any
    ) -> Solve:
        """The solve with its status, its best point, and the tolerance from here on."""
        tolerance, residual = solve.tolerance, report.residual
        small, succeeded = residual <= tolerance.tol, action.status == Status.CONVERGED
        met_too_early = small & ~succeeded & (residual > 0)
        at_floor = succeeded & ~small & self.goal.examined
        # If the solution trails the parameters, wait until it can be expected to have caught up.
        parameters_are_there = solve.residual <= tolerance.tol * tolerance.lag
        trails = solve.position.ahead & parameters_are_there & ~small
        tolerance = tolerance._replace(
            tol=jnp.where(met_too_early, residual / _TIGHTER, tolerance.tol),
            ceiling=jnp.where(at_floor, jnp.maximum(residual, floor), 0),
            lag=jnp.where(trails, solve.residual / residual, tolerance.lag),
        )
        is_best = succeeded | ~now.has_stepped | (now.finite & ~now.above_best)
        return solve._replace(
            phase=jnp.where(action.status == RUNNING, jnp.int32(STEPPING), ENDED),
            status=action.status,
            best=tree.where(is_best & ~jnp.asarray(action.to_best), report, solve.best),
            tolerance=tolerance,
        )


def _restarted(
    judged: Solve, report: Report, action: Action, lead: _Lead, before: Solve
) -> tuple[Solve, Tree]:
    """The solve at the point from which it starts again, and the sizes of the variables there."""
    made, _, attempts = before.restarts
    x, sizes = tree.where(action.to_probe, lead.lowest, report.x), lead.sizes
    restarts = Restarts(made + 1, report.value, attempts)

    goes_back = action.to_start | action.to_best
    earlier = tree.where(action.to_start, before.origin[0], before.best.x)
    anew = earlier, _sizes(earlier), Restarts(jnp.int32(0), jnp.array(jnp.inf), attempts + 1)
    x, sizes, restarts = tree.where(goes_back, anew, (x, sizes, restarts))

    here = judged.position.here._replace(x=x)
    restarted = judged._replace(
        position=judged.position._replace(here=here, stalled=jnp.array(False)),
        phase=jnp.where(action.to_probe | goes_back, jnp.int32(START), STEPPING),
        status=jnp.int32(RUNNING),
        tolerance=judged.tolerance._replace(ceiling=jnp.array(0.0)),
        restarts=restarts,
    )
    return restarted, sizes


def _charged(solve: Solve, evaluations: Any) -> Solve:
    position = solve.position._replace(evaluations=solve.position.evaluations + evaluations)
    return solve._replace(position=position)


def _sizes(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1.0, jnp.abs(leaf)), x)

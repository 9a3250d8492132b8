"""The stage before and after the steps: it evaluates a start, and ends an evident success.

Most solves with a given `tol`, and most fits, need no more. Any other goes on to `examination.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import node, static
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.questions import Evaluation, Wanted
from jaxopt_fo.core.result import Status
from jaxopt_fo.core.rule import Newton, looks_ahead, solution_of
from jaxopt_fo.engine import fits
from jaxopt_fo.engine.arrival import arrive
from jaxopt_fo.engine.probes.sequence import Probes, blank_probes
from jaxopt_fo.engine.probes.site import Site
from jaxopt_fo.engine.protocol import Dialogue, Exchange
from jaxopt_fo.engine.solve import ALARM, ENDED, JUDGING, PROBING, START, STUCK, Report, Solve
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.verdict import is_evident
from jaxopt_fo.engine.walk import Walker


class Notes(NamedTuple):
    """What an examination has found so far."""

    base: Point  # the point in question, or a better one with zeros in it
    is_elsewhere: jax.Array  # it is the latter
    is_stuck: jax.Array  # a lack of progress has called for the examination
    model: Newton | None
    probes: Probes | None


@node
class Brief:
    """What the stages know of a problem."""

    walker: Walker
    goal: Goal
    is_fit: bool = static()  # as the objective says
    preset: jax.Array | None = None  # a tolerance in place of the one that the goal implies
    provisional: jax.Array | bool = False  # whether meeting it needs no probes

    def report(self, point: Point) -> Report:
        value, residual = self.walker.value(point), self.goal.residual(self.walker, point)
        return Report(point.x, value, residual, point.aux)

    def site(self, solve: Solve, base: Point, model: Newton | None) -> Site:
        return Site(self.walker, base, solve.origin, self.goal.norm, model, self.is_fit)


def blank_notes(brief: Brief, solve: Solve) -> Notes:
    def shapes() -> Notes:
        base, no = solve.position.tested, jnp.array(False)
        probes = blank_probes(brief.site(solve, base, None)) if brief.goal.examined else None
        return Notes(base, no, no, _model(brief, solve), probes)

    notes: Notes = optax.tree.zeros_like(jax.eval_shape(shapes))
    return notes


def started(brief: Brief, solve: Solve, point: Point) -> Solve:
    """The solve with its parameters evaluated. The first of them set its tolerance."""
    solve = solve.charged(1)
    position, (x0, value) = solve.position, solve.origin
    first, report = position.evaluations == 1, brief.report(point)
    tolerance = solve.tolerance.started(brief.goal, point.x, report.residual)
    tolerance = tolerance if brief.preset is None else tolerance._replace(tol=brief.preset)
    has_left_saddle = brief.goal.examined & (solve.tolerance.tol == 0)  # which set no scale
    # A method that looks ahead may have parameters outside the set.
    fit = first & tree.equal(point.x, solution_of(position.carried, point.x))
    solve = solve._replace(
        best=tree.where(fit, report, solve.best),
        tolerance=tree.where(first | has_left_saddle, tolerance, solve.tolerance),
        origin=(x0, jnp.where(jnp.isnan(value), report.value, value)),
    )
    position = position._replace(here=point, answer=position.answer and point)
    return arrive(brief.walker, brief.goal, solve, position, 0)


def _ask(brief: Brief, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    """For the start, or for the solution of a method that has not evaluated that."""
    position, is_start = solve.position, solve.phase == START
    x, is_new = position.here.x, is_start
    if looks_ahead(position.carried):
        x = tree.where(is_start, x, solution_of(position.carried, x))
        is_new |= ~tree.equal(x, position.tested.x) & tree.finite(x)
        solve = solve.charged((is_new & ~is_start).astype(jnp.int32))
    return solve, notes, Wanted(Evaluation(x), is_new, position.tested)


def _tell(brief: Brief, solve: Solve, notes: Notes, point: Point) -> tuple[Solve, Notes]:
    def start() -> tuple[Solve, Newton | None]:
        return tree.cast_like(started(brief, solve, point), solve), notes.model

    def alarm() -> tuple[Solve, Newton | None]:
        model = _model(brief, solve)
        return tree.cast_like(_ended_if_evident(brief, solve, point, model), solve), model

    new, model = flow.cond(solve.phase == START, start, alarm)
    probes = notes.probes and notes.probes.reopened()
    return new, Notes(point, jnp.array(False), solve.phase == STUCK, model, probes)


def _model(brief: Brief, solve: Solve) -> Newton | None:
    if not brief.goal.examined:
        return None
    return brief.walker.rule.newton_step(solve.position.carried, solve.position.tested)


def _ended_if_evident(brief: Brief, solve: Solve, point: Point, model: Newton | None) -> Solve:
    """The user's own test, a provisional one, or the model of a fit may show a success."""
    report, tolerance, goal = brief.report(point), solve.tolerance, brief.goal
    small = report.residual <= tolerance.tol
    ceiling: Any = 0.0
    if not goal.examined:
        passes = (small | goal.reached(report.value)) & tree.finite(point.x)
    elif brief.preset is not None:
        passes = small & brief.provisional & tree.finite(point.x)
    elif model is not None:
        found, doubt = fits.of_model(brief.site(solve, point, model), model, report.residual)
        is_losing = report.value > solve.restarts.to_beat
        passes = (solve.steps > 0) & is_evident(found, small) & ~doubt & ~is_losing
        ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, found.floor))
    else:
        return solve._replace(phase=jnp.int32(PROBING))

    passes &= jnp.isfinite(report.value) & jnp.isfinite(report.residual)
    ended = solve._replace(
        phase=jnp.int32(ENDED),
        status=jnp.int32(Status.CONVERGED),
        best=report,
        tolerance=tolerance._replace(ceiling=ceiling),
    )
    doubtful = solve._replace(phase=jnp.int32(PROBING if goal.examined else JUDGING))
    chosen: Solve = tree.where(passes, ended, doubtful)
    return chosen


STAGE = Dialogue((START, ALARM, STUCK), blank_notes, (Exchange(_ask, _tell),))

"""The stage before and after the steps: it evaluates a start, and ends an evident success.

Most fits, and most rounds of the Lagrangian method, need no more. Others go on to `examination.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Scalar, node, static
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.objective.questions import Evaluation, Wanted
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Linearising, Newton, as_rescalable, preconditioner_of
from jaxopt_fo.rules.rule import looks_ahead, prox_of, solution_of
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Dialogue, Exchange
from jaxopt_fo.solve.result import Status
from jaxopt_fo.solve.state import ALARM, ENDED, JUDGING, PROBING, START, STUCK, Solve
from jaxopt_fo.stopping import fits
from jaxopt_fo.stopping.arrival import arrive
from jaxopt_fo.stopping.examiner import Examiner, Notes, Standstill, Traits
from jaxopt_fo.stopping.probes.sequence import blank_probes
from jaxopt_fo.stopping.restarts import own_sizes
from jaxopt_fo.stopping.verdict import is_evident


@node
class Setup:
    """What the stages know of a problem."""

    iteration: Iteration
    goal: Goal
    is_fit: bool = static()  # as the objective says
    preset: Scalar | None = None  # these two are as an `Examiner` has them
    provisional: jax.Array | bool = False
    pins: Prox | None = None  # if x is padded, a box that holds the padding alone

    @property
    def examiner(self) -> Examiner:
        """Where x is padded, it has the same shapes for all methods with a box or with no prox."""
        rule = self.iteration.rule
        traits = Traits(self.is_fit, isinstance(rule, Linearising), as_rescalable(rule) is not None)
        if self.pins is not None:
            traits = Traits(*map(np.array, traits))
        standstill = Standstill(prox_of(rule) or self.pins, preconditioner_of(rule))
        iteration = self.iteration._replace(rule=standstill)
        return Examiner(iteration, self.goal, traits, self.preset, self.provisional)


def blank_notes(setup: Setup, solve: Solve) -> Notes:
    def shapes() -> Notes:
        base, no = solve.position.tested, jnp.array(False)
        site = setup.examiner.site(solve, base, None)
        probes = blank_probes(site) if setup.goal.examined else None
        may_rescale = setup.examiner.traits.can_rescale is not False
        sizes = own_sizes(base.x) if may_rescale else None
        may_differ = setup.goal.examined or solve.position.ahead
        point = base if may_differ else None
        return Notes(point, no, no, no, _model(setup, solve), probes, sizes)

    notes: Notes = optax.tree.zeros_like(jax.eval_shape(shapes))
    return notes


def started(setup: Setup, solve: Solve, point: Point) -> Solve:
    """The solve with its parameters evaluated. The first of them set its tolerance."""
    solve = solve.charged(1)
    position, (x0, value) = solve.position, solve.origin
    first, report = position.evaluations == 1, setup.examiner.report(point)
    tolerance = solve.tolerance.started(setup.goal, point.x, report.residual)
    if setup.preset is not None:
        tolerance = tolerance._replace(tol=tree.scalar(setup.preset, point.x))
    has_left_saddle = setup.goal.examined & (solve.tolerance.tol == 0)  # which set no scale
    # A method that looks ahead may have parameters outside the set.
    fit = first & tree.equal(point.x, solution_of(position.carried, point.x))
    solve = solve._replace(
        best=tree.where(fit, report, solve.best),
        tolerance=tree.where(first | has_left_saddle, tolerance, solve.tolerance),
        origin=(x0, jnp.where(jnp.isnan(value), report.value, value)),
    )
    position = position._replace(here=point, answer=position.answer and point)
    return arrive(setup.iteration, setup.goal, solve, position, 0)


def _ask(setup: Setup, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    """For the start, or for the solution of a method that has not evaluated that."""
    position, is_start = solve.position, solve.phase == START
    x, is_new = position.here.x, is_start
    if looks_ahead(position.carried):
        x = tree.where(is_start, x, solution_of(position.carried, x))
        is_new |= ~tree.equal(x, position.tested.x) & tree.finite(x)
        solve = solve.charged((is_new & ~is_start).astype(jnp.int32))
    return solve, notes, Wanted(Evaluation(x), is_new, position.tested)


def _tell(setup: Setup, solve: Solve, notes: Notes, point: Point) -> tuple[Solve, Notes]:
    def start() -> tuple[Solve, Newton | None]:
        return tree.cast_like(started(setup, solve, point), solve), notes.model

    def alarm() -> tuple[Solve, Newton | None]:
        model = _model(setup, solve)
        return tree.cast_like(_ended_if_evident(setup, solve, point, model), solve), model

    new, model = flow.cond(solve.phase == START, start, alarm)
    probes = notes.probes and notes.probes.reopened()
    no, is_stuck = jnp.array(False), solve.phase == STUCK
    base = None if notes.base is None else point
    return new, Notes(base, no, is_stuck, no, model, probes, notes.sizes)


def _model(setup: Setup, solve: Solve) -> Newton | None:
    if not setup.goal.examined:
        return None
    if isinstance(rule := setup.iteration.rule, Linearising):
        return rule.newton_step(solve.position.carried, solve.position.tested)
    if setup.pins is None:
        return None
    zero = optax.tree.zeros_like(solve.position.here.x)
    return Newton(zero, zero, jnp.array(False), zero, zero)


def _ended_if_evident(setup: Setup, solve: Solve, point: Point, model: Newton | None) -> Solve:
    """A provisional tolerance, or the model of a fit, may show a success with no probe."""
    examiner, tolerance = setup.examiner, solve.tolerance
    report = examiner.report(point)
    small = report.residual <= tolerance.tol
    doubtful = solve._replace(phase=jnp.int32(PROBING if setup.goal.examined else JUDGING))
    if solve.position.ahead:
        # If the solution trails the parameters, wait until it can be expected to have caught up.
        trails = (solve.residual <= tolerance.tol * tolerance.lag) & ~small
        lag = jnp.where(trails, solve.residual / report.residual, tolerance.lag)
        doubtful = doubtful._replace(tolerance=tolerance._replace(lag=lag))

    ceiling: Any = 0.0
    if setup.goal.examined and setup.preset is not None:
        passes = small & setup.provisional & tree.finite(point.x)
    elif model is not None and isinstance(setup.iteration.rule, Linearising):
        found, doubt = fits.of_model(examiner.site(solve, point, model), model, report.residual)
        is_losing = report.value > solve.restarts.to_beat
        passes = (solve.steps > 0) & is_evident(found, small) & ~doubt & ~is_losing
        ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, found.floor))
    else:
        return doubtful

    passes &= jnp.isfinite(report.value) & jnp.isfinite(report.residual)
    ended = solve._replace(
        phase=jnp.int32(ENDED),
        status=jnp.int32(Status.CONVERGED),
        best=report,
        tolerance=tolerance._replace(ceiling=ceiling),
    )
    chosen: Solve = tree.where(passes, ended, doubtful)
    return chosen


STAGE = Dialogue((START, ALARM, STUCK), blank_notes, (Exchange(_ask, _tell),), is_brief=True)

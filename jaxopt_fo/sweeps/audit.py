"""What stored lanes can show of themselves, where no digest proves that they are of this sweep."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.constrained.kkt import Accuracy, judge
from jaxopt_fo.constrained.optimality import CompositeProblem, measure
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.goal import precision as precision_of
from jaxopt_fo.solve.result import Result, Status
from jaxopt_fo.sweeps.devices import Work, on_threads
from jaxopt_fo.sweeps.job import Solvers
from jaxopt_fo.sweeps.plan import Batch, Plan

_CHUNK_LANES, _CHUNK_BYTES = 1024, 2**24  # the most stored lanes, and cases, in one call
_ULPS = 16  # by which another compiler or machine may round otherwise
_KKT_SHARES = 1e-3, 1e-2  # of a violation and of a slope, as in float32
_SAME_RESIDUAL = 0.01  # as a share of the tolerance, or of a larger residual


class Findings(NamedTuple):
    """For each of some lanes. Those that are neither can only be solved again."""

    confirmed: np.ndarray  # this sweep makes of its x what is stored, up to rounding
    contradicted: np.ndarray  # a success at a point that is clearly no such solution


class _Audited(NamedTuple):
    value: Any
    residual: Any
    violation: Any
    distance: Any  # from the set, as a share of ‖x‖


def _measure(solver: Any, objective: Evaluate, x: Tree, multipliers: Tree) -> tuple[_Audited, Tree]:
    iteration, violation = solver.iteration, jnp.zeros(())
    point = objective(x)
    value = iteration.value(point)
    if multipliers is not None:
        terms = solver.terms
        c, pull = terms.linearise(x)
        point = point._replace(grad=tree.add(point.grad, pull(tree.ravel(multipliers)[0])))
        value, violation = value + terms.value(c), tree.quick_norm(terms.excess(c), np.inf)
    outside = tree.norm(tree.sub(iteration.project(x), x))
    distance = tree.ratio(outside, tree.norm(x), outside)
    measures = _Audited(value, solver.goal.residual(iteration, point), violation, distance)
    return _Audited(*(tree.scalar(number, x) for number in measures)), point.aux


def _is_kkt_point(
    solver: Any, objective: Evaluate, x: Tree, multipliers: Tree, tol: jax.Array | None
) -> jax.Array:
    """By the judge of both methods, with the most that either of them excuses."""
    if multipliers is None:
        return jnp.array(True)
    iteration, goal = solver.iteration, solver.goal
    record = measure(
        CompositeProblem(objective, iteration, goal, solver.terms),
        objective(x),
        tree.ravel(multipliers)[0],
    )
    ulps = precision_of(x) / tree.eps(x)
    lenient = Accuracy(*_KKT_SHARES, ulps, ulps, slope=tree.scalar(tol, x))
    return judge(record, lenient, goal.tol).success


def _revisit(
    solvers: Solvers, cases: Any, indices: Any, x: Tree, multipliers: Tree, tol: Any
) -> Any:
    """The measures at each x and its aux, and how they change in a tiny and in a small move."""

    def lane(row: Any) -> Any:
        case, index, x, multipliers, tol = row
        (solver, objective, *_), x = solvers.of_lane(case, x, index)
        here, aux = _measure(solver, objective, x, multipliers)

        def change(share: float) -> _Audited:
            moved = solver.iteration.project(tree.scale(1 + share, x))
            there, _ = _measure(solver, objective, moved, multipliers)
            return _Audited(*(abs(a - b) for a, b in zip(there, here, strict=True)))

        changes = change(_ULPS * tree.eps(x)), change(tree.eps(x) ** (2 / 3))
        return here, aux, *changes, _is_kkt_point(solver, objective, x, multipliers, tol)

    return jax.lax.map(lane, (cases, indices, x, multipliers, tol))


def _agree(found: Tree, stored: Tree, share: float, lanes: int) -> np.ndarray:
    """Whether two trees agree in each lane, to a share of the largest entry of each leaf."""
    agree = np.ones(lanes, bool)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(stored), strict=True):
        new, old = (np.asarray(a).astype(complex).reshape(lanes, a[0].size) for a in pair)
        size = np.max(abs(old), axis=1, keepdims=True, initial=0, where=np.isfinite(old))
        agree &= np.isclose(new, old, 0, share * size, equal_nan=True).all(axis=1)
    return agree


def _judge(stored: Result, found: Any, precision: float) -> Findings:
    here, aux, rounding, leeway, is_kkt_point = found
    slack, eps = precision**0.5, precision**1.5
    violation = 0 if stored.violation is None else stored.violation
    value_error = abs(here.value - stored.value)
    residual_error = abs(here.residual - stored.residual)
    allowed = stored.residual if stored.tol is None else np.fmax(stored.residual, stored.tol)

    # A value near zero may be all rounding. The residual must then agree in its place.
    level = residual_error <= slack * here.residual + leeway.residual
    plausible = value_error <= slack * abs(here.value) + leeway.value + precision * level
    plausible &= here.residual <= 2 * allowed + leeway.residual + slack
    plausible &= here.violation <= 2 * violation + leeway.violation
    plausible &= here.distance <= slack

    same = value_error <= precision * abs(here.value) + rounding.value
    same &= residual_error <= _SAME_RESIDUAL * allowed + rounding.residual
    same &= here.violation <= 2 * violation + rounding.violation
    same &= here.distance <= _ULPS * eps
    same &= _agree(aux, stored.aux, slack, len(same))
    # The cause of any other failure lies elsewhere than at x, and may have been mended.
    explained = (stored.success & is_kkt_point) | (stored.status == Status.MAX_STEPS)
    return Findings(confirmed=same & explained, contradicted=stored.success & ~plausible)


def evaluate_again(work: Work, result: Result, lanes: np.ndarray, precision: float) -> Findings:
    """Hold some stored lanes against this sweep's objective and constraints."""
    arguments, cases = Arguments(work.solvers), jax.tree.leaves(work.grid.cases)
    fitting = _CHUNK_BYTES // max(nbytes([leaf[0] for leaf in cases]), 1)
    rounded_up = 1 << (len(lanes) - 1).bit_length()  # so that few sizes are compiled
    size = max(min(fitting, _CHUNK_LANES, rounded_up), 1)
    chunks = []
    for first in range(0, len(lanes), size):
        some = np.resize(lanes[first : first + size], size)
        stored = _rows(result, some)
        rows, columns = np.divmod(some, work.grid.shape[1])
        own = _rows(cases, rows), columns.astype(np.int32)
        found = jax.device_get(
            arguments.call(_revisit, *own, stored.x, stored.multipliers, stored.tol)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            chunks.append(_judge(stored, found, precision))
    return Findings(*np.concatenate(chunks, axis=1)[:, : len(lanes)])


def solves_alike(work: Work, result: Result, lanes: np.ndarray, precision: float) -> bool:
    """Whether the first, middle and last of some stored lanes come out the same when solved."""
    sample = np.unique(lanes[[0, len(lanes) // 2, -1]])
    rows, columns = np.divmod(sample[:, None], work.grid.shape[1])
    batches = [Batch(row, column, 1) for row, column in zip(rows, columns, strict=True)]
    single = work._replace(plan=Plan(work.grid.shape, rows=1, columns=1, slots=1), workers=1)

    # The last point of a run is an answer only by the way to it, and so must agree to rounding.
    is_run = work.grid.job.task.fixed is not None
    share = _ULPS * precision**1.5 if is_run else precision**0.5

    def is_alike(batch: Batch, new: Result) -> bool:
        old = _rows(result, single.plan.lanes(batch))
        same_end = (new.steps == old.steps) & (new.status == old.status)
        if old.history is not None:  # nothing else vouches for a monitor
            same_end &= _agree(new.history.monitor, old.history.monitor, precision**0.5, 1)
        return bool(np.all(same_end & (old.success | _agree(new.x, old.x, share, 1))))

    with contextlib.closing(on_threads(single, batches)) as solved:
        return all(is_alike(*lane) for lane in solved)


def _rows(arrays: Tree, index: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arrays)

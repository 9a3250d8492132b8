"""The compiled loop over one tile: retire finished units, refill their slots, and step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.core.result import RUNNING, Result
from jaxopt_fo.drivers.minimize import default_method
from jaxopt_fo.engine.foreign import check_method
from jaxopt_fo.engine.solver import Solve, Solver
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import Walker
from jaxopt_fo.sweeps import block


class Job(NamedTuple):
    """What all lanes of a sweep share."""

    fun: Callable[..., Any]
    method: Any  # a method, a function from a case to one, or None
    args: tuple[Any, ...]
    goal: Goal

    def method_for(self, case: Tree, x: Tree) -> Any:
        if self.method is None:
            return default_method(x)
        return check_method(self.method(case) if callable(self.method) else self.method)

    def begin(self, case: Tree, start: Tree) -> tuple[Solver, Solve]:
        """The solver of one lane, and its solve before the first step."""
        x = checks.parameters("starts", start)
        walker = Walker.of(self.method_for(case, x), evaluator(self.fun, (case, *self.args)), x)
        solver = Solver(walker, self.goal)
        return solver, solver.begin(walker.origin(x))


def outcome(solver: Solver, solve: Solve) -> Result:
    """What a sweep keeps of a lane."""
    return dataclasses.replace(solver.result(solve), state=None)


class _Pool(NamedTuple):
    units: jax.Array  # the unit in each slot, or an index beyond all units
    solves: Solve
    galloping: jax.Array
    taken: jax.Array  # from the queue
    results: Result


def solve_tile(
    job: Job, cases: Tree, starts: Tree, units: jax.Array, *, by_case: bool, slots: int
) -> Result:
    """Solve the first `units` units. The result has an axis of units, and one of their lanes."""
    length = len(jax.tree.leaves(cases if by_case else starts)[0])
    gallops = []

    def turn_of_lane(
        case: Tree, start: Tree, old: Any, fresh: jax.Array, hopeful: jax.Array, keep: jax.Array
    ) -> tuple[Solve, jax.Array, Result]:
        solver, solve = job.begin(case, start)
        galloping = hopeful & block.can_gallop(solver) & ~solver.alarm(solve)
        gallops.append(block.can_gallop(solver))
        if old is not None:
            solve, galloping = optax.tree.where(fresh, (solve, galloping), old)
            if block.can_gallop(solver):
                solve, galloping = block.gallop(solver, solve, galloping, keep)
            solve = block.walk(solver, solve, galloping, keep)
        return solve, galloping, outcome(solver, solve)

    def turn(held: jax.Array, *rest: Any) -> Any:
        over_lanes = jax.vmap(turn_of_lane, (None, 0, 0, None, None, None), axis_name=block.LANE)
        axes = (0, None) if by_case else (None, 0)
        over_slots = jax.vmap(over_lanes, (*axes, 0, 0, None, None), axis_name=block.SLOT)
        if by_case:
            return over_slots(_take(cases, held), starts, *rest)
        return over_slots(_take(cases, 0), _take(starts, held[:, None]), *rest)

    def one_pass(carry: tuple[Result, jax.Array, jax.Array]) -> Any:
        results, wanted, hopeful = carry
        queue = jnp.nonzero(wanted, size=length)[0].astype(jnp.int32)
        count = jnp.sum(wanted, dtype=jnp.int32)

        def advance(pool: _Pool) -> _Pool:
            free = pool.units == length
            place = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
            fresh = free & (place < count)
            held = jnp.where(fresh, _take(queue, place), pool.units)
            taken = pool.taken + jnp.sum(fresh, dtype=jnp.int32)
            keep = jnp.where(taken < count, slots // 2, 0)
            solves, galloping, outcomes = turn(
                held, (pool.solves, pool.galloping), fresh, hopeful, keep
            )
            ended = jnp.all(outcomes.status != RUNNING, axis=1)
            places = jnp.where(ended, held, length)
            results = jax.tree.map(
                lambda a, b: a.at[places].set(b, mode="drop"), pool.results, outcomes
            )
            return _Pool(jnp.where(ended, length, held), solves, galloping, taken, results)

        pool = _Pool(vacant, idle, resting, jnp.int32(0), results)
        results = jax.lax.while_loop(
            lambda pool: (pool.taken < count) | jnp.any(pool.units < length), advance, pool
        ).results
        # A failed solve returns its best point, which a gallop does not keep: walk it again.
        return results, wanted & hopeful & ~jnp.all(results.success, axis=1), jnp.array(False)

    vacant = jnp.full(slots, length, jnp.int32)
    idle, resting, blank = optax.tree.zeros_like(
        jax.eval_shape(turn, vacant, None, vacant > 0, True, 0)
    )
    results = jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), blank)
    hopeful = jnp.asarray(gallops[0] and (job.goal.tol is None or job.goal.tol > 0))
    start = (results, jnp.arange(length, dtype=jnp.int32) < units, hopeful)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1]), one_pass, start)[0]


def _take(rows: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), rows)

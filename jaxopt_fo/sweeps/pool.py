"""The compiled loop over one batch of lanes: fill the free slots, advance, and store."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import RUNNING, History, Result
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.arrival import BLOCK
from jaxopt_fo.engine.protocol import Solver
from jaxopt_fo.engine.schedule import Schedule, side_by_side
from jaxopt_fo.engine.solve import NEVER
from jaxopt_fo.sweeps.job import Solvers

PAGE = 64  # steps of history that a slot holds
_TURN = 64  # steps in lockstep, which pay for filling the slots and storing the results


class Inputs(NamedTuple):
    """A batch's data. An axis of cases has length one where they all share the data."""

    cases: list[Any]
    starts: Tree  # with the axes of cases and starts
    indices: Any  # of those starts in the grid
    lanes: Any  # how many there are to solve, counted case by case


class Pool(NamedTuple):
    """A batch under way. Each slot holds one lane."""

    places: jax.Array  # of those lanes in the batch
    solves: Any
    taken: jax.Array  # the number of lanes that have had a slot
    results: Result
    history: History | None  # of all lanes in the batch


def outcome(solver: Solver, solve: Any) -> Result:
    """What a sweep keeps of a lane, beside its history."""
    return dataclasses.replace(solver.result(solve), state=None)


def empty_pool(
    solvers: Solvers, inputs: Inputs, *, slots: int, size: int, record: frozenset[str], length: int
) -> Pool:
    """A pool that has not begun, for so many lanes."""

    def zeros(shapes: Tree, rows: int) -> Tree:
        return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), shapes)

    loop, solve = solvers.begin(*_lane(inputs, 0))
    results = zeros(jax.eval_shape(lambda: outcome(loop.solver, solve)), size)
    history = loop.blank_history(solve, record, length) if record else None
    history = jax.tree.map(lambda rows: jnp.broadcast_to(rows, (size, *rows.shape)), history)
    return Pool(jnp.zeros(slots, jnp.int32), zeros(solve, slots), jnp.int32(0), results, history)


def work(
    solvers: Solvers, inputs: Inputs, steps: jax.Array, pool: Pool, *, schedule: Schedule
) -> tuple[Pool, jax.Array, jax.Array]:
    """Work on a batch for about so many steps. Returns those taken too, and whether it is finished.

    In lockstep the slots are filled again after `_TURN` steps and an eighth of those so far.
    """
    record = frozenset() if pool.history is None else histories.fields_of(pool.history)

    def advance(place: Any, fresh: Any, solve: Any, most: jax.Array) -> Any:
        loop, first = solvers.begin(*_lane(inputs, place))
        loop, solve = loop._replace(schedule=schedule), tree.where(fresh, first, solve)
        until = _pause(solve.steps, jnp.minimum(most, PAGE) if record else most)
        page = loop.blank_history(solve, record, PAGE + 1) if record else None
        if schedule is Schedule.LOCKSTEP and not record:
            # A lane that goes on after an alarm waits for the next turn, and no other for it.
            new = loop.turn(solve, until)
        else:
            new, page = loop.advance(solve, page, until, first=solve.steps)
        return new, outcome(loop.solver, new), page

    def advance_all(pool: Pool, fresh: jax.Array, left: jax.Array) -> Any:
        slots = pool.places, fresh, pool.solves
        if schedule is Schedule.IN_TURN:
            place, is_fresh, solve = jax.tree.map(lambda leaf: leaf[0], slots)
            return jax.tree.map(lambda leaf: leaf[None], advance(place, is_fresh, solve, left))
        age = jnp.mean(jnp.where(_running(pool), pool.solves.steps, 0).astype(float))
        most = jnp.minimum(_TURN + age.astype(jnp.int32) // 8, left)
        return side_by_side(advance, (0, 0, 0, None))(*slots, most)

    def one_turn(carry: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        pool, done = carry
        pool, fresh = _filled(pool, inputs.lanes)
        before = jnp.where(fresh, 0, pool.solves.steps)
        solves, outcomes, pages = advance_all(pool, fresh, steps - done)
        results = jax.tree.map(
            lambda a, new: _with_rows(a, pool.places, new), pool.results, outcomes
        )
        pool = pool._replace(solves=solves, results=results)
        if record:
            pool = pool._replace(history=_with_pages(pool, pages, fresh, before))
        return pool, done + jnp.max(solves.steps - before, initial=1)

    def is_finished(pool: Pool) -> jax.Array:
        return (pool.taken >= inputs.lanes) & ~jnp.any(_running(pool))

    def going(carry: tuple[Pool, jax.Array]) -> jax.Array:
        return ~is_finished(carry[0]) & (carry[1] < steps)

    pool, done = jax.lax.while_loop(going, one_turn, (pool, jnp.int32(0)))
    return pool, done, is_finished(pool)


def _pause(steps: jax.Array, most: jax.Array) -> jax.Array:
    """The step at which a lane pauses: if it can be, after a whole block."""
    until = steps + jnp.minimum(most, NEVER - steps)
    return jnp.where(most >= BLOCK, until - until % BLOCK, until)


def _filled(pool: Pool, lanes: jax.Array) -> tuple[Pool, jax.Array]:
    """The pool with the next lanes in its free slots, and which slots those are."""
    free = ~_running(pool)
    waiting = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
    # A slot that is never needed repeats the last lane, and so tries no point of its own.
    fresh = free & ((waiting < lanes) | (pool.taken == 0))
    places = jnp.where(fresh, jnp.minimum(waiting, lanes - 1), pool.places)
    return pool._replace(places=places, taken=pool.taken + jnp.sum(fresh, dtype=jnp.int32)), fresh


def _with_rows(rows: jax.Array, places: jax.Array, new: jax.Array) -> jax.Array:
    if len(places) == 1:
        return jax.lax.dynamic_update_slice_in_dim(rows, new, places[0], axis=0)
    return rows.at[places].set(new)


def _with_pages(pool: Pool, pages: History, fresh: jax.Array, first: jax.Array) -> History:
    """The history with the new entries of each slot's page, which begins at its step `first`."""
    steps = first[:, None] + jnp.arange(PAGE + 1, dtype=jnp.int32)[None, :]
    is_new = (fresh[:, None] | (steps > first[:, None])) & (steps <= pool.solves.steps[:, None])
    places = pool.places[:, None], jnp.where(is_new, steps, NEVER)
    history: History = jax.tree.map(
        lambda rows, page: rows.at[places].set(page, mode="drop"), pool.history, pages
    )
    return history


def _running(pool: Pool) -> Any:
    return pool.solves.status == RUNNING  # which zeros are not


def _lane(inputs: Inputs, place: Any) -> tuple[list[Any], Tree, jax.Array]:
    """A lane's case, start and its index. What all lanes share stays one array under `vmap`."""
    row, column = jnp.divmod(place, jax.tree.leaves(inputs.starts)[0].shape[1])

    def pick(rows: jax.Array, index: Any) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(rows, index if len(rows) > 1 else 0, keepdims=False)

    starts = jax.tree.map(lambda leaf: pick(pick(leaf, row), column), inputs.starts)
    return [pick(leaf, row) for leaf in inputs.cases], starts, pick(inputs.indices, column)

"""The compiled loop over one batch of lanes: fill the free slots, advance, and store."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.solve import history as histories
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solve.result import RUNNING, History, Result
from jaxopt_fo.solve.state import NEVER
from jaxopt_fo.sweeps.job import Solvers

PAGE = 64  # entries of history that a slot holds
_TURN = 64  # steps in lockstep, which pay for filling the slots and storing the results
_SHARE = 8  # a slot that has become free idles for at most one in so many of the steps so far
_LAST_TURN = 256  # steps, where only lanes that have called for an examination are waiting


@node
class Inputs:
    """A batch's data."""

    cases: list[Any]
    starts: Tree  # with an axis of cases too, unless those share them
    indices: Any  # of those starts in the grid
    lanes: Any  # how many there are to solve, counted case by case
    shares_starts: bool = static()


class Pool(NamedTuple):
    """A batch under way. Each slot holds one lane."""

    places: jax.Array  # of those lanes in the batch
    solves: Any
    taken: jax.Array  # the number of lanes that have had a slot
    results: Result  # of all lanes in the batch, with any history


def outcome(solver: Solver, solve: Any) -> Result:
    """What a sweep keeps of a lane, beside its history."""
    return dataclasses.replace(solver.result(solve), state=None)


def empty_pool(
    solvers: Solvers, inputs: Inputs, *, slots: int, shape: tuple[int, ...], length: int
) -> Pool:
    """A pool whose results have these leading axes."""

    def zeros(like: Tree, *axes: int) -> Tree:
        return jax.tree.map(lambda a: jnp.zeros((*axes, *a.shape), a.dtype), like)

    loop, solve = solvers.begin(*_lane(inputs, 0))
    results = jax.eval_shape(lambda: outcome(loop.solver, solve))
    history = jax.eval_shape(lambda: loop.blank_history(solve, length)) if loop.recorder else None
    results = zeros(dataclasses.replace(results, history=history), *shape)
    return Pool(jnp.zeros(slots, jnp.int32), zeros(solve, slots), jnp.int32(0), results)


def work(solvers: Solvers, inputs: Inputs, order: jax.Array, pool: Pool) -> tuple[Pool, jax.Array]:
    """Work on a batch. The `order` says for about how many steps, and whether the batch is new.

    The news are the steps taken, and whether it is finished. Each pair is one array, since each
    array is a transfer of its own.
    """
    steps, is_new = order[0], order[1] > 0
    shaped, axes = pool.results, pool.results.status.ndim
    results = jax.tree.map(lambda a: a.reshape(shaped.status.size, *a.shape[axes:]), shaped)
    history = results.history and flow.cond(is_new, histories.emptied, lambda h: h, results.history)
    results = dataclasses.replace(results, history=history)
    pool = pool._replace(taken=jnp.where(is_new, 0, pool.taken), results=results)

    def is_finished(pool: Pool) -> jax.Array:
        return (pool.taken >= inputs.lanes) & ~jnp.any(_running(pool))

    def going(carry: tuple[Pool, jax.Array]) -> jax.Array:
        return ~is_finished(carry[0]) & (carry[1] < steps)

    def turn(carry: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        pool, done = _turn(solvers, inputs, carry[0], steps - carry[1])
        return pool, carry[1] + done

    pool, done = jax.lax.while_loop(going, turn, (pool, jnp.int32(0)))
    results = jax.tree.map(lambda a, like: a.reshape(like.shape), pool.results, shaped)
    return pool._replace(results=results), jnp.stack([done, is_finished(pool).astype(done.dtype)])


def _turn(solvers: Solvers, inputs: Inputs, pool: Pool, most: jax.Array) -> tuple[Pool, jax.Array]:
    """Fill the free slots, advance all by at most so many steps, and store their results."""
    history = pool.results.history
    was_running = _running(pool)
    pool, fresh = _filled(pool, inputs.lanes)
    before, slots = jnp.where(fresh, 0, pool.solves.steps), (pool.places, fresh, pool.solves)
    advance = functools.partial(_advance, solvers, inputs)
    if len(fresh) == 1:
        place, is_fresh, solve = jax.tree.map(lambda leaf: leaf[0], slots)
        alone = advance(place, is_fresh, solve, most)
        solves, outcomes, pages = jax.tree.map(lambda leaf: leaf[None], alone)
    else:
        most = jnp.minimum(most, _length_of_turn(pool, inputs.lanes))
        solves, outcomes, pages = flow.in_lockstep(advance, (0, 0, 0, None))(*slots, most)

    pool = pool._replace(solves=solves)
    stored = dataclasses.replace(pool.results, history=None)
    results = jax.tree.map(lambda a, new: _with_rows(a, pool.places, new), stored, outcomes)
    if history is not None:
        recorder = solvers.begin(*_lane(inputs, 0))[0].recorder
        history = _with_pages(
            pool, pages, _new_places(recorder, solves, before, fresh, was_running)
        )
    pool = pool._replace(results=dataclasses.replace(results, history=history))
    return pool, jnp.max(solves.steps - before, initial=1)


def _advance(
    solvers: Solvers,
    inputs: Inputs,
    place: jax.Array,
    is_fresh: jax.Array,
    solve: Any,
    most: jax.Array,
) -> tuple[Any, Result, History | None]:
    """One slot's part of a turn."""
    loop, first = solvers.begin(*_lane(inputs, place))
    solve = tree.where(is_fresh, first, solve)
    room = loop.recorder.reach(solve.steps, PAGE) if loop.recorder else NEVER - solve.steps
    until = solve.steps + jnp.minimum(most, room)
    page = loop.blank_history(solve, PAGE + 1) if loop.recorder else None
    if flow.is_in_lockstep() and page is None:
        # A lane that goes on after an examination waits for the next turn, and no other for it.
        new = loop.turn(solve, until)
    else:
        new, page = loop.advance(solve, page, until, first=solve.steps)
    return new, outcome(loop.solver, new), page


def _length_of_turn(pool: Pool, lanes: jax.Array) -> jax.Array:
    """In lockstep. It grows with the steps so far, and faster once no lane waits for a slot."""
    age = jnp.mean(jnp.where(_running(pool), pool.solves.steps, 0).astype(float)).astype(jnp.int32)
    return jnp.where(pool.taken < lanes, _TURN + age // _SHARE, _LAST_TURN + age)


def _filled(pool: Pool, lanes: jax.Array) -> tuple[Pool, jax.Array]:
    """The pool with the next lanes in its free slots, and which slots those are."""
    free = ~_running(pool)
    waiting = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
    # A slot that is not needed repeats the last lane. So it tries no point of its own, and lanes
    # that take equally many steps stay in step.
    fresh = free & ((waiting < lanes) | jnp.all(free))
    places = jnp.where(fresh, jnp.minimum(waiting, lanes - 1), pool.places)
    return pool._replace(places=places, taken=pool.taken + jnp.sum(fresh, dtype=jnp.int32)), fresh


def _with_rows(rows: jax.Array, places: jax.Array, new: jax.Array) -> jax.Array:
    if len(places) == 1:
        return jax.lax.dynamic_update_slice_in_dim(rows, new, places[0], axis=0)
    return rows.at[places].set(new)


def _new_places(
    recorder: Recorder, solves: Any, first: jax.Array, fresh: jax.Array, was_running: jax.Array
) -> jax.Array:
    """Where each row of the slots' pages belongs, which begin at step `first`; or nowhere."""
    rows = jnp.arange(PAGE + 1, dtype=jnp.int32)[None, :]
    places = (first // recorder.every)[:, None] + rows
    is_kept = recorder.keeps(solves.steps, solves.status)
    last = jnp.where(is_kept, recorder.place(solves.steps), solves.steps // recorder.every)
    is_new = fresh[:, None] | (was_running[:, None] & (rows > 0))
    return jnp.where(is_new & (places <= last[:, None]), places, NEVER)


def _with_pages(pool: Pool, pages: History, new_places: jax.Array) -> History:
    places = pool.places[:, None], new_places
    history: History = jax.tree.map(
        lambda rows, page: rows.at[places].set(page, mode="drop"), pool.results.history, pages
    )
    return history


def _running(pool: Pool) -> Any:
    return pool.solves.status == RUNNING  # which zeros are not


def _lane(inputs: Inputs, place: Any) -> tuple[list[Any], Tree, jax.Array]:
    """A lane's case, start and its index. What all lanes share stays one array under `vmap`."""
    place, width = jnp.int32(place), jnp.int32(len(inputs.indices))
    row, column = jax.lax.div(place, width), jax.lax.rem(place, width)

    def pick(rows: jax.Array, index: Any) -> jax.Array:
        index = index if len(rows) > 1 else 0
        return jax.lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)

    def start(leaf: jax.Array) -> jax.Array:
        return pick(leaf if inputs.shares_starts else pick(leaf, row), column)

    starts = jax.tree.map(start, inputs.starts)
    return [pick(leaf, row) for leaf in inputs.cases], starts, pick(inputs.indices, column)

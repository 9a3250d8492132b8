"""The compiled loop over one batch of lanes: fill the free slots, advance, and store."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import RUNNING, History, Result
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine import loop
from jaxopt_fo.engine.steps import VOTE
from jaxopt_fo.sweeps.job import Solvers

_TURN = 4 * VOTE  # steps, and an eighth of those so far: enough to pay for filling and storing


class Inputs(NamedTuple):
    """A batch's data. An axis of cases has length one where they all share the data."""

    cases: list[Any]
    starts: Tree  # with the axes of cases and starts
    lanes: Any  # how many there are to solve, counted case by case


class Pool(NamedTuple):
    """A batch under way. Each slot holds one lane."""

    places: jax.Array  # of those lanes in the batch
    solves: Any
    histories: History | None
    taken: jax.Array  # the number of lanes that have had a slot
    results: Result


def first_state(solvers: Solvers, case: Any, start: Tree, record: Any, length: int) -> Any:
    """The solver of a lane, and its solve and history before the first evaluation."""
    solver, solve = solvers.begin(case, start)
    return solver, (solve, histories.blank(solver, solve, record, length) if record else None)


def outcome(solver: Any, solve: Any, history: History | None) -> Result:
    """What a sweep keeps of a lane."""
    return dataclasses.replace(solver.result(solve), state=None, history=history)


def empty_pool(solvers: Solvers, inputs: Inputs, *, slots: int, size: int, **options: Any) -> Pool:
    """A pool that has not begun, for so many lanes."""

    def lane(case: Any, start: Tree) -> Any:
        solver, state = first_state(solvers, case, start, **options)
        return state, outcome(solver, *state)

    def zeros(shapes: Tree, rows: int) -> Tree:
        return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), shapes)

    state, result = jax.eval_shape(lane, *_lane(inputs, 0))
    solves, rows = zeros(state, slots)
    return Pool(jnp.zeros(slots, jnp.int32), solves, rows, jnp.int32(0), zeros(result, size))


def work(
    solvers: Solvers,
    inputs: Inputs,
    steps: jax.Array,
    pool: Pool,
    *,
    lockstep: bool,
    **options: Any,
) -> tuple[Pool, jax.Array]:
    """Work on a batch for about so many steps. Returns those left, or −1 if it is unfinished."""

    def advance(place: Any, fresh: Any, state: Any, stride: jax.Array) -> Any:
        solver, first = first_state(solvers, *_lane(inputs, place), **options)
        solve, history = tree.where(fresh, first, state)
        until = solve.steps + jnp.minimum(stride, 2**31 - 1 - solve.steps)
        if lockstep and history is None:  # a lane that goes on after an alarm waits for the others
            state = loop.turn(solver, solve, until, lockstep), None
        else:
            state = loop.advance(solver, solve, history, until, lockstep=lockstep)
        return state, outcome(solver, *state), state[0].steps - solve.steps

    def turn(carry: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        pool, steps = carry
        free = pool.solves.status != RUNNING  # as zeros are too
        waiting = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        # A slot that is never needed repeats the last lane, and so tries no point of its own.
        fresh = free & ((waiting < inputs.lanes) | (pool.taken == 0))
        places = jnp.where(fresh, jnp.minimum(waiting, inputs.lanes - 1), pool.places)
        slots = places, fresh, (pool.solves, pool.histories)
        if lockstep:
            age = jnp.mean(jnp.where(free, 0, pool.solves.steps).astype(float)).astype(jnp.int32)
            stride = jnp.minimum(_TURN * (1 + age // (8 * _TURN)), steps)
            state, outcomes, done = jax.vmap(advance, (0, 0, 0, None))(*slots, stride)
        else:
            only: tuple[Any, Any, Any] = jax.tree.map(lambda a: a[0], slots)
            state, outcomes, done = jax.tree.map(lambda a: a[None], advance(*only, stride=steps))
        results = jax.tree.map(functools.partial(_stored, places), pool.results, outcomes)
        taken = pool.taken + jnp.sum(fresh, dtype=jnp.int32)
        return Pool(places, state[0], state[1], taken, results), steps - jnp.maximum(
            jnp.max(done), 1
        )

    def unfinished(pool: Pool) -> jax.Array:
        return (pool.taken < inputs.lanes) | jnp.any(pool.solves.status == RUNNING)

    pool, steps = jax.lax.while_loop(lambda c: unfinished(c[0]) & (c[1] > 0), turn, (pool, steps))
    busy = unfinished(pool)  # if not, the pool is ready for another batch
    return pool._replace(taken=pool.taken * busy), jnp.where(busy, -1, jnp.maximum(steps, 0))


def _lane(inputs: Inputs, place: Any) -> tuple[list[Any], Tree]:
    """The case and the start of a lane. What all lanes share stays one array under `vmap`."""
    row, column = jnp.divmod(place, jax.tree.leaves(inputs.starts)[0].shape[1])

    def pick(rows: jax.Array, index: Any) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(rows, index if len(rows) > 1 else 0, keepdims=False)

    starts = jax.tree.map(lambda leaf: pick(pick(leaf, row), column), inputs.starts)
    return [pick(leaf, row) for leaf in inputs.cases], starts


def _stored(places: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
    if len(places) > 1:
        return rows.at[places].set(new)
    return jax.lax.dynamic_update_slice_in_dim(rows, new, places[0], 0)

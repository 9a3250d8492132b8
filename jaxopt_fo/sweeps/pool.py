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
from jaxopt_fo.engine.interface import Transitions
from jaxopt_fo.engine.steps import VOTE
from jaxopt_fo.sweeps.abreast import are_many, step_abreast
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


def outcome(solver: Transitions, solve: Any, history: History | None) -> Result:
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

    def side_by_side(pool: Pool, fresh: jax.Array, steps: jax.Array) -> tuple[Pool, jax.Array]:
        age = jnp.mean(jnp.where(_running(pool), pool.solves.steps, 0).astype(float))
        stride = jnp.minimum(_TURN * (1 + age.astype(jnp.int32) // (8 * _TURN)), steps)
        slots = pool.places, fresh, (pool.solves, pool.histories)
        state, outcomes, done = jax.vmap(advance, (0, 0, 0, None))(*slots, stride)
        results = jax.tree.map(lambda a, new: a.at[pool.places].set(new), pool.results, outcomes)
        return pool._replace(solves=state[0], histories=state[1], results=results), jnp.max(done)

    def in_turn(pool: Pool, fresh: jax.Array, steps: jax.Array) -> tuple[Pool, jax.Array]:
        def lane(carry: tuple[Result, jax.Array], slot: Any) -> Any:
            (results, done), (place, fresh, state) = carry, slot
            state, result, more = advance(place, fresh, state, steps - done)
            store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0)
            return (jax.tree.map(store, results, result), done + more), state

        slots = pool.places, fresh, (pool.solves, pool.histories)
        (results, done), state = jax.lax.scan(lane, (pool.results, jnp.int32(0)), slots)
        return pool._replace(solves=state[0], histories=state[1], results=results), done

    def abreast(pool: Pool, fresh: jax.Array, steps: jax.Array) -> tuple[Pool, jax.Array]:
        """A lane steps alone only once few are left, which does not depend on the clock."""
        pool, done = in_turn(pool, fresh, jnp.where(are_many(fresh | _running(pool)), 0, steps))
        solves = step_abreast(lambda i: solvers.of(*_lane(inputs, i))[0], pool.places, pool.solves)
        done += jnp.sum(solves.steps - pool.solves.steps, dtype=jnp.int32)
        return pool._replace(solves=solves), done

    def turn(carry: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        pool, steps = carry
        free = ~_running(pool)
        free &= lockstep or jnp.all(free)  # lanes abreast begin together
        waiting = pool.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        # A slot that is never needed repeats the last lane, and so tries no point of its own.
        fresh = free & ((waiting < inputs.lanes) | (pool.taken == 0))
        places = jnp.where(fresh, jnp.minimum(waiting, inputs.lanes - 1), pool.places)
        pool = pool._replace(places=places, taken=pool.taken + jnp.sum(fresh, dtype=jnp.int32))
        way = side_by_side if lockstep else abreast if len(places) > 1 else in_turn
        pool, done = way(pool, fresh, steps)
        return pool, steps - jnp.maximum(done, 1)

    def unfinished(pool: Pool) -> jax.Array:
        return (pool.taken < inputs.lanes) | jnp.any(_running(pool))

    pool, steps = jax.lax.while_loop(lambda c: unfinished(c[0]) & (c[1] > 0), turn, (pool, steps))
    busy = unfinished(pool)  # if not, the pool is ready for another batch
    return pool._replace(taken=jnp.where(busy, pool.taken, 0)), jnp.where(
        busy, -1, jnp.maximum(steps, 0)
    )


def _running(pool: Pool) -> Any:
    return pool.solves.status == RUNNING  # which zeros are not


def _lane(inputs: Inputs, place: Any) -> tuple[list[Any], Tree]:
    """The case and the start of a lane. What all lanes share stays one array under `vmap`."""
    row, column = jnp.divmod(place, jax.tree.leaves(inputs.starts)[0].shape[1])

    def pick(rows: jax.Array, index: Any) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(rows, index if len(rows) > 1 else 0, keepdims=False)

    starts = jax.tree.map(lambda leaf: pick(pick(leaf, row), column), inputs.starts)
    return [pick(leaf, row) for leaf in inputs.cases], starts

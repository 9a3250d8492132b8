"""The compiled loop over one tile: fill the free slots, advance, and store what has ended."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import RUNNING, Result
from jaxopt_fo.engine import history as histories
from jaxopt_fo.sweeps import block
from jaxopt_fo.sweeps.block import Lane
from jaxopt_fo.sweeps.job import Solvers

_BUSY = 0.7  # the share of the slots at which the free ones are filled


class Inputs(NamedTuple):
    """A tile's data. Each leaf has an axis of units, of length one if they share it."""

    cases: Tree
    starts: Tree  # with an axis of the unit's lanes next
    units: Any  # how many there are to solve


class Pool(NamedTuple):
    """A tile under way. All zeros is one that has not begun."""

    units: jax.Array  # the unit in each slot
    filled: jax.Array
    careful: jax.Array  # the slot's unit takes no strides
    fresh: jax.Array  # it is about to begin
    lanes: Lane
    taken: jax.Array  # the number of units that have had a slot
    results: Result


def first_lane(solver: Any, solve: Any, record: frozenset[str], length: int, striding: Any) -> Lane:
    """A lane that has evaluated nothing yet."""
    history = histories.blank(solver, solve, record, length) if record else None
    return Lane(solve, jnp.asarray(striding) & (not record and block.can_stride(solver)), history)


def outcome(solver: Any, lane: Lane) -> Result:
    """What a sweep keeps of a lane."""
    return dataclasses.replace(solver.result(lane.solve), state=None, history=lane.history)


def is_finished(pool: Pool, inputs: Inputs) -> jax.Array:
    return (pool.taken >= inputs.units) & ~jnp.any(pool.filled)


def advance_tile(
    job: Solvers,
    inputs: Inputs,
    pool: Pool,
    turns: jax.Array,
    *,
    record: frozenset[str],
    length: int,
) -> tuple[Pool, jax.Array]:
    """Work on a tile for about so many turns. Returns whether it is finished too."""
    slots, (beyond, width) = len(pool.units), pool.results.status.shape

    def advance_lane(case: Tree, start: Tree, old: Lane, flags: Any, *limits: jax.Array) -> Any:
        (solver, solve), (filled, fresh, careful) = job.begin(case, start), flags
        tol = solver.goal.tol
        first = first_lane(solver, solve, record, length, ~careful & (tol is None or tol > 0))
        lane = tree.where(fresh, first, old)
        # An empty slot holds a solve that has ended, or zeros, which have the status of one.
        lane = lane._replace(striding=lane.striding & filled)
        lane, turns = block.advance(solver, lane, block.Block(width, limits[0]), limits[1])
        # A failed solve returns its best point, which strides do not keep.
        again = first.striding & (lane.solve.status > 0)
        return lane, outcome(solver, lane), again, turns

    def advance_only_lane(case: Tree, starts: Tree, lanes: Lane, *rest: Any) -> Any:
        """What `vmap` would do over one lane, with half the tracing."""
        *outputs, turns = advance_lane(case, *jax.tree.map(lambda a: a[0], (starts, lanes)), *rest)
        return *jax.tree.map(lambda leaf: leaf[None], outputs), turns

    def visit(carry: tuple[Pool, jax.Array]) -> tuple[Pool, jax.Array]:
        pool, turns = carry
        place = pool.taken + jnp.cumsum(~pool.filled, dtype=jnp.int32) - 1
        new = ~pool.filled & (place < inputs.units)
        units, filled = jnp.where(new, place, pool.units), pool.filled | new
        careful, taken = pool.careful & ~new, pool.taken + jnp.sum(new, dtype=jnp.int32)
        keep = jnp.where(taken < inputs.units, int(slots * _BUSY), 0)

        (cases, case_axis), (starts, start_axis) = (_rows(part, units) for part in inputs[:2])
        rest, out = (None, None), (0, 0, 0, None)
        over_lanes: Any = jax.vmap(advance_lane, (None, 0, 0, None, *rest), out, block.LANE)
        over_lanes = over_lanes if width > 1 else advance_only_lane
        over_slots = jax.vmap(over_lanes, (case_axis, start_axis, 0, 0, *rest), out, block.SLOT)
        flags = filled, pool.fresh | new, careful
        lanes, outcomes, again, turns = over_slots(cases, starts, pool.lanes, flags, keep, turns)

        ended = filled & jnp.all(outcomes.status != RUNNING, axis=1)
        again = ended & jnp.any(again, axis=1)
        places = jnp.where(ended, units, beyond)
        results = jax.tree.map(
            lambda a, b: a.at[places].set(b, mode="drop"), pool.results, outcomes
        )
        return Pool(
            units, filled & ~ended | again, careful | again, again, lanes, taken, results
        ), turns - 1

    pool, _ = jax.lax.while_loop(
        lambda carry: ~is_finished(carry[0], inputs) & (carry[1] > 0), visit, (pool, turns)
    )
    return pool, is_finished(pool, inputs)


def _rows(rows: Tree, units: jax.Array) -> tuple[Tree, int | None]:
    """The row of each slot and the axis 0, or the one row that all share and None."""
    if all(len(leaf) == 1 for leaf in jax.tree.leaves(rows)):
        return jax.tree.map(lambda leaf: leaf[0], rows), None
    return jax.tree.map(lambda leaf: jnp.take(leaf, units, axis=0, mode="clip"), rows), 0

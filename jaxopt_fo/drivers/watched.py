"""A plain call of `minimize`, which returns to Python on its way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.drivers.legs import Legs
from jaxopt_fo.drivers.task import begin
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.loop import advance

_PAGE_BYTES, _PAGE_STEPS = 2**26, 1000  # the most history that one call holds


def _begin(solver: Any, x: Tree, state: Any, *, record: frozenset[str]) -> tuple[Any, History]:
    solve = begin(solver, x, state)
    return solve, histories.blank(solver, solve, record, 1) if record else History()


def _go_on(
    solver: Any, until: Any, solve: Any, *, record: frozenset[str], page: int, looking: bool
) -> tuple[Any, Result]:
    """Advance a solve. If someone is looking, its result is that of the present solution."""
    history = histories.blank(solver, solve, record, page + 1) if record else None
    solve, history = advance(solver, solve, history, until)
    result, running = solver.result(solve), solve.status == RUNNING
    if looking:
        result = tree.where(running, solver.glimpse(solve), result)
    status = jnp.where(running, int(Status.STOPPED), solve.status)
    return solve, dataclasses.replace(result, status=status, history=history)


def solve_watched(
    solver: Any,
    x: Tree,
    state: Any,
    record: frozenset[str],
    callback: Callable[[Result], Any] | None,
    every: int,
    progress: bool,
) -> Result:
    """Solve in legs, which also end wherever the callback is due."""
    arguments = Arguments(solver)
    solve, row = arguments.call(_begin, x, state, record=record)
    page = int(np.clip(_PAGE_BYTES // max(nbytes(row), 1), 1, _PAGE_STEPS)) if record else 2**30
    options = {"record": record, "page": page, "looking": callback is not None}
    pages: list[History] = []
    with Legs("minimize", solver.goal.max_steps, progress, page) as legs:
        while True:
            first, until = legs.steps, legs.next(None if callback is None else every)
            solve, result = arguments.call(_go_on, until, spare=solve, **options)
            legs.reach(int(result.steps), solve.residual)
            if record:  # a page begins with the entry that ended the last
                rows = slice(1 if pages else 0, legs.steps - first + 1)
                pages.append(
                    jax.tree.map(lambda a, rows=rows: np.array(np.asarray(a)[rows]), result.history)
                )
                result = dataclasses.replace(result, history=None)
            due = legs.steps > first and legs.steps % every == 0
            if (due and callback and callback(result)) or int(result.status) != Status.STOPPED:
                break
    history = (
        jax.tree.map(lambda *rows: jax.device_put(np.concatenate(rows)), *pages) if record else None
    )
    return dataclasses.replace(result, history=history)

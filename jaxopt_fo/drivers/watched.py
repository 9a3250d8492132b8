"""A solve that returns to Python on its way: for a callback, a progress bar or a history."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.cache import compiled
from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.drivers.task import Task
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.loop import advance
from jaxopt_fo.engine.progress import open_bar

_PAGE_BYTES, _PAGE_STEPS = 2**26, 1000  # the most history that one call holds


@compiled
def _begin(task: Task, x0: Tree, state: Any, *, record: frozenset[str]) -> tuple[Any, History]:
    solver, solve = task.begin(x0, state)
    return solve, histories.blank(solver, solve, record, 1)


@compiled
def _go_on(
    task: Task, x0: Tree, solve: Any, until: Any, *, record: frozenset[str], page: int
) -> tuple[Any, Result]:
    """Advance a solve, and give the result that it would have if it were stopped there."""
    solver = task.begin(x0)[0]
    history = histories.blank(solver, solve, record, page + 1) if record else None
    solve, history = advance(solver, solve, history, until)
    stopped = dataclasses.replace(solver.glimpse(solve), status=jnp.int32(Status.STOPPED))
    result = tree.where(solve.status == RUNNING, stopped, solver.result(solve))
    return solve, dataclasses.replace(result, history=history)


def solve_watched(
    task: Task,
    x0: Tree,
    state: Any,
    record: frozenset[str],
    callback: Callable[[Result], Any] | None,
    every: int,
    progress: bool,
) -> Result:
    """Solve in calls of a fraction of a second, which end wherever the callback is due."""
    solve, row = _begin(task, x0, state, record=record)
    page = int(np.clip(_PAGE_BYTES // max(nbytes(row), 1), 1, _PAGE_STEPS))
    pace = Pace(16, page) if record else Pace(16)
    pages: list[History] = []
    steps, running = 0, True
    with contextlib.ExitStack() as stack:
        bar = (
            stack.enter_context(open_bar("minimize", int(task.goal.max_steps), "step"))
            if progress
            else None
        )
        while running:
            first, until, started = steps, min(steps + pace.units, 2**31 - 1), time.perf_counter()
            if callback is not None:
                until = min(until, (steps // every + 1) * every)
            solve, result = _go_on(task, x0, solve, np.int32(until), record=record, page=page)
            steps, running = int(result.steps), int(result.status) == Status.STOPPED
            pace.learn(steps - first, started)
            if record:  # a page begins with the entry that ended the last
                rows = slice(1 if pages else 0, steps - first + 1)
                pages.append(
                    jax.tree.map(lambda a, rows=rows: np.array(np.asarray(a)[rows]), result.history)
                )
                result = dataclasses.replace(result, history=None)
            if bar is not None:
                bar.set_postfix_str(f"residual {float(result.residual):.2e}", refresh=False)
                bar.update(steps - first)
            if callback is not None and steps > first and steps % every == 0 and callback(result):
                break
    history = (
        jax.tree.map(lambda *rows: jax.device_put(np.concatenate(rows)), *pages) if record else None
    )
    return dataclasses.replace(result, history=history)

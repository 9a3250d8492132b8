"""What tells one sweep from another.

Data is hashed. Functions cannot be, in a way that outlasts a release of JAX, so they are known by
what they do: the first few steps of three lanes, and the values at some of the stored solutions.
"""

import dataclasses
import hashlib
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.store import compiled
from jaxopt_fo.backend.traces import is_data
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.drivers.run import run
from jaxopt_fo.sweeps.job import Grid, Job

_STEPS = 8
_SAMPLED = 16  # stored lanes that are evaluated again
_MARKED = 4096  # the most entries of an array that is computed for every case
_WORDS = {
    "columns": "shapes or dtypes",
    "precision": "shapes or dtypes",
    "method_words": "the method",
    "method_numbers": "the method",
    "arrays": "the method, its bounds or its constraints",
    "marks": "the method, its bounds or its constraints",
    "first_values": "what the objective and the method compute",
}


def _digest(data: Tree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(data):
        if is_data(leaf) or isinstance(leaf, (str, bool)):
            array = np.ascontiguousarray(leaf)
            digest.update(f"{array.dtype.name}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _settings(part: Any) -> list[Any]:
    """The words and numbers that a method was made with, wherever in it they stand."""
    if dataclasses.is_dataclass(part):
        return _settings([getattr(part, field.name) for field in dataclasses.fields(part)])
    if isinstance(part, (list, tuple, dict)):
        items = part.values() if isinstance(part, dict) else part
        return [setting for item in items for setting in _settings(item)]
    if isinstance(part, (numbers.Real, np.ndarray, jax.Array)):
        entries = np.asarray(part).astype(float)
        return [float(np.sum(entries, where=np.isfinite(entries)))]
    return [part] if isinstance(part, str) else []


def _marks(array: Any) -> list[float]:
    """A few numbers that change with each entry and its place, and little with its rounding."""
    entries = np.ravel(array).astype(float)
    weights = np.cos(np.arange(1.0, entries.size + 1) ** 2)
    values = np.nan_to_num(entries, posinf=0, neginf=0)
    size, infinite = np.sum(abs(values)), np.isposinf(entries) * 1.0 - np.isneginf(entries)
    return [float(size), float(weights @ values), float(weights @ infinite * (size or 1))]


def _numbers(job: Job, cases: Tree, x: Tree) -> list[jax.Array]:
    """For all cases: the numbers of the method and the terms, and the terms' values at x."""

    def of_case(case: Tree) -> list[Any]:
        task, start = job.task_for(case, x), checks.parameters("starts", x)
        values = task.terms and Terms.of(task.terms, task.args, start, lambda x: x).c(start)
        leaves = jax.tree.leaves((task.method, task.prox, task.terms, values))
        return [leaf for leaf in leaves if is_data(leaf) and np.size(leaf) <= _MARKED]

    return of_case(None) if cases is None else jax.vmap(of_case)(cases)


def identify(grid: Grid, columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """A description of a sweep, as plain JSON data."""
    job, settings, values = grid.job, [], []
    for share in (0, 0.5, 1):
        i, j = (int(share * (length - 1)) for length in grid.shape)
        case, start = grid.lane(i * grid.shape[1] + j)
        x = checks.parameters("starts", start)
        task = job.task_for(jax.tree.map(jnp.asarray, case), x)
        method = task.method_for(x)
        settings += _settings(method.rule) if isinstance(method, Method) else []
        options = {"args": task.args, "record": "value", "has_aux": task.has_aux}
        trace = run(task.fun, x, method, _STEPS, **options).history.value  # type: ignore[arg-type]
        values.append(
            [float(v) if np.isfinite(v) else 0.0 for v in np.asarray(trace).astype(float)]
        )
    shared = jax.tree.leaves((job.task.method, job.task.prox, job.task.terms))
    starts = jax.tree.map(lambda leaf: leaf[0] if grid.shares_starts else leaf, grid.starts)
    goal = job.task.goal
    return {
        "columns": {name: [a.dtype.name, *a.shape] for name, a in columns.items()},
        "cases": _digest(grid.cases),
        "starts": _digest(starts),
        "args": _digest(job.task.args),
        **{name: repr(getattr(goal, name)) for name in ("tol", "norm", "target", "max_steps")},
        "method_words": sorted(s for s in settings if isinstance(s, str)),
        "method_numbers": sorted(s for s in settings if isinstance(s, float)),
        "first_values": values,
        "precision": max(tree.eps(x), tree.eps(trace)) ** (2 / 3),
        "arrays": _digest([leaf for leaf in shared if isinstance(leaf, np.ndarray)]),
        "marks": [_marks(array) for array in compiled(_numbers, given=(job, grid.cases, x))()],
    }


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """In what two sweeps differ. Computed numbers may differ by rounding, as between machines.

    Format 1 has neither "arrays" nor "marks", nor the column "at_floor".
    """
    if "marks" not in stored:
        stored = stored | {
            "columns": stored["columns"] | {"at_floor": current["columns"]["at_floor"]}
        }

    def same(name: str) -> bool:
        if name not in ("method_numbers", "first_values", "marks"):
            return bool(stored[name] == current[name])
        old, new = np.array(stored[name]), np.array(current[name])
        scale = np.abs(new).max(axis=1, keepdims=True) if new.ndim == 2 else np.abs(new)
        return old.shape == new.shape and bool(
            np.all(abs(old - new) <= current["precision"] * scale)
        )

    changed = (name for name in current if name in stored and not same(name))
    return list(dict.fromkeys(_WORDS.get(name, f"`{name}`") for name in changed))


def _revisit(case: Tree, x: Tree, job: Job) -> tuple[jax.Array, ...]:
    """How far x is from the set; the value and residual there; and their rounding."""
    task, x = job.task_for(case, x), checks.parameters("starts", x)
    walker = task.walker(x)[0]
    value, slope = [], []
    for point in map(walker.evaluate, (x, tree.scale(1 + tree.eps(x) ** (2 / 3), x))):
        value.append(walker.value(point))
        slope.append(tree.norm(walker.mapping(point), task.goal.norm))
    distance = tree.ratio(tree.norm(tree.sub(walker.project(x), x)), tree.norm(x))
    return distance, value[0], slope[0], abs(value[1] - value[0]), abs(slope[1] - slope[0])


def belongs(grid: Grid, result: Result, done: np.ndarray, precision: float) -> bool:
    """Whether a sample of the stored successes are solutions of this sweep too."""
    solved = np.flatnonzero(done & result.success)
    if grid.job.task.terms is not None:  # which only format 2 can have
        return True
    for lane in solved[:: -(-len(solved) // _SAMPLED) or 1]:
        x = jax.tree.map(lambda leaf, lane=lane: leaf[lane], result.x)
        revisit = compiled(_revisit, given=(grid.lane(lane)[0], x, grid.job))
        distance, value, residual, *noise = map(float, revisit())
        stored, slack = float(result.value[lane]), precision**0.5
        other_value = abs(value - stored) > slack * abs(stored) + noise[0] + precision
        steeper = residual > 2 * float(result.residual[lane]) + noise[1] + slack
        if distance > slack or other_value or (steeper and grid.job.task.goal.tol is not None):
            return False
    return True

"""What tells one sweep from another.

The proof is a fingerprint of the whole solve of a lane. It does not outlast a release of JAX, optax
or this package, and does not see into a callback. The other entries of a description do outlast
them, and let an error say what has changed.
"""

import dataclasses
import functools
import hashlib
import numbers
import pathlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.fingerprint import fingerprint
from jaxopt_fo.backend.platforms import traced_for_cpu
from jaxopt_fo.backend.traces import is_data
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Descent
from jaxopt_fo.objective.mean_loss import MeanLoss
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.solve.result import Result
from jaxopt_fo.sweeps.job import Grid

_ULPS = 4  # by which a method's numbers may differ, where they are computed on another machine
_WORDS = {
    "columns": "shapes or dtypes",
    "precision": "shapes or dtypes",
    "method_words": "the method",
    "method_numbers": "the method",
    "arrays": "the method, its bounds or its constraints",
    "program": "the objective, the method, the constraints or a monitor",
}


class Identity(NamedTuple):
    description: dict[str, Any]  # plain JSON data
    complete: bool  # whether the fingerprint covers all that the sweep computes
    knows_way: bool  # whether a solution and the words and numbers described vouch for the steps

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """In what another sweep is sure to differ."""
        current = self.description
        same_versions = stored["versions"] == current["versions"]

        def differs(name: str) -> bool:
            old, new = stored[name], current[name]
            if name == "method_numbers":
                eps = current["precision"] ** 1.5
                return len(old) != len(new) or not np.allclose(old, new, _ULPS * eps, 0)
            comparable = same_versions or name not in ("versions", "program")
            return comparable and old != new

        changed = (name for name in current if name in stored and differs(name))
        return list(dict.fromkeys(_WORDS.get(name, f"`{name}`") for name in changed))

    def proves(self, stored: dict[str, Any]) -> bool:
        """Whether a sweep with no `differences` is sure to be this one."""
        return self.complete and stored["program"] == self.description["program"]

    @property
    def needs_sample(self) -> bool:
        """Whether only solving some lanes again can show that the way to a solution is the same."""
        return not (self.complete and self.knows_way)


def _digest(data: Tree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(data):
        if is_data(leaf) or isinstance(leaf, (str, bool)):
            array = np.ascontiguousarray(leaf)
            digest.update(f"{array.dtype.name}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _settings(part: Any) -> list[Any]:
    """The words, numbers and functions that a method was made with, wherever they stand."""
    if dataclasses.is_dataclass(part):
        is_users_code = isinstance(part, Descent) and not isinstance(part, BuiltIn)
        fields = [getattr(part, field.name) for field in dataclasses.fields(part)]
        return _settings(fields) + [type(part)] * is_users_code
    if isinstance(part, (list, tuple, dict)):
        items = part.values() if isinstance(part, dict) else part
        return [setting for item in items for setting in _settings(item)]
    if isinstance(part, (numbers.Real, np.ndarray, jax.Array)):
        entries = np.asarray(part).astype(float)
        return [float(np.sum(entries, where=np.isfinite(entries)))]
    return [part] if isinstance(part, str) or callable(part) else []


@functools.cache
def _own_code() -> str:
    files = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    return _digest([np.frombuffer(file.read_bytes(), np.uint8) for file in files])


def _method_settings(grid: Grid) -> list[Any]:
    """Those of the first, middle and last lane. An optimizer of optax is its two functions."""
    settings = []
    for share in (0, 0.5, 1):
        i, j = (int(share * (length - 1)) for length in grid.shape)
        case, start = grid.lane(i * grid.shape[1] + j)
        x = checks.parameters("starts", start)
        method = grid.job.task_for(jax.tree.map(jnp.asarray, case), x).method_for(x)
        settings += _settings(method.rule if isinstance(method, Method) else tuple(method))
    return settings


def identify(grid: Grid, result: Result, columns: dict[str, Any]) -> Identity:
    """The identity of a sweep whose result has these columns."""

    def solve(case: list[Any], start: Tree) -> Tree:
        loop, first = solvers.begin(case, start)
        result = loop.solver.result(loop.advance(first)[0])
        return result, loop.recorder.monitored(result.x)

    task, (case, start) = grid.job.task, grid.lane(0)
    with traced_for_cpu():
        solvers = grid.job.read(case, start)
        program = fingerprint(solve, jax.tree.leaves(case), start)
    settings = _method_settings(grid)
    shared = jax.tree.leaves((task.method, task.prox, task.terms))
    has_one_row = grid.shape[0] == 1 and not grid.shares_starts
    starts = jax.tree.map(lambda leaf: leaf[0] if has_one_row else leaf, grid.starts)
    description = {
        "columns": {name: [a.dtype.name, *a.shape] for name, a in columns.items()},
        "cases": _digest(grid.cases),
        "starts": _digest(starts),
        "args": _digest(task.args),
        **{name: repr(getattr(task.goal, name)) for name in ("tol", "norm", "target", "max_steps")},
        "record_every": task.recorder.every if task.recorder else 1,
        "monitor": sorted(task.recorder.monitors or ()),
        "method_words": sorted(s for s in settings if isinstance(s, str)),
        "method_numbers": sorted(s for s in settings if isinstance(s, float)),
        "precision": max(tree.eps(result.x), tree.eps(result.value)) ** (2 / 3),
        "arrays": _digest([leaf for leaf in shared if isinstance(leaf, np.ndarray)]),
        "versions": [jax.__version__, optax.__version__, _own_code()],
        "program": program.digest,
    }
    for name in ("tol", "target"):
        description[name] = "by case" if getattr(grid.job, name) else description[name]
    if task.fixed is not None:
        description |= {"key": _digest(task.fixed.key), "batch_size": task.fixed.batch_size}
        if isinstance(task.fun, MeanLoss):  # whose order no stored point can show
            description["data"] = _digest(task.fun.rows.data)
    # Only the way shows whether the last point of a run is right, or what a monitor has seen.
    knows_way = task.fixed is None and not task.recorder.monitors
    knows_way &= not any(map(callable, settings))
    return Identity(description, program.complete, knows_way)

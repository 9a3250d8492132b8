"""What tells one sweep from another.

Data is hashed. Functions cannot be, in a way that outlasts a release of JAX, so they are known by
what they do: the first few steps of three lanes.
"""

import dataclasses
import hashlib
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.cache import is_data
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.run import run
from jaxopt_fo.sweeps.devices import Grid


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


def identify(grid: Grid, shape: tuple[int, int], columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """A description of a sweep, as plain JSON data."""
    job, settings, values = grid.job, [], []
    for share in (0, 0.5, 1):
        i, j = (int(share * (length - 1)) for length in shape)
        case = jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i]), grid.cases)
        x = checks.parameters("starts", jax.tree.map(lambda leaf, j=j: leaf[j], grid.starts))
        method = job.method_for(case, x)
        settings += _settings(method.rule) if isinstance(method, Method) else []
        trace = run(job.fun, x, method, 8, args=(case, *job.args), record="value").history.value
        values.append(
            [float(v) if np.isfinite(v) else 0.0 for v in np.asarray(trace).astype(float)]
        )
    goal = job.goal
    return {
        "columns": {name: [a.dtype.name, *a.shape] for name, a in columns.items()},
        **{name: _digest(getattr(grid, name)) for name in ("cases", "starts")},
        "args": _digest(job.args),
        **{name: repr(getattr(goal, name)) for name in ("tol", "norm", "target", "max_steps")},
        "method_words": sorted(s for s in settings if isinstance(s, str)),
        "method_numbers": sorted(s for s in settings if isinstance(s, float)),
        "first_values": values,
        "precision": max(tree.eps(x), tree.eps(trace)) ** (2 / 3),
    }


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """In what two sweeps differ. Computed numbers may differ by rounding, as between machines."""

    def same(name: str) -> bool:
        if name not in ("method_numbers", "first_values"):
            return bool(stored[name] == current[name])
        old, new = np.array(stored[name]), np.array(current[name])
        scale = np.abs(new).max(axis=1, keepdims=True) if new.ndim == 2 else np.abs(new)
        return old.shape == new.shape and bool(
            np.all(abs(old - new) <= current["precision"] * scale)
        )

    words = {
        "columns": "shapes or dtypes",
        "precision": "shapes or dtypes",
        "method_words": "the method",
        "method_numbers": "the method",
        "first_values": "what the objective and the method compute",
    }
    return list(dict.fromkeys(words.get(name, f"`{name}`") for name in current if not same(name)))

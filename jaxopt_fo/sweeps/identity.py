"""What tells one sweep from another.

Data is hashed, and functions are known by what they compute. That knowledge does not outlast a
release of JAX. Where it is lacking, every stored solution is evaluated again.
"""

import dataclasses
import functools
import hashlib
import numbers
import pathlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.traces import is_data, is_unread, split
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.sweeps.job import Grid, Solvers, plain_keys

_CHUNK = 1024  # stored lanes that are evaluated in one call
_WORDS = {
    "columns": "shapes or dtypes",
    "precision": "shapes or dtypes",
    "method_words": "the method",
    "method_numbers": "the method",
    "arrays": "the method, its bounds or its constraints",
    **dict.fromkeys(("program", "data", "numbers"), "the objective, the method or the constraints"),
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


def _is_number(leaf: Any) -> bool:
    scalar = is_data(leaf) and not np.ndim(leaf)
    return scalar and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


@functools.cache
def _versions() -> list[str]:
    """Of optax and our own code. Like JAX's, they may change the words that describe a program."""
    files = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    return [optax.__version__, _digest([np.frombuffer(f.read_bytes(), np.uint8) for f in files])]


def _description(solvers: Solvers) -> dict[str, Any]:
    """What the functions compute, and the data and numbers that they read, if that is known."""
    _, rest, structure = split(solvers)
    words = re.sub(r" at 0x[0-9a-f]+", "", repr((structure, rest)))
    if any(map(is_unread, rest)) or "callback" in words:
        return {}
    alone, *packed = solvers.of.stores  # type: ignore[attr-defined]
    scalars = [*packed, *filter(_is_number, alone)]
    return {
        "versions": [jax.__version__, *_versions()],
        "program": _digest(words),
        "data": _digest([a for a in plain_keys(alone) if not _is_number(a)]),
        "numbers": [float(n) for part in scalars for n in np.nan_to_num(np.ravel(part).real)],
    }


def identify(
    grid: Grid, solvers: Solvers, result: Result, columns: dict[str, Any]
) -> dict[str, Any]:
    """A description of a sweep, as plain JSON data."""
    job, goal, settings = grid.job, grid.job.task.goal, []
    for share in (0, 0.5, 1):
        i, j = (int(share * (length - 1)) for length in grid.shape)
        case, start = grid.lane(i * grid.shape[1] + j)
        x = checks.parameters("starts", start)
        method = job.task_for(jax.tree.map(jnp.asarray, case), x).method_for(x)
        settings += _settings(method.rule) if isinstance(method, Method) else []
    shared = jax.tree.leaves((job.task.method, job.task.prox, job.task.terms))
    starts = jax.tree.map(lambda leaf: leaf[0] if grid.shares_starts else leaf, grid.starts)
    return _description(solvers) | {
        "columns": {name: [a.dtype.name, *a.shape] for name, a in columns.items()},
        "cases": _digest(grid.cases),
        "starts": _digest(starts),
        "args": _digest(job.task.args),
        **{name: repr(getattr(goal, name)) for name in ("tol", "norm", "target", "max_steps")},
        "method_words": sorted(s for s in settings if isinstance(s, str)),
        "method_numbers": sorted(s for s in settings if isinstance(s, float)),
        "precision": max(tree.eps(x), tree.eps(result.value)) ** (2 / 3),
        "arrays": _digest([leaf for leaf in shared if isinstance(leaf, np.ndarray)]),
    }


def is_comparable(stored: dict[str, Any], current: dict[str, Any]) -> bool:
    """Whether two descriptions know their functions in the same terms."""
    return "versions" in current and stored.get("versions") == current["versions"]


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """In what two sweeps differ. Computed numbers may differ by rounding, as between machines."""
    if "arrays" not in stored:  # format 1, which has no column "at_floor" either
        columns = stored["columns"] | {"at_floor": current["columns"]["at_floor"]}
        stored = stored | {"columns": columns}
    unknown = () if is_comparable(stored, current) else ("versions", "program", "data", "numbers")

    def same(name: str) -> bool:
        if name not in ("method_numbers", "numbers"):
            return bool(stored[name] == current[name])
        old, new = stored[name], current[name]
        return len(old) == len(new) and np.allclose(old, new, current["precision"], 0)

    changed = (n for n in current if n in stored and n not in unknown and not same(n))
    return list(dict.fromkeys(_WORDS.get(name, f"`{name}`") for name in changed))


def _revisit(solvers: Solvers, cases: Any, x: Tree, multipliers: Tree) -> jax.Array:
    """At each x, and a little way off: the value, residual, violation, and way to the set."""

    def measure(solver: Any, x: Tree, multipliers: Tree) -> jax.Array:
        walker, violation = solver.walker, jnp.zeros(())
        point = walker.evaluate(x)
        value = walker.value(point)
        if multipliers is not None:
            terms = solver.terms
            c, pull = terms.linearise(x)
            point = point._replace(grad=tree.add(point.grad, pull(tree.ravel(multipliers)[0])))
            value, violation = value + terms.value(c), tree.quick_norm(terms.excess(c), np.inf)
        distance = tree.norm(tree.sub(walker.project(x), x))
        numbers = value, solver.goal.residual(walker, point), violation, distance
        return jnp.stack([tree.scalar(number, x) for number in numbers])

    def lane(row: Any) -> jax.Array:
        solver, x = solvers.of(*row[:2])
        near = solver.walker.project(tree.scale(1 + tree.eps(x) ** (2 / 3), x))
        return jnp.stack([measure(solver, point, row[2]) for point in (x, near)])

    return jax.lax.map(lane, (cases, x, multipliers))


def belongs(
    grid: Grid, solvers: Solvers, result: Result, lanes: np.ndarray, precision: float
) -> bool:
    """Whether this sweep makes of some stored solutions what is stored with them."""
    lanes, arguments, slack = lanes[result.success[lanes]], Arguments(solvers), precision**0.5
    cases = jax.tree.leaves(grid.cases)
    size = int(np.clip(2**24 // max(nbytes([leaf[0] for leaf in cases]), 1), 1, _CHUNK))
    for first in range(0, len(lanes), size):
        some = np.resize(lanes[first : first + size], min(size, len(lanes)))
        stored = jax.tree.map(lambda leaf, some=some: leaf[some], result)
        own = [leaf[some // grid.shape[1]] for leaf in cases]
        found = np.asarray(arguments.call(_revisit, own, stored.x, stored.multipliers), float)
        value, residual, violation, distance = found[:, 0].T
        noise, rows = abs(found[:, 1] - found[:, 0]).T, jax.tree.leaves(stored.x)
        length = np.sqrt(sum(np.sum(abs(a.reshape(len(some), -1)) ** 2, 1) for a in rows))
        # A value near zero may be all rounding. The residual must then agree in its place.
        level = abs(residual - stored.residual) <= slack * residual + noise[1]
        fits = abs(value - stored.value) <= slack * abs(value) + noise[0] + precision * level
        fits &= residual <= 2 * np.fmax(stored.residual, stored.tol) + noise[1] + slack
        fits &= violation <= 2 * (0 if stored.violation is None else stored.violation) + noise[2]
        if not np.all(fits & (distance <= slack * length)):
            return False
    return True

"""What earlier releases have stored, in today's form. `tests/stored` has a sample of each."""

import functools
import importlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core.node import Tree

_FORMAT_3_VARIABLES = 8  # for each pair of L-BFGS, up to which format 3 has that product

# Pickles name the module of each class, and these have had classes that users could store.
_MOVED_MODULES = {
    "constrained.relay": "constrained.choice",
    "core.diagnosis": "solve.diagnosis",
    "core.mean_loss": "objective.mean_loss",
    "core.method": "optax_bridge.method",
    "core.operators": "linalg.operators",
    "core.result": "solve.result",
    "core.rounding": "rules.narrow",
    "core.rows": "objective.rows",
    "core.squares": "objective.squares",
    "core.states": "optax_bridge.states",
    "drivers.constraint": "constrained.terms",
    "drivers.foreign": "optax_bridge.foreign",
    "drivers.lagrangian": "constrained.lagrangian",
    "drivers.stopping": "solve.goal",
    "drivers.walk": "solve.iteration",
    "engine": "solve",
    "engine.foreign": "optax_bridge.foreign",
    "engine.run": "solvers.counted",
    "engine.stopping": "solve.goal",
    "engine.walk": "solve.iteration",
    "prox.bounds": "prox.box",
    "theory.verdict": "theory.comparison",
}


def register_moved_modules() -> None:
    """Let pickle find each module under the name that it once had."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"jaxopt_fo.{old}"] = importlib.import_module(f"jaxopt_fo.{new}")


@functools.singledispatch
def rule_state(state: Tree) -> Tree:
    """The state of a rule that has come from outside. A class whose format has changed says how."""
    return state


def lbfgs_inverse(inverse: jax.Array, variables: int) -> jax.Array:
    """R⁻¹ of L-BFGS.

    Format 3 has the product R⁻¹S in the place of S, and zero for R⁻¹, if its variables are few.
    With ones on that diagonal it is a state of today. orbax restores either into the same shapes,
    so only the numbers can tell: this has no branch, and XLA fuses it with the step.
    """
    if variables > _FORMAT_3_VARIABLES * len(inverse):
        return inverse
    return jnp.where(jnp.eye(len(inverse), dtype=bool) & (inverse == 0), 1, inverse)


def chain_state(state: Any, like: Any) -> Any:
    """The state of an optax chain, in the wrapper of today's. Up to format 4, only a chain that
    held one of our own methods had that."""
    lacks_wrapper = getattr(like, "_fields", None) == ("inner",) and type(state) is not type(like)
    return type(like)(state) if lacks_wrapper else state


def checkpoint_header(header: dict[str, Any]) -> dict[str, Any]:
    """The header of a checkpoint's part, as format 5 has it."""
    version, sweep = header["format"], dict(header["sweep"])
    lanes = sweep["columns"]["status"][1:]
    if version < 5:
        sweep["columns"] = sweep["columns"] | {f"diagnosis{i}": ["int32", *lanes] for i in (0, 1)}
    if version >= 4:
        return header | {"sweep": sweep}
    for name in ("data", "numbers"):  # format 3 described its functions in other terms
        sweep.pop(name, None)
    sweep |= {"versions": None, "program": None}
    if version == 1:  # it lacks this column, which then stays false
        sweep["columns"] = sweep["columns"] | {"at_floor": ["bool", *lanes]}
    return header | {"sweep": sweep, "run": f"format {version}"}


def checkpoint_columns(
    header: dict[str, Any], columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The columns of a checkpoint's part. Before format 5 its lanes have no diagnosis."""
    if header["format"] >= 5:
        return columns
    none = np.zeros_like(columns["status"])
    return {"diagnosis0": none, "diagnosis1": none - 1} | columns

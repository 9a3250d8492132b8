"""Which lanes of a checkpoint a sweep takes as done: only those that are shown to be its own."""

import os

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxopt_fo.solve.result import Result
from jaxopt_fo.sweeps.audit import evaluate_again, solves_alike
from jaxopt_fo.sweeps.checkpoint import Checkpoint
from jaxopt_fo.sweeps.devices import Work
from jaxopt_fo.sweeps.identity import Identity, identify

_NUMBERS = ("value", "residual", "steps", "evaluations", "status", "tol", "at_floor")
_TREES = ("x", "aux", "multipliers", "violation", "diagnosis")


def columns_of(result: Result) -> dict[str, np.ndarray]:
    """The arrays of a result, by their names in a checkpoint."""
    trees = {name: getattr(result, name) for name in _TREES}
    if result.history is not None:
        trees |= {f"history_{name}": part for name, part in result.history._asdict().items()}
    columns = {
        f"{name}{i}": a for name in trees for i, a in enumerate(jax.tree.leaves(trees[name]))
    }
    numbers = {name: getattr(result, name) for name in _NUMBERS}
    return columns | {name: column for name, column in numbers.items() if column is not None}


def resume(
    folder: str | os.PathLike[str], work: Work, result: Result, done: np.ndarray
) -> Checkpoint | None:
    """Fill in the saved lanes. Of several hosts the first owns the folder, and tells the others."""
    shared = work.mesh is not None and work.mesh.is_multi_process
    store, error, columns = None, None, columns_of(result)
    if not shared or jax.process_index() == 0:
        try:
            identity = identify(work.grid, result, columns)
            store = Checkpoint(folder, identity.description)
            _load(store, identity, work, result, done)
            store.tidy()
        except (ValueError, OSError) as refusal:
            error = refusal
    if shared:
        if multihost_utils.broadcast_one_to_all(np.array(error is not None)):
            raise error or ValueError("The first host has refused the checkpoint; see its error.")
        for array in (done, *columns.values()):
            array[...] = multihost_utils.broadcast_one_to_all(array)
    if error is not None:
        raise error
    return store


def _load(
    store: Checkpoint, identity: Identity, work: Work, result: Result, done: np.ndarray
) -> None:
    columns, precision = columns_of(result), identity.description["precision"]
    reproduced: dict[str, bool] = {}  # for each run, whether a sample of it has been
    for part in store.parts():
        if differences := identity.differences(part.sweep):
            raise _refusal(store, ", ".join(differences))
        wanted = ~done[part.lanes]
        lanes = part.lanes[wanted]
        for name, stored in part.columns.items():
            columns[name][lanes] = stored.view(columns[name].dtype)[wanted]
        if identity.proves(part.sweep) or not lanes.size:
            done[lanes] = True
            continue

        findings = evaluate_again(work, result, lanes, precision)
        if findings.contradicted.any():
            raise _refusal(store, "what the objective and the constraints make of its solutions")
        lanes = lanes[findings.confirmed]
        if identity.needs_sample and lanes.size and part.run not in reproduced:
            reproduced[part.run] = solves_alike(work, result, lanes, precision)
        done[lanes] = reproduced.get(part.run, True)


def _refusal(store: Checkpoint, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint in {store.folder} is of another sweep: it differs in {difference}. "
        "Use another folder, or delete this one."
    )

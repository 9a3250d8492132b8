"""Semidefinite programs, by Clarabel."""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxopt_fo.backend.versions import is_tracing


def require_plain_call(name: str) -> None:
    if is_tracing():
        raise TypeError(
            f"fo.theory.{name} solves a semidefinite program on the host, so it has no derivative "
            "and cannot stand under jit or vmap. Call it in a Python loop. To tune a method by it, "
            "use differences, or a method without derivatives such as SciPy's Nelder-Mead."
        )


def packing(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and weights with which a symmetric matrix becomes a vector."""
    low, high = np.tril_indices(order)
    return low, high, np.where(low == high, 1.0, math.sqrt(2))


def maximise(
    objective: np.ndarray, rows: Any, limits: np.ndarray, orders: Sequence[int], equations: int = 0
) -> Any:
    """Maximise over the unknowns, with limits − rows·unknowns in a cone.

    Its first entries are zero, its last ones packed semidefinite matrices of these orders, and the
    others not negative. `rows` is a list of blocks, one below the other.
    """
    try:
        import clarabel
        from scipy import sparse
    except ImportError as error:
        raise ImportError(
            'This part of fo.theory needs the solver Clarabel: pip install "jaxopt_fo[theory]"'
        ) from error
    matrix = sparse.vstack([sparse.csc_matrix(block) for block in rows]).tocsc()
    inequalities = len(limits) - equations - sum(n * (n + 1) // 2 for n in orders)
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(inequalities)]
    cones += map(clarabel.PSDTriangleConeT, orders)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-9, 1e-11
    nothing = sparse.csc_matrix((len(objective), len(objective)))
    solver = clarabel.DefaultSolver(nothing, -objective, matrix, limits, cones, settings)

    # Clarabel would swallow a Ctrl-C that arrived in its callback, so this thread only waits.
    interrupted = threading.Event()
    solver.set_termination_callback(lambda _: interrupted.is_set())
    with ThreadPoolExecutor(1, "jaxopt_fo") as thread:
        try:
            return thread.submit(solver.solve).result()
        finally:
            interrupted.set()

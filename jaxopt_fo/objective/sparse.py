"""The rows of a sparse matrix, as arrays that can be cut and shuffled as any others are."""

from typing import Any, Self

import jax
import numpy as np

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree, node, static


@node
class SparseRows:
    """Each row has as many entries as the fullest. Those that it does not need lie out of range."""

    entries: Any
    indices: Any
    shape: tuple[int, ...] = static()  # of a row
    kind: type = static()  # JAX's BCOO, which only those who use it need import

    @classmethod
    def of(cls, matrix: Any) -> Self:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        entries, indices = (matrix.data, matrix.indices) if matrix.n_batch else _by_rows(matrix)
        return cls(entries, indices, matrix.shape[1:], type(matrix))

    def matrix(self) -> Any:
        return self.kind((self.entries, self.indices), shape=(len(self.entries), *self.shape))


def _by_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    if checks.traced(matrix):
        raise TypeError(
            "Call fo.mean_loss of a sparse matrix outside jit, where its rows can be counted."
        )
    entries, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    limits = np.array(matrix.shape[: indices.shape[1]])
    stored = np.flatnonzero(np.all(indices < limits, axis=1))
    order = stored[np.argsort(indices[stored, 0], kind="stable")]
    rows = indices[order, 0]
    counts = np.bincount(rows, minlength=matrix.shape[0])
    width = max(int(counts.max(initial=0)), 1)

    what = f"A sparse matrix of {len(counts):,} rows, the fullest of which has {width:,} entries,"
    entry = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in (entries, indices)]
    require_room(
        what, entry, len(counts) * width, "Write a plain objective, with the matrix in `args`."
    )
    places = rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    by_rows = np.zeros((len(counts), width, *entries.shape[1:]), entries.dtype)
    columns = np.tile(limits[1:].astype(indices.dtype), (len(counts), width, 1))
    by_rows[places], columns[places] = entries[order], indices[order, 1:]
    return by_rows, columns


def _is_sparse(item: Any) -> bool:
    return hasattr(item, "nse")


def as_rows(data: Tree) -> Tree:
    """A tree with `SparseRows` for each of JAX's sparse matrices."""
    return jax.tree.map(
        lambda a: SparseRows.of(a) if _is_sparse(a) else a, data, is_leaf=_is_sparse
    )


def as_matrices(rows: Tree) -> Tree:
    """The inverse of `as_rows`."""

    def is_rows(item: Any) -> bool:
        return isinstance(item, SparseRows)

    return jax.tree.map(lambda a: a.matrix() if is_rows(a) else a, rows, is_leaf=is_rows)

"""Data with a row for each sample, and sums over its chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxopt_fo.backend.memory import bytes_along, nbytes
from jaxopt_fo.backend.platforms import has_sizes_of_cpu
from jaxopt_fo.backend.versions import present_mesh
from jaxopt_fo.backend.xla import explicitly_sharded
from jaxopt_fo.core import checks, flow, tables, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.objective.sparse import as_rows

F = TypeVar("F", bound=Callable[..., Tree])


class _Limits(NamedTuple):
    """Of a chunk."""

    data: int  # bytes
    work: int  # bytes, of what is made of them
    rows: int


# A CPU reads a chunk from memory once, and from its cache for the gradient. An accelerator needs a
# large one to be busy.
_OF_CPU, _OF_ACCELERATOR = _Limits(2**19, 2**28, 2**13), _Limits(2**25, 2**29, 2**20)
_FEWEST = 64  # rows of a chunk


@node
class Rows:
    data: Tree
    shards: int = static()  # the equal parts in which devices hold the rows

    @classmethod
    def checked(cls, data: Tree) -> Self:
        """A user's argument `data`, on the device."""
        data = checks.as_array(as_rows(tables.with_names("data", data)), "data")
        data = jax.tree.map(checks.as_array, data, is_leaf=checks.is_list_of_numbers)
        for path, leaf in jax.tree.leaves_with_path(data):
            is_text = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OUSMm"
            if is_text or not getattr(leaf, "ndim", 0):
                raise TypeError(
                    f"`data{jax.tree_util.keystr(path)}` must be an array of numbers, with a row "
                    "for each sample. Make text and dates numbers. Pass what all rows share in "
                    "`args`."
                )
        lengths = {len(leaf) for leaf in jax.tree.leaves(data)}
        if len(lengths) > 1:
            raise ValueError(
                "The leaves of `data` must have equally many rows, but have "
                f"{jax.tree.map(len, data)}."
            )
        if lengths <= {0}:
            raise ValueError("`data` has no rows.")
        data = jax.tree.map(_on_device, data)
        return cls(data, max(map(_shards, jax.tree.leaves(data))))

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def length(self) -> int:
        """Of a shard."""
        return self.count // self.shards

    def fitted(self, part: Callable[[int], F], *first: Tree) -> tuple[int, F]:
        """The rows that a chunk may have of each shard, and the `part` for so many.

        That is a function of any `first` arguments and of the chunk.
        """
        limits = _OF_CPU if has_sizes_of_cpu() else _OF_ACCELERATOR
        row_bytes = max(nbytes(self.data) // self.count, 1)
        size = min(max(limits.data // row_bytes, _FEWEST), limits.rows, self.length)
        of_chunk = part(size)
        if size <= _FEWEST:
            return size, of_chunk
        program = jax.make_jaxpr(lambda *given: of_chunk(*given))(*first, *self.blank_chunk(size))
        needed = max(bytes_along(program.jaxpr, size * self.shards), 1)
        fitting = max(limits.work // needed, _FEWEST)
        return (size, of_chunk) if size <= fitting else (fitting, part(fitting))

    def blank_chunk(self, size: int) -> tuple[Tree, jax.ShapeDtypeStruct]:
        shapes: tuple[Tree, jax.ShapeDtypeStruct]
        shapes = jax.eval_shape(lambda rows: rows.chunk(np.int32(0), size), self)
        return shapes

    def at(self, places: Any) -> Self:
        """The rows at these places of each shard."""

        def taken(leaf: jax.Array) -> jax.Array:
            sharding = jax.typeof(leaf).sharding if explicitly_sharded(leaf) else None
            return leaf.at[:, places].get(mode="promise_in_bounds", out_sharding=sharding)

        return dataclasses.replace(self, data=self._in_shards(taken))

    def chunk(self, wanted: Any, size: int) -> tuple[Tree, jax.Array]:
        """The chunk that begins at a place, and which of its rows count.

        The last one overlaps that before it, so that all have one shape.
        """
        first = jnp.minimum(wanted, self.length - size)
        rows = self._in_shards(lambda a: jax.lax.dynamic_slice_in_dim(a, first, size, axis=1))
        is_new = first + jnp.arange(size, dtype=jnp.int32) >= wanted
        return rows, jnp.tile(is_new, self.shards)

    def mean(self, part: Callable[..., Tree], size: int, **keywords: Any) -> Any:
        """The sum of `part(*chunk, **keywords)` over chunks of a size, over the number of rows.

        Each of several chunks gets its own `key`, or all would draw the same noise.
        """
        has_keys = keywords.get("key") is not None and size < self.length

        def share(first: Any) -> Tree:
            own = {"key": jax.random.fold_in(keywords["key"], first)} if has_keys else {}
            return tree.widened(part(*self.chunk(first, size), **keywords | own))

        def add(total: Tree, first: jax.Array) -> tuple[Tree, None]:
            return tree.add(total, jax.checkpoint(share, prevent_cse=False)(first)), None

        firsts = jnp.arange(0, self.length, size, dtype=jnp.int32)
        if len(firsts) == 1:
            return tree.scale(1 / self.count, share(np.int32(0)))
        zero = optax.tree.zeros_like(jax.eval_shape(share, np.int32(0)))
        return tree.scale(1 / self.count, flow.scan(add, flow.like(zero, self.data), firsts)[0])

    def _in_shards(self, choose: Callable[[jax.Array], jax.Array]) -> Tree:
        """Rows that are chosen alike in each shard, so that none leaves its device."""

        def leaf(rows: jax.Array) -> jax.Array:
            chosen = choose(jnp.reshape(rows, (self.shards, self.length, *rows.shape[1:])))
            return chosen.reshape(self.shards * chosen.shape[1], *rows.shape[1:])

        return jax.tree.map(leaf, self.data)


def _on_device(leaf: Any) -> jax.Array:
    """Outside the context of an explicit mesh, JAX has no gradient of a product with its rows. So
    they stay where they are, and the mesh becomes automatic."""
    rows = jnp.asarray(leaf)
    if checks.traced(rows) or not explicitly_sharded(rows) or present_mesh() is not None:
        return rows
    sharding: Any = rows.sharding
    mesh = Mesh(
        sharding.mesh.devices,
        sharding.mesh.axis_names,
        (AxisType.Auto,) * sharding.mesh.devices.ndim,
    )
    return jax.device_put(rows, NamedSharding(mesh, sharding.spec))


def _shards(leaf: jax.Array) -> int:
    if checks.traced(leaf) and not explicitly_sharded(leaf):
        return 1
    sharding = jax.typeof(leaf).sharding if checks.traced(leaf) else leaf.sharding
    return int(len(leaf) // sharding.shard_shape(leaf.shape)[0])

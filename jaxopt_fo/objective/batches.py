"""The minibatches of a `mean_loss`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, flow
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.objective.mean_loss import MeanLoss
from jaxopt_fo.objective.noise import Draw, with_key

_ROUNDS = 6  # of the cipher. Four give a good one, if its halves are not tiny.


@node
class Batches:
    """A noisy objective. The last batch of a pass is filled up with that pass's first rows."""

    whole: MeanLoss
    size: int = static()
    passes_key: bool = static()  # to the loss

    def __call__(self, x: Tree, draw: Draw, *args: Any) -> jax.Array:
        length, size = self.whole.rows.length, self.size // self.whole.rows.shards
        passes, index = jnp.divmod(draw.step, np.int32((length + size - 1) // size))
        places = (index * size + jnp.arange(size, dtype=jnp.int32)) % np.int32(length)
        if draw.key is not None:
            places = shuffled(places, length, jax.random.fold_in(draw.key, passes))
        batch = self.whole.at(places)
        return with_key(batch, x, draw, *args) if self.passes_key else batch(x, *args)


def shuffled(places: jax.Array, length: int, key: Any) -> jax.Array:
    """Some entries of a random permutation, at a cost that does not grow with its length.

    A Feistel cipher permutes a square of numbers just above the length, and is applied again to
    those that land beyond it (Black and Rogaway, 2002).
    """
    side = np.uint32(np.ceil(np.sqrt(length)))
    salts = jax.random.bits(key, (_ROUNDS,), jnp.uint32)

    def cipher(numbers: jax.Array) -> jax.Array:
        left, right = jnp.divmod(numbers, side)
        for salt in salts:
            mixed = (right + salt) * np.uint32(0x9E3779B1)
            mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
            left, right = right, (left + (mixed >> 8)) % side
        return left * side + right

    def again(numbers: jax.Array) -> jax.Array:
        return jnp.where(numbers >= length, cipher(numbers), numbers)

    first = cipher(places.astype(jnp.uint32))
    return flow.while_loop(lambda n: jnp.any(n >= length), again, first).astype(jnp.int32)


def check_batch_size(fun: Any, size: Any) -> int:
    """A driver's argument `batch_size`."""
    if not isinstance(fun, MeanLoss):
        raise TypeError("`batch_size` needs an objective that knows its rows: use fo.mean_loss.")
    if checks.traced(size):
        raise TypeError("`batch_size` sets a shape, and cannot be traced.")
    count: int = checks.count("batch_size", size, least=1, most=fun.rows.count)
    if count % (shards := fun.rows.shards):
        raise ValueError(f"`batch_size` must be a multiple of the data's {shards} shards.")
    return count

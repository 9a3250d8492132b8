"""The vector arithmetic that `optax.tree` lacks: it keeps each leaf's dtype.

Leaves narrower than float32 are computed in float32. A complex leaf counts as a pair of real
ones. Inner products have full precision on every platform.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxopt_fo.backend import xla
from jaxopt_fo.core import flow
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.core.packing import Layout

matmul = functools.partial(jnp.matmul, precision="highest")


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of the scalars that go with a tree: its widest, and at least float32."""
    bits = [jnp.finfo(jnp.result_type(leaf)).bits for leaf in jax.tree.leaves(tree)]
    return np.dtype("float64" if 64 in bits else "float32")


def eps(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree))


def size(tree: Tree) -> int:
    """The number of entries."""
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree))


def scalar(number: Any, like: Tree) -> jax.Array:
    """A number in the scalar dtype of a tree."""
    return jnp.asarray(number, scalar_dtype(like))


def widen(leaf: Any) -> jax.Array:
    """A leaf in a dtype that is fit for arithmetic."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32) if jnp.finfo(leaf.dtype).bits < 32 else leaf


def widened(tree: Tree) -> Tree:
    """A tree whose floats are all fit for arithmetic."""

    def leaf(a: Any) -> Any:
        return widen(a) if jnp.issubdtype(jnp.result_type(a), jnp.inexact) else a

    return jax.tree.map(leaf, tree)


def is_narrow(tree: Tree) -> bool:
    """Whether any leaf has fewer bits than float32."""
    return any(jnp.finfo(jnp.result_type(leaf)).bits < 32 for leaf in jax.tree.leaves(tree))


def cast_like(tree: Tree, like: Tree) -> Tree:
    """A tree in the dtypes of another, none of them weak."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, like)


def entrywise(function: Callable[..., jax.Array], first: Tree, *rest: Tree) -> Tree:
    """Map a function over leaves, all in the widened dtype of the first, and narrow the result."""

    def apply(leaf: Any, *others: Any) -> jax.Array:
        wide = widen(leaf)
        result = function(wide, *(jnp.asarray(other, wide.dtype) for other in others))
        return result.astype(jnp.result_type(leaf))

    return jax.tree.map(apply, first, *rest)


def scale(factor: Scalar, x: Tree) -> Tree:
    """factor · x."""
    return entrywise(lambda a: jnp.asarray(factor, a.dtype) * a, x)


def add_scaled(x: Tree, factor: Scalar, direction: Tree) -> Tree:
    """x + factor · direction."""
    return entrywise(lambda a, d: a + jnp.asarray(factor, a.dtype) * d, x, direction)


def add(x: Tree, y: Tree) -> Tree:
    """x + y."""
    return entrywise(operator.add, x, y)


def sub(x: Tree, y: Tree) -> Tree:
    """x − y."""
    return entrywise(operator.sub, x, y)


def negate(x: Tree) -> Tree:
    """−x."""
    return jax.tree.map(jnp.negative, x)


def total(parts: Iterable[jax.Array], like: Tree) -> jax.Array:
    """The sum of one real number for each leaf."""
    return functools.reduce(operator.add, (scalar(part, like) for part in parts))


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """The terms of the real inner product of two leaves."""
    return (a.conj() * b).real


def sums(terms: Callable[..., tuple[jax.Array, ...]], first: Tree, *rest: Tree) -> list[jax.Array]:
    """Sum several real expressions over all entries."""
    first = jax.tree.map(widen, first)
    layout = Layout.of(first)
    operands = (layout.pack(cast_like(part, first)).arrays for part in (first, *rest))
    rows = [map(jnp.sum, terms(*row)) for row in zip(*operands, strict=True)]
    return [total(column, first) for column in zip(*rows, strict=True)]


def dot(x: Tree, y: Tree) -> jax.Array:
    """The real inner product."""
    return sums(lambda a, b: (product(a, b),), x, y)[0]


def where(condition: Any, one: Tree, other: Tree) -> Tree:
    """One of two trees, in the dtypes of the second. A leaf that they share costs nothing."""

    def pick(a: Any, b: Any) -> Any:
        return b if a is b else jnp.where(condition, jnp.asarray(a, jnp.result_type(b)), b)

    return jax.tree.map(pick, one, other)


def ratio(top: Scalar, bottom: Scalar, otherwise: Scalar = 0.0) -> jax.Array:
    """top / bottom, or `otherwise` where the bottom is zero, with a finite derivative."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1.0, bottom))


def root(square: jax.Array) -> jax.Array:
    """The square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def quick_norm(x: Tree, order: float = 2) -> jax.Array:
    """A norm in one pass. It overflows and underflows where the powers of the entries do."""
    if order == 2:
        return jnp.sqrt(dot(x, x))
    if order == math.inf:
        peaks = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x))
        return functools.reduce(jnp.maximum, (scalar(peak, x) for peak in peaks))
    return sums(lambda a: (jnp.abs(a) ** order,), x)[0] ** (1 / order)


def norm(x: Tree, order: float = 2) -> jax.Array:
    """A norm that neither overflows nor underflows, with a finite derivative at zero."""
    if order in (1, math.inf):
        return quick_norm(x, order)
    x = jax.tree.map(lambda a: a if jnp.iscomplexobj(a) else scalar(a, x), x)
    limits = min((jnp.finfo(jnp.result_type(a)) for a in jax.tree.leaves(x)), key=lambda f: f.bits)
    if order != 2:
        unit = jnp.maximum(quick_norm(x, math.inf), float(limits.tiny))
        return unit * quick_norm(scale(1 / unit, x), order)

    # A first sum shows whether the squares fit. The second scales them by a power of two if not.
    big, plain = 2.0 ** (limits.maxexp * 3 // 5), dot(x, x)
    over, under = plain == jnp.inf, plain < float(limits.tiny / limits.eps**2)
    factor = jnp.where(over, 1 / big, jnp.where(under, big, jnp.ones_like(plain)))
    x = scale(factor, x)
    return root(dot(x, x)) / factor


def finite(x: Tree) -> jax.Array:
    """Whether every entry is finite."""
    return sums(lambda a: (jnp.where(jnp.isfinite(a), 0.0, 1.0),), x)[0] == 0


def equal(x: Tree, y: Tree) -> jax.Array:
    """Whether two trees agree in every entry."""
    return sums(lambda a, b: (jnp.where(a == b, 0.0, 1.0),), x, y)[0] == 0


def is_complex(x: Tree) -> bool:
    """Whether any leaf is complex."""
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x))


def ravel(x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """The entries of a tree as one real vector, and the map back to the tree and its dtypes."""
    dtype = scalar_dtype(x)

    def split(leaf: Any) -> jax.Array:
        parts = jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf
        return jnp.asarray(parts, dtype)

    def join(parts: jax.Array, like: Any) -> jax.Array:
        leaf = jax.lax.complex(parts[0], parts[1]) if jnp.iscomplexobj(like) else parts
        return leaf.astype(jnp.result_type(like))

    vector, unravel = ravel_pytree(jax.tree.map(split, x))
    return vector, lambda v: jax.tree.map(join, unravel(v), x)


def gathered(leaf: jax.Array) -> jax.Array:
    """A leaf that an explicit mesh does not split."""
    if not xla.explicitly_sharded(leaf):
        return leaf
    everywhere = jax.typeof(leaf).sharding.update(spec=jax.sharding.PartitionSpec())
    whole: jax.Array = jax.sharding.reshard(leaf, everywhere)
    return whole


def real_form(x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """A tree as one real array, and the map back. A lone real leaf keeps its shape and sharding."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    if len(leaves) == 1 and not is_complex(x):
        return scalar(leaves[0], x), lambda v: cast_like(structure.unflatten([v]), x)
    return _ravel_gathered(x)


def real(x: Tree) -> jax.Array:
    """The array of `real_form`."""
    return real_form(x)[0]


def _ravel_gathered(x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """As `ravel`, however an explicit mesh splits the leaves."""
    if not any(map(xla.explicitly_sharded, jax.tree.leaves(x))):
        return ravel(x)
    vector, unravel = ravel(jax.tree.map(gathered, x))
    places = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, x)
    return vector, lambda v: jax.sharding.reshard(unravel(v), places)


def first_place(mask: jax.Array) -> jax.Array:
    """The flat index of the first true entry, or −1. The array may have any sharding."""
    place = jnp.min(jnp.where(mask, _places(mask), mask.size), initial=mask.size)
    return jnp.where(place < mask.size, place, -1)


def only_first(mask: jax.Array) -> jax.Array:
    """The mask of the first true entry alone."""
    return mask & (_places(mask) == first_place(mask))  # in the sharding of the mask


def _places(array: jax.Array) -> jax.Array:
    return jnp.arange(array.size, dtype=jnp.int32).reshape(array.shape)


def signs(like: Tree, seed: Any) -> Tree:
    """A tree of entries near ±1 that look random, and are the same for the same seed."""
    flat, restore = _ravel_gathered(like)
    bits = _hashes(flat.size, seed)
    size = 1 + ((bits >> 8) & 255).astype(flat.dtype) / 1024  # so that equal terms cannot cancel
    return restore(flow.like(jnp.where(bits >> 31 == 0, size, -size), flat))


def uniform(like: Tree, seed: Any) -> Tree:
    """A tree of entries that look uniform about zero with a variance of one, for a seed."""
    flat, restore = _ravel_gathered(like)
    shares = (_hashes(flat.size, seed) >> 8).astype(jnp.int32).astype(flat.dtype) / 2**24
    return restore(flow.like(12**0.5 * (shares - 0.5), flat))


def _hashes(count: int, seed: Any) -> jax.Array:
    """A multiplicative hash is far less to compile than jax.random."""
    bits = jnp.arange(count, dtype=jnp.uint32) + np.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * np.uint32(0x45D9F3B)
    return bits

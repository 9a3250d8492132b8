"""The vector arithmetic that `optax.tree` lacks: it keeps each leaf's dtype.

Leaves narrower than float32 are computed in float32. A complex leaf counts as a pair of real
ones. Inner products are sums of products and no matrix-unit operations, so they have full
precision on every platform.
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

from jaxopt_fo.core.node import Scalar, Tree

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


def dot(x: Tree, y: Tree) -> jax.Array:
    """The real inner product."""

    def product(a: Any, b: Any) -> jax.Array:
        a = widen(a)
        return jnp.sum((a.conj() * jnp.asarray(b, a.dtype)).real)

    return total(jax.tree.leaves(jax.tree.map(product, x, y)), x)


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
    sizes = [jnp.abs(widen(leaf)) for leaf in jax.tree.leaves(x)]
    if order == math.inf:
        return functools.reduce(jnp.maximum, (scalar(jnp.max(a, initial=0), x) for a in sizes))
    return total((jnp.sum(a**order) for a in sizes), x) ** (1 / order)


def norm(x: Tree, order: float = 2) -> jax.Array:
    """A norm that neither overflows nor underflows, with a finite derivative at zero."""
    largest = quick_norm(x, math.inf)
    if order == math.inf:
        return largest
    limit = jnp.finfo(largest.dtype).maxexp - 2
    exponent = jnp.clip(jnp.frexp(jax.lax.stop_gradient(largest))[1], -limit, limit)
    unit = jnp.ldexp(scalar(1, x), -exponent)  # a power of two, so that scaling rounds nothing
    scaled = scale(unit, jax.tree.map(widen, x))
    return (root(dot(scaled, scaled)) if order == 2 else quick_norm(scaled, order)) / unit


def _everywhere(flags: Tree) -> jax.Array:
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(flags)))


def finite(x: Tree) -> jax.Array:
    """Whether every entry is finite."""
    return _everywhere(jax.tree.map(jnp.isfinite, x))


def equal(x: Tree, y: Tree) -> jax.Array:
    """Whether two trees agree in every entry."""
    return _everywhere(jax.tree.map(jnp.equal, x, y))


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

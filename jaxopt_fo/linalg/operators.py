"""A linear map that the user gives as a matrix or as a function."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxopt_fo.backend.traces import is_data, read
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.packing import packed_like, unpacked


class Matrix(Protocol):
    """A dense one, or one of JAX's sparse ones."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Operator: TypeAlias = Matrix | Sequence[Sequence[float]] | Callable[[Tree], Tree]


def _dense(matrix: jax.Array, v: jax.Array) -> jax.Array:
    return tree.matmul(jnp.asarray(matrix, v.dtype), v)


def read_operator(name: str, given: Any, like: Tree, of: str = "b") -> Callable[[Tree], Tree]:
    """A matrix or a function, as it is now, for vectors like the argument `of`."""

    def apply(v: Tree, given: Any) -> Tree:
        image = given(v) if callable(given) else given @ v
        shapes = jax.tree.map(jnp.shape, (v, image))
        if shapes[0] != shapes[1]:
            raise ValueError(f"`{name}` maps shapes {shapes[0]} to {shapes[1]}; they must agree.")
        return tree.cast_like(image, v)

    shape = getattr(given, "shape", ())
    is_vector = isinstance(like, jax.Array) and like.ndim > 0
    if not (callable(given) or (is_vector and shape == like.shape[:1] * 2)):
        raise ValueError(
            f"`{name}` must be a function, or a square matrix that fits `{of}`. It has shape "
            f"{shape}, and `{of}` has {jax.tree.map(jnp.shape, like)}."
        )
    return Partial(_dense, given) if is_data(given) else read(apply, like, given=(given,))


@node
class Preconditioner:
    """About the inverse Hessian. It is a `function` of the user's, or else an `operator`."""

    operator: Any
    function: Callable[[Tree], Tree] | None = static(default=None)

    def __call__(self, v: Tree) -> Tree:
        plain = unpacked(v)
        operator = self.operator if callable(self.operator) else self._read(plain).operator
        return packed_like(operator(plain), v)

    def is_indefinite_at(self, g: Tree) -> jax.Array:
        """Whether it turns a gradient into no direction of descent, up to rounding."""
        g = tree.widened(g)
        image = self(g)
        return ~(tree.dot(g, image) > tree.eps(g) ** 0.5 * tree.norm(g) * tree.norm(image))

    def _read(self, x: Tree) -> "Preconditioner":
        given = self.operator if self.function is None else self.function
        return Preconditioner(read_operator("preconditioner", given, tree.widened(x), "x"))


def check_preconditioner(given: Any) -> Preconditioner | None:
    """A method's argument `preconditioner`."""
    if given is None:
        return None
    if callable(given):
        return Preconditioner(None, given)
    matrix = checks.as_array(given, "preconditioner")
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"`preconditioner` must be a function or a square matrix, but has the shape {shape}. "
            "For a diagonal d, write lambda v: d * v."
        )
    return Preconditioner(matrix)

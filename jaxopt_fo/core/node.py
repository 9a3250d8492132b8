"""Immutable objects that are pytrees: their numbers are leaves, all else is structure."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy.typing as npt

Tree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array
Flag: TypeAlias = bool | jax.Array
Numbers: TypeAlias = npt.ArrayLike | jax.Array  # a list or a table of pandas too
# In a union it stands for a None that only some calls give, and that a caller need not test for.
MaybeNone: TypeAlias = Any

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as one that is not traced, such as a word, a function or a count of rows.

    Its value must be hashable, and another value means another compilation. The options are those
    of `dataclasses.field`, as in `variant: str = static(default="plain")`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def read_parts(whole: T, x: Tree) -> T:
    """A rule or a prox for points like x, with the user's functions in it as they are now.

    A part that may hold such a function has a method `_read(x)`.
    """

    def reads(part: Any) -> bool:
        return hasattr(part, "_read")

    return jax.tree.map(lambda part: part._read(x) if reads(part) else part, whole, is_leaf=reads)

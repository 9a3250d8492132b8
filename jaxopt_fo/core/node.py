"""Immutable objects that are pytrees: their numbers are leaves, all else is structure."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

from jaxopt_fo.backend.cache import FUNCTION_FIELDS

Tree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as structure. Another value of it means another compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


def function() -> Any:
    """Mark a field as structure that is a user's function, which no cache may keep alive."""
    return dataclasses.field(metadata={"static": True, "function": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, function))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    if names := [field.name for field in fields if field.metadata.get("function")]:
        FUNCTION_FIELDS[cls] = names
    return jax.tree_util.register_dataclass(cls)

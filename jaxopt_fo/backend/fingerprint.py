"""A digest of what a function computes, which is the same in every process."""

import hashlib
import json
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive

from jaxopt_fo.backend.keys import Keys
from jaxopt_fo.backend.versions import expanded, has_high_primitives

_UNKNOWN = "code that cannot be read"
_PLACEMENTS = (
    jax.sharding.Sharding,
    jax.sharding.PartitionSpec,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
)


class Fingerprint(NamedTuple):
    digest: str  # of the program and of all the data that it reads, bit for bit
    complete: bool  # no result comes from code that it does not cover, such as a callback


def fingerprint(function: Callable[..., Any], *examples: Any) -> Fingerprint:
    """That of a function for arguments like the examples. It does not cover its derivatives."""
    closed = jax.make_jaxpr(function)(*examples)
    closed = expanded(closed) if has_high_primitives(closed) else closed
    text = json.dumps(_PlainKeys(keep_rules=False).of_jaxpr(closed))
    return Fingerprint(hashlib.sha256(text.encode()).hexdigest(), _UNKNOWN not in text)


class _PlainKeys(Keys):
    """Keys of nothing but words and numbers."""

    def of_equation(self, equation: Any) -> Hashable:
        only_reports = equation.primitive.name in ("debug_callback", "debug_print")
        return "report" if only_reports else super().of_equation(equation)

    def of_primitive(self, primitive: Any, context: Any) -> Hashable:
        with context.manager:
            return primitive.name, jax.threefry_partitionable.value

    def of_function_of_jax(self, closed: Any) -> Hashable:
        return self.of_jaxpr(closed)

    def of_object_of_jax(self, item: Any) -> Hashable:
        if isinstance(item, jax.core.AbstractValue):
            return self.of([getattr(item, "shape", None), str(getattr(item, "dtype", ""))])
        if isinstance(item, type):
            return item.__qualname__
        if isinstance(item, Primitive) or hasattr(item, "key_shape"):
            return str(item.name)
        if isinstance(item, _PLACEMENTS) or type(item).__module__.startswith("jaxlib"):
            return None  # where data lie, and in which tree, changes no number
        return type(item).__qualname__, self.of(item.__getstate__())

    def of_unknown(self, item: Any) -> Hashable:
        return _UNKNOWN

"""What an equation computes, as nested tuples that can be compared."""

import dataclasses
import enum
import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_DIGEST_BYTES = hashlib.sha256().digest_size


class Incomparable(Exception):
    """Something holds Python code, such as a callback, and so has no key."""


def content(array: Any) -> tuple[str, tuple[int, ...], str]:
    """The dtype, shape and bits of an array. So 0.0 differs from −0.0, and NaN equals NaN."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype.name, *content(jax.random.key_data(array))[1:]
    array = np.asarray(array)
    bits = array.ravel().view(np.uint8).data
    short = bits if array.nbytes <= _DIGEST_BYTES else hashlib.sha256(bits).digest()
    return array.dtype.name, array.shape, short.hex()


def unpack(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr and the constants of a jaxpr that may be closed."""
    jaxpr = getattr(closed, "jaxpr", closed)
    pairs = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
    return jaxpr, [as_array(const, var.aval) for const, var in pairs]


def as_array(value: Any, aval: Any) -> Any:
    """A constant or literal of a jaxpr, as an array of JAX or NumPy."""
    is_reference = hasattr(aval, "inner_aval")
    in_jax = is_reference or isinstance(value, (jax.Array, jax.core.Tracer))
    return value if in_jax else np.asarray(value, aval.dtype)


def has_rule_of_jax(closed: Any) -> bool:
    """Whether this is a function such as `logaddexp`, whose jaxpr JAX keeps from call to call."""
    jaxpr = closed.jaxpr
    is_of_jax = (jaxpr.debug_info.func_filename or "").startswith(_JAX_FOLDER)
    return is_of_jax and any(e.primitive.name == "custom_jvp_call" for e in jaxpr.eqns)


class Keys:
    """Makes keys. Rules for derivatives are Python: they are left out, or else `Incomparable`."""

    def __init__(self, keep_rules: bool) -> None:
        self.keep_rules = keep_rules
        self.lost_rules = False  # whether any have been left out

    def of_equation(self, equation: Any) -> Hashable:
        """The key of an equation without its operands."""
        name, params = equation.primitive.name, dict(equation.params)
        if name in CUSTOM_DERIVATIVES:
            self.meet_rule()
            params = {"call_jaxpr": params["call_jaxpr"]}
        elif name == "jit":
            del params["name"]
            if has_rule_of_jax(params["jaxpr"]):
                return self.of_function_of_jax(params["jaxpr"])
        elif name == "check":  # of checkify, which must find it in the user's own trace
            return self.of_unknown(equation)
        elif name == "reduce":
            del params["computation"]  # it is in the jaxpr too
        elif callable(params.get("policy")):  # what `jax.checkpoint` saves for a derivative
            params["policy"] = self.of_policy(params["policy"])
        keys = ((key, self.of(value)) for key, value in params.items())
        return self.of_primitive(equation.primitive, equation.ctx), *keys

    def of(self, item: Any) -> Hashable:
        """The key of a parameter of an equation."""
        if item is None or type(item) in (int, str):
            return item
        if isinstance(item, bool):
            return "bool", item
        if isinstance(item, enum.Enum):
            return type(item).__name__, item.name
        if isinstance(item, np.dtype):
            return "dtype", item.name
        if isinstance(item, (Jaxpr, ClosedJaxpr)):
            return self.of_jaxpr(item)
        if isinstance(item, _Identity):
            return item
        if isinstance(item, jax.core.Tracer):
            return self.of_unknown(item)
        if isinstance(item, (int, float, complex, np.generic, np.ndarray, jax.Array)):
            return content(item)
        is_generator = hasattr(item, "key_shape")  # of random numbers: a tuple of functions
        if is_generator or isinstance(item, type):
            return self.of_object_of_jax(item)
        if isinstance(item, (tuple, list)):
            return type(item).__name__, *map(self.of, item)
        if isinstance(item, dict):
            return "dict", *((self.of(name), self.of(value)) for name, value in item.items())
        if isinstance(item, frozenset):
            return "set", *sorted(map(self.of, item), key=str)
        if dataclasses.is_dataclass(item) and not callable(item):
            fields = [getattr(item, field.name) for field in dataclasses.fields(item)]
            return type(item).__name__, self.of(fields)
        is_of_jax = type(item).__module__.partition(".")[0] in ("jax", "jaxlib")
        if is_of_jax and hasattr(item, "expand"):  # a primitive written in Python, such as frexp
            return self.of((type(item), item.params))
        if is_of_jax and isinstance(item, Hashable) and not _is_code(item):
            return self.of_object_of_jax(item)
        return self.of_unknown(item)

    def of_jaxpr(self, closed: Any) -> Hashable:
        """The key of a jaxpr, with the values of its constants and literals."""
        known = _KNOWN.setdefault(closed, {})
        if (mode := (type(self), self.keep_rules)) not in known:
            inner = type(self)(self.keep_rules)
            known[mode] = inner._walk(closed), inner.lost_rules
        key, lost_rules = known[mode]
        self.lost_rules |= lost_rules
        return key

    def _walk(self, closed: Any) -> Hashable:
        jaxpr, consts = unpack(closed)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        inputs = tuple(self.of_object_of_jax(var.aval) for var in variables)
        variables += [var for equation in jaxpr.eqns for var in equation.outvars]
        numbers = {var: number for number, var in enumerate(variables)}

        def operand(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return self.of(as_array(atom.val, atom.aval))
            return numbers[atom]

        equations = tuple((self.of_equation(e), *map(operand, e.invars)) for e in jaxpr.eqns)
        return self.of(consts), inputs, equations, tuple(map(operand, jaxpr.outvars))

    def meet_rule(self) -> None:
        if self.keep_rules:
            raise Incomparable
        self.lost_rules = True

    def of_policy(self, policy: Any) -> Any:
        if self.keep_rules:
            return _Identity(policy)
        self.meet_rule()
        return "policy"

    def of_primitive(self, primitive: Any, context: Any) -> Hashable:
        return primitive, context

    def of_function_of_jax(self, closed: Any) -> Hashable:
        return _Identity(closed)

    def of_object_of_jax(self, item: Any) -> Hashable:
        """Such as a sharding. JAX's own caches compare it with `==`."""
        return type(item).__name__, item

    def of_unknown(self, item: Any) -> Hashable:
        raise Incomparable


@dataclasses.dataclass(frozen=True)
class _Identity:
    """Code that is the same only as itself."""

    code: Hashable


def _is_code(item: Any) -> bool:
    is_mesh = isinstance(item, jax.sharding.Mesh)  # which can be called, as a decorator
    return (callable(item) and not is_mesh) or hasattr(item, "call_wrapped")


# JAX keeps the jaxpr of a function that it has seen, which then needs no second walk.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

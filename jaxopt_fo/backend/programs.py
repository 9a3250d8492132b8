"""A jaxpr as two parts: a program that can be compared, and the values that it reads.

Every constant and literal becomes a value, also within `jit`, loops and branches. Some parameters
cannot be compared, such as a callback. The innermost `jit` around one becomes a value itself, known
by its identity.
"""

import dataclasses
import enum
import functools
import itertools
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxopt_fo.backend.versions import bind

_RULES = ("custom_jvp_call", "custom_vjp_call")
_COMPARABLE = (
    *(type(None), str, type, enum.Enum, frozenset, np.dtype, jax.core.AbstractValue),
    *(jax.sharding.Sharding, jax.sharding.PartitionSpec, jax.tree_util.PyTreeDef),
    *(jax.sharding.Mesh, jax.sharding.AbstractMesh),
)
_JAX = os.path.dirname(jax.__file__) + os.sep


class Operation:
    """A function from operands to a list of results, which equals those with the same key."""

    def __init__(self, key: Hashable, run: Callable[..., Sequence[Any]]) -> None:
        self.key, self.run, self._hash = key, run, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Operation) and self.key == other.key)


class Parts(NamedTuple):
    """`program.run(*inputs, *values)` computes what a jaxpr does."""

    program: Operation
    values: list[Any]
    lost_rules: bool  # custom derivative rules have been left out


class _Incomparable(Exception):
    pass


def _operation(function: Callable[..., Any], *settings: Hashable) -> Operation:
    return Operation((function, *settings), functools.partial(function, *settings))


def _sequence(steps: Any, outputs: Any, arity: int, *operands: Any) -> list[Any]:
    """Slots count inputs and results upwards from 0, and values downwards from −1."""
    slots, values = list(operands[:arity]), operands[arity:]

    def fetch(places: Sequence[int]) -> list[Any]:
        return [slots[i] if i >= 0 else values[~i] for i in places]

    for operation, places, context in steps:
        with context.manager:
            slots.extend(operation.run(*fetch(places)))
    return fetch(outputs)


def _verbatim(arity: int, *operands: Any) -> list[Any]:
    jaxpr, *consts = operands[arity:]
    return jax.core.eval_jaxpr(jaxpr, consts, *operands[:arity])


def _scan(body: Operation, counts: Any, options: Any, *operands: Any) -> list[Any]:
    consts, start, xs, values = _cut(operands, counts)

    def step(carry: Any, x: Any) -> Any:
        return tuple(_cut(body.run(*consts, *carry, *x, *values), [len(start)]))

    end, ys = jax.lax.scan(step, start, xs, *options)
    return [*end, *ys]


def _while(test: Operation, body: Operation, counts: Any, *operands: Any) -> Any:
    test_consts, body_consts, start, test_values, body_values = _cut(operands, counts)
    return jax.lax.while_loop(
        lambda carry: test.run(*test_consts, *carry, *test_values)[0],
        lambda carry: list(body.run(*body_consts, *carry, *body_values)),
        start,
    )


def _switch(branches: Any, counts: Any, index: Any, *operands: Any) -> Any:
    shared, *values, _ = _cut(operands, counts)
    pairs = zip(branches, values, strict=True)
    return jax.lax.switch(index, [functools.partial(b.run, *shared, *v) for b, v in pairs])


def _checkpoint(body: Operation, prevent_cse: bool, policy: Any, *operands: Any) -> Any:
    return jax.checkpoint(lambda: body.run(*operands), prevent_cse=prevent_cse, policy=policy)()


def _cut(items: Sequence[Any], counts: Sequence[int]) -> list[list[Any]]:
    """Runs of so many items, and the rest."""
    ends = [0, *np.cumsum(counts).tolist(), len(items)]
    return [list(items[a:b]) for a, b in itertools.pairwise(ends)]


def _kept_ranks(outer: Any, inner: Any) -> int:
    """How many operands of a scan reach its body whole."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _value(value: Any, aval: Any) -> Any:
    in_jax = isinstance(value, (jax.Array, jax.core.Tracer)) or hasattr(aval, "inner_aval")
    return value if in_jax else np.asarray(value, aval.dtype)


def _whole(closed: Any) -> Parts:
    jaxpr, consts = _opened(closed)
    return Parts(_operation(_verbatim, len(jaxpr.invars)), [jaxpr, *consts], False)


def _opened(closed: Any) -> tuple[Any, list[Any]]:
    jaxpr = getattr(closed, "jaxpr", closed)
    consts = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
    return jaxpr, [_value(const, var.aval) for const, var in consts]


def _has_rule_of_jax(jaxpr: Any) -> bool:
    """Whether this is a function such as `logaddexp`, whose jaxpr JAX keeps from call to call."""
    own = (jaxpr.debug_info.func_filename or "").startswith(_JAX)
    return own and any(e.primitive.name == _RULES[0] for e in jaxpr.eqns)


class _Reader:
    """The reading of one jaxpr."""

    def __init__(self, keep_rules: bool) -> None:
        self.keep_rules, self.lost_rules = keep_rules, False
        self.values: list[Any] = []

    def program(self, closed: Any) -> Operation:
        jaxpr, consts = _opened(closed)
        places = {var: i for i, var in enumerate(jaxpr.invars)}
        places.update(zip(jaxpr.constvars, self._lift(consts), strict=True))

        def place(atom: Any) -> int:
            literal = isinstance(atom, Literal)
            return self._lift([_value(atom.val, atom.aval)])[0] if literal else places[atom]

        steps, used = [], len(jaxpr.invars)
        for equation in jaxpr.eqns:
            operation, inner = self._equation(equation)
            own = [slot for part in inner for slot in self._lift(part.values)]
            steps.append((operation, (*map(place, equation.invars), *own), equation.ctx))
            places.update((var, used + i) for i, var in enumerate(equation.outvars))
            used += len(equation.outvars)
        outputs = tuple(map(place, jaxpr.outvars))
        return _operation(_sequence, tuple(steps), outputs, len(jaxpr.invars))

    def _lift(self, values: list[Any]) -> list[int]:
        self.values += values
        return [~i for i in range(len(self.values) - len(values), len(self.values))]

    def _inner(self, closed: Any) -> Parts:
        if (parts := separate(closed, self.keep_rules)) is None:
            raise _Incomparable
        self.lost_rules |= parts.lost_rules
        return parts

    def _equation(self, equation: Any) -> tuple[Operation, list[Parts]]:
        """What an equation does, and the inner jaxprs whose values follow its operands."""
        name, p, arity = equation.primitive.name, equation.params, len(equation.invars)
        if name in _RULES and not self.keep_rules:
            body, self.lost_rules = self._inner(p["call_jaxpr"]), True
            return body.program, [body]
        if name == "jit":
            placed = (*p["in_shardings"], *p["out_shardings"])
            if any(isinstance(s, jax.sharding.Sharding) for s in placed):
                raise _Incomparable
            inner = p["jaxpr"]
            opaque = _has_rule_of_jax(inner.jaxpr) or separate(inner, self.keep_rules) is None
            body = _whole(inner) if opaque else self._inner(inner)
            return body.program, [body]
        if name == "scan":
            body, inner = self._inner(p["jaxpr"]), p["jaxpr"].jaxpr
            whole = _kept_ranks(equation.invars, inner.invars)
            carried = _kept_ranks(equation.outvars, inner.outvars)
            counts = whole - carried, carried, arity - whole
            options = p["length"], p["reverse"], p["unroll"]
            return _operation(_scan, body.program, counts, options), [body]
        if name == "while":
            test, body = self._inner(p["cond_jaxpr"]), self._inner(p["body_jaxpr"])
            sizes = p["cond_nconsts"], p["body_nconsts"], len(equation.outvars), len(test.values)
            return _operation(_while, test.program, body.program, sizes), [test, body]
        if name == "cond" and p.get("branches_platforms") is None:
            branches = [self._inner(branch) for branch in p["branches"]]
            lengths = arity - 1, *(len(branch.values) for branch in branches)
            return _operation(_switch, tuple(b.program for b in branches), lengths), branches
        if name in ("checkpoint", "remat2"):
            body, barrier = self._inner(p["jaxpr"]), bool(np.any(p["prevent_cse"]))
            return _operation(_checkpoint, body.program, barrier, p["policy"]), [body]
        # `impl` is a kind of random numbers, and the `computation` of a reduction is in its jaxpr.
        key = [(k, v if k == "impl" else self._key(v)) for k, v in p.items() if k != "computation"]
        run = functools.partial(bind, equation.primitive, p)
        return Operation((equation.primitive, *key), run), []

    def _key(self, item: Any) -> Any:
        """A parameter, such that 1, 1.0 and True differ, and so do 0.0 and −0.0."""
        if isinstance(item, (int, float, complex, np.generic)):
            return type(item), repr(item)
        if isinstance(item, (tuple, list)):
            return type(item), *map(self._key, item)
        if isinstance(item, _COMPARABLE):
            return type(item), item
        if isinstance(item, np.ndarray) and item.size <= 1:
            return item.dtype, item.shape, item.tobytes()
        if isinstance(item, (Jaxpr, ClosedJaxpr)):
            parts = self._inner(item)
            return parts.program, self._key(parts.values)
        if dataclasses.is_dataclass(item) and not callable(item):
            return type(item), self._key([getattr(item, f.name) for f in dataclasses.fields(item)])
        raise _Incomparable


# JAX keeps the jaxpr of a function under `jit`, which then needs no second reading.
_SEEN: weakref.WeakKeyDictionary[Any, dict[bool, Parts | None]] = weakref.WeakKeyDictionary()


def separate(closed: Any, keep_rules: bool) -> Parts | None:
    """The parts of a jaxpr, if it can be compared. A derivative rule cannot, unless left out."""
    seen = _SEEN.setdefault(closed, {})
    if keep_rules not in seen:
        reader = _Reader(keep_rules)
        try:
            seen[keep_rules] = Parts(reader.program(closed), reader.values, reader.lost_rules)
        except _Incomparable:
            seen[keep_rules] = None
    return seen[keep_rules]

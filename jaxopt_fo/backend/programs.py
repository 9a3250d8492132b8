"""A jaxpr as two parts: a program that can be compared, and the values that it reads.

Constants and literals become values, also within calls of `jit`. Every other equation is bound
again just as it is, so the literals within a loop or a branch belong to the program. Where an
equation cannot be compared, the innermost `jit` around it becomes a value, known by its identity.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_fo.backend.detach import detached
from jaxopt_fo.backend.keys import (
    CUSTOM_DERIVATIVES,
    Incomparable,
    Keys,
    as_array,
    content,
    has_rule_of_jax,
    unpack,
)
from jaxopt_fo.backend.precision import bind_in_full

# XLA turns these powers, and those in their derivatives, into products and roots. That is many
# times as fast as a general power, but only if it can see the exponent.
_SIMPLE_EXPONENTS = frozenset(np.arange(-4, 4.5, 0.5).tolist())
_ON_THE_WAY_TO_AN_EXPONENT = ("convert_element_type", "broadcast_in_dim", "add", "sub")
_WIDE = frozenset(map(np.dtype, ("float64", "complex128", "int64", "uint64")))


class Operation:
    """A function from operands to a list of results, which equals those with the same key."""

    def __init__(self, key: Hashable, run: Callable[..., Sequence[Any]]) -> None:
        self.key, self.run, self._hash = key, run, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Operation) and self.key == other.key)


class Parts(NamedTuple):
    """`program.run(*inputs, *values)` computes what a jaxpr does."""

    program: Operation
    values: list[Any]
    lost_rules: bool = False  # it must not be differentiated
    exponents: frozenset[int] = frozenset()  # the inputs that become exponents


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


def _by_identity(closed: Any) -> Parts:
    jaxpr, consts = unpack(closed)
    if _needs_x64(jaxpr.constvars):
        return Parts(_operation(_verbatim_closed), [closed])
    return Parts(_operation(_verbatim, len(jaxpr.invars)), [jaxpr, *consts])


def _verbatim_closed(*operands: Any) -> list[Any]:
    *inputs, closed = operands
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)


def _needs_x64(atoms: Sequence[Any]) -> bool:
    """Whether the user has turned x64 on just for these. As arguments they would be narrowed."""
    if jax.config.jax_enable_x64:
        return False
    return any(getattr(atom.aval, "dtype", None) in _WIDE for atom in atoms)


def _exponents(equations: Sequence[Any], calls: Sequence[Parts | None]) -> set[int]:
    """The ids of the variables and literals from which exponents come."""
    found: set[int] = set()
    for equation, call in zip(reversed(equations), reversed(calls), strict=True):
        name, operands = equation.primitive.name, equation.invars
        if name == "pow":
            found.add(id(operands[1]))
        elif call is not None:
            found.update(id(operands[i]) for i in call.exponents)
        elif name in _ON_THE_WAY_TO_AN_EXPONENT and id(equation.outvars[0]) in found:
            found.update(map(id, operands))
    return found


class _Reader:
    """The reading of one jaxpr."""

    def __init__(self, keep_rules: bool) -> None:
        self.keys = Keys(keep_rules)
        self.values: list[Any] = []
        self.steps: list[tuple[Operation, tuple[int, ...], Any]] = []
        self.places: dict[Any, int] = {}
        self.slots = 0

    def parts(self, closed: Any) -> Parts:
        jaxpr, consts = unpack(closed)
        self._fill_slots(jaxpr.invars)
        self.places.update(zip(jaxpr.constvars, self._lift(consts), strict=True))
        calls = [self._call(equation) for equation in jaxpr.eqns]
        exponents = _exponents(jaxpr.eqns, calls)
        for equation, call in zip(jaxpr.eqns, calls, strict=True):
            self._add(equation, call, exponents)
        if _needs_x64(jaxpr.outvars):
            raise Incomparable
        outputs = tuple(map(self._place, jaxpr.outvars))
        program = _operation(_sequence, tuple(self.steps), outputs, len(jaxpr.invars))
        inputs = frozenset(i for i, var in enumerate(jaxpr.invars) if id(var) in exponents)
        return Parts(program, self.values, self.keys.lost_rules, inputs)

    def _call(self, equation: Any) -> Parts | None:
        """The parts of the function that an equation calls, if that is all that it does."""
        name, params, keep_rules = equation.primitive.name, equation.params, self.keys.keep_rules
        if name in CUSTOM_DERIVATIVES:
            self.keys.meet_rule()
        if name in (*CUSTOM_DERIVATIVES, "eval_jaxpr"):
            if (parts := separate(params["call_jaxpr"], keep_rules)) is None:
                raise Incomparable
            return parts
        if name != "jit":
            return None
        shardings = (*params["in_shardings"], *params["out_shardings"])
        if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
            return None
        function = params["jaxpr"]
        parts = None if has_rule_of_jax(function) else separate(function, keep_rules)
        return parts or _by_identity(function)

    def _add(self, equation: Any, call: Parts | None, exponents: set[int]) -> None:
        if _needs_x64([*equation.invars, *equation.outvars]):
            raise Incomparable
        operands = [
            self._keep(atom, equation.ctx)
            if id(atom) in exponents and _is_simple_exponent(atom)
            else self._place(atom)
            for atom in equation.invars
        ]
        if call is None:
            run = functools.partial(bind_in_full, equation.primitive, detached(equation.params))
            operation = Operation(self.keys.of_equation(equation), run)
        else:
            operation = call.program
            operands += self._lift(call.values)
            self.keys.lost_rules |= call.lost_rules
        self.steps.append((operation, tuple(operands), equation.ctx))
        self._fill_slots(equation.outvars)

    def _place(self, atom: Any) -> int:
        if isinstance(atom, Literal):
            return self._lift([as_array(atom.val, atom.aval)])[0]
        return self.places[atom]

    def _keep(self, literal: Any, context: Any) -> int:
        """The place of a literal that stays in the program."""
        value = as_array(literal.val, literal.aval).copy()
        self.steps.append((Operation(content(value), lambda: [value]), (), context))
        self.slots += 1
        return self.slots - 1

    def _fill_slots(self, variables: Sequence[Any]) -> None:
        self.places.update((var, self.slots + i) for i, var in enumerate(variables))
        self.slots += len(variables)

    def _lift(self, values: list[Any]) -> list[int]:
        self.values += values
        return [~i for i in range(len(self.values) - len(values), len(self.values))]


def _is_simple_exponent(atom: Any) -> bool:
    if not isinstance(atom, Literal):
        return False
    value = as_array(atom.val, atom.aval)
    return value.shape == () and value.item() in _SIMPLE_EXPONENTS


# JAX keeps the jaxpr of a function under `jit`, which then needs no second reading.
_SEEN: weakref.WeakKeyDictionary[Any, dict[bool, Parts | None]] = weakref.WeakKeyDictionary()


def separate(closed: Any, keep_rules: bool) -> Parts | None:
    """The parts of a jaxpr, if it can be compared. A derivative rule cannot, unless left out."""
    seen = _SEEN.setdefault(closed, {})
    if keep_rules not in seen:
        try:
            seen[keep_rules] = _Reader(keep_rules).parts(closed)
        except Incomparable:
            seen[keep_rules] = None
    return seen[keep_rules]

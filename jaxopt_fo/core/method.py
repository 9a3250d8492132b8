"""A rule as an optax transformation."""

import contextvars
import dataclasses
import functools
import inspect
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.core import checks, migrations, tree
from jaxopt_fo.core.node import Tree, read_parts
from jaxopt_fo.core.oracle import (
    Oracle,
    Point,
    ValueFunction,
    evaluator,
    read_objective,
    read_residuals,
    with_residuals,
)
from jaxopt_fo.core.rule import Rule, looks_ahead, prox_of, solution_of, whole_step
from jaxopt_fo.core.squares import SumOfSquares


class SearchReport(NamedTuple):
    """What the last search found. `optax.value_and_grad_from_state` reads the first two."""

    value: jax.Array
    grad: Tree
    evaluations: int | jax.Array
    stalled: bool | jax.Array


class MethodState(NamedTuple):
    """The optax state of a method."""

    carried: Tree  # the rule's own state
    landed: Tree  # the output of the prox, which `params + updates` only approximates
    search: SearchReport | None


# While this holds a list, each `update` adds its rule. Drivers see into optax's wrappers with it.
REACHED: contextvars.ContextVar[list[Rule] | None] = contextvars.ContextVar("reached", default=None)


@jax.tree_util.register_pytree_node_class
class Method(optax.GradientTransformationExtraArgs):
    """An optax transformation that is also a pytree, whose leaves are its numbers.

    Every method factory and line search returns one.
    """

    rule: Rule

    def __new__(cls, rule: Rule) -> Self:
        init, update = functools.partial(_init, rule), functools.partial(_update, rule)
        self = super().__new__(cls, init, update)
        self.rule = rule
        return self

    def __getnewargs__(self) -> tuple[Rule]:
        return (self.rule,)

    def __repr__(self) -> str:
        return repr(self.rule)

    def tree_flatten(self) -> tuple[tuple[Rule], None]:
        return (self.rule,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Rule]) -> Self:
        return cls(*children)


def check_method(method: Any) -> Any:
    """A driver's argument `method`."""
    if isinstance(method, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(method.init, method.update)
    if not isinstance(method, optax.GradientTransformation):
        hint = f" Call it: {method.__name__}(...)." if hasattr(method, "__name__") else ""
        raise TypeError(
            "`method` must be a method such as fo.lbfgs(), or an optax optimizer, "
            f"not {method!r}.{hint}"
        )
    if isinstance(method, Method) and method.rule.follows_direction:
        raise TypeError(
            "`method` is a line search, which has no direction. Give it to a method, as in "
            "fo.gradient_descent(fo.backtracking())."
        )
    return method


@own_transfers
def _init(rule: Rule, params: Tree) -> MethodState:
    if not jax.tree.leaves(params):  # a mask has selected nothing
        return MethodState((), None, None)
    x, prox = checks.parameters("params", params), prox_of(rule)
    x = x if prox is None else prox.project(x)
    carried = rule.init(x)
    search = SearchReport(
        tree.scalar(jnp.inf, x), optax.tree.zeros_like(x), jnp.int32(0), jnp.array(False)
    )
    state = MethodState(
        carried,
        None if prox is None or looks_ahead(carried) else x,
        search if rule.searches else None,
    )
    return jax.tree.map(jnp.copy, state)  # donation needs a buffer for each leaf


@own_transfers
def _update(
    rule: Rule, updates: Tree, state: MethodState, params: Tree = None, **extra: Any
) -> tuple[Tree, MethodState]:
    value_fn = extra.get("value_fn")
    if (reached := REACHED.get()) is not None:
        reached.append(rule)
    if not jax.tree.leaves(updates):
        return updates, state
    if not rule.searches and prox_of(rule) is None:  # a step from the origin is the update itself
        params = optax.tree.zeros_like(updates if params is None else params)
    if params is None:
        raise ValueError("This method needs `params`: call update(grads, state, params).")
    if not rule.searches:
        return _transition(rule, updates, state, params)

    missing = [f"`{name}`" for name in ("value", "value_fn") if extra.get(name) is None]
    if missing:
        raise ValueError(
            f"This method evaluates the objective, and lacks {' and '.join(missing)}. Call "
            "update(grads, state, params, value=value, grad=grads, value_fn=loss). Where no "
            "extras can be passed, as in flax's TrainState, or gradients come from minibatches, "
            "use a given step, as in fo.nesterov(0.01, momentum=0.9). With exact gradients "
            "alone, fo.adaptive_gradient() finds its own."
        )
    if any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
        raise ValueError(
            "A line search needs all the parameters, so it cannot stand inside optax.masked or "
            "optax.multi_transform. Chain it after them: optax.chain(masked, fo.backtracking())."
        )
    if rule.follows_direction and extra.get("grad") is None:
        raise ValueError("A line search in a chain needs the gradient: pass `grad=grads`.")
    known, fun = (extra["value"], extra.get("grad")), _objective(value_fn, extra)
    if checks.traced((updates, params, known, fun)):
        objective = evaluator(fun, ())
        if isinstance(value_fn, ValueFunction):
            objective = dataclasses.replace(objective, residuals=value_fn.residuals)
        return _transition(rule, updates, state, params, *known, objective)
    x = checks.parameters("params", params)
    objective = read_objective(fun, (), False, x)
    if rule.needs_residuals:
        objective = dataclasses.replace(objective, residuals=read_residuals(fun, (), x))
    return Arguments(read_parts(rule, x), updates, state, x, *known, objective).call(_transition)


def _is_masked(item: Any) -> bool:
    return isinstance(item, optax.MaskedNode)


def _objective(value_fn: Any, extra: dict[str, Any]) -> Any:
    """`value_fn` with the extras that it names after its first parameter, as in optax."""
    bound: dict[str, Any] = {}
    if isinstance(getattr(value_fn, "func", None), SumOfSquares) and not value_fn.args:
        value_fn, bound = value_fn.func, value_fn.keywords  # it was a partial
    others = extra.keys() - {"value", "grad", "value_fn"}
    named = value_fn.residuals if isinstance(value_fn, SumOfSquares) else value_fn
    names = list(inspect.signature(named).parameters)[1:] if others else []
    keywords = {name: extra[name] for name in names if name in others}
    return with_residuals(value_fn, lambda f, keywords, x: f(x, **bound | keywords), keywords)


def _transition(
    rule: Rule,
    updates: Tree,
    state: MethodState,
    params: Tree,
    value: Any = 0.0,
    grad: Tree = None,
    evaluate: Any = None,
) -> tuple[Tree, MethodState]:
    x = checks.parameters("params", params)
    g = tree.cast_like(updates, x)
    if rule.searches:
        value = jnp.asarray(value, jax.eval_shape(evaluate, x).value.dtype)
    # Unlike `updates`, optax's extra `grad` comes straight from jax.grad, not conjugated.
    slope = g if grad is None else tree.cast_like(optax.tree.conj(grad), x)
    oracle = Oracle(evaluate, Point(x, value, slope))
    move = whole_step(rule, migrations.rule_state(state.carried), g, oracle)

    search = None
    if move.point is not None:
        raw = optax.tree.conj(move.point.grad)
        search = SearchReport(move.point.value, raw, move.evaluations, move.stalled)
    new = MethodState(move.state, None if state.landed is None else move.params, search)
    return tree.sub(move.params, x), tree.cast_like(new, state)


def method_states(state: Tree) -> list[MethodState]:
    """The states of our methods within any optax state."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, MethodState))
    return [part for part in parts if isinstance(part, MethodState)]


def solution(state: Tree, params: Tree) -> Tree:
    """The point that a method's theory is about, in the structure of `params`.

    `params` is where the next gradient is wanted, which for Nesterov's method is the
    extrapolated point. With a projection, the solution is exactly feasible. `state` may be
    chained, masked or otherwise wrapped; leaves that none of our methods moves are returned as
    they are.

    >>> tx = fo.nesterov(0.25, 0.5)
    >>> params = jnp.array(1.0)
    >>> updates, state = tx.update(2 * params, tx.init(params), params)
    >>> params = optax.apply_updates(params, updates)
    >>> float(params), float(fo.solution(state, params))
    (0.25, 0.5)
    """
    for part in method_states(state):
        if part.landed is not None or looks_ahead(part.carried):
            params = _overlay(part, params)
    return params


def _overlay(state: MethodState, params: Tree) -> Tree:
    """The parameters with a method's solution in the leaves that the method has."""
    own = state.carried[0] if state.landed is None else state.landed
    shown = jax.tree.map(lambda a, p: a if _is_masked(a) else p, own, params, is_leaf=_is_masked)
    found = solution_of(state.carried, shown) if state.landed is None else state.landed
    return jax.tree.map(lambda a, p: p if _is_masked(a) else a, found, params, is_leaf=_is_masked)

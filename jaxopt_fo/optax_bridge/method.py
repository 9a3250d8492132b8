"""A rule as an optax transformation."""

import contextvars
import dataclasses
import functools
import inspect
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import checks, migrations, tree
from jaxopt_fo.core.keywords import call_of
from jaxopt_fo.core.node import Tree, node, read_parts
from jaxopt_fo.objective.oracle import (
    Oracle,
    Point,
    ValueFunction,
    evaluator,
    read_objective,
    read_residuals,
    wrapped,
)
from jaxopt_fo.objective.squares import SumOfSquares
from jaxopt_fo.optax_bridge.states import MethodState, SearchReport, first_landing
from jaxopt_fo.optax_bridge.trainable import (
    gradient_for,
    kept_where_none,
    stand_in,
    trainable,
    updates_like,
    with_gradients,
    with_rest,
)
from jaxopt_fo.rules import narrow
from jaxopt_fo.rules.abilities import HasTerms, Linearising, paused
from jaxopt_fo.rules.rule import Rule, looks_ahead, prox_of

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
        return call_of(self) or repr(self.rule)

    def tree_flatten(self) -> tuple[tuple[Rule], None]:
        return (self.rule,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Rule]) -> Self:
        return cls(*children)


Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps  # a `Method` is one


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


@node
class _Slot:
    """It shows where a state has the structure of the parameters."""

    leaf: jax.Array


@own_transfers
def _init(rule: Rule, params: Tree) -> MethodState:
    if jax.tree.leaves(params):
        x, prox = trainable(params), prox_of(rule)
        return _first(rule, x, x if prox is None else prox.project(x))
    if _has_mask(params):  # which has selected nothing
        return MethodState((), None, None)

    # `optax.tree_map_params` passes a tree with no leaves, and looks for it in the state.
    def is_slot(part: Any) -> bool:
        return isinstance(part, _Slot)

    slot = _Slot(jnp.zeros(1))
    state: MethodState = jax.tree.map(
        lambda part: params if is_slot(part) else part, _first(rule, slot, slot), is_leaf=is_slot
    )
    return state


def _first(rule: Rule, x: Tree, feasible: Tree) -> MethodState:
    carried = narrow.first_state(rule, x, feasible)
    lands = prox_of(rule) is not None and not looks_ahead(carried)
    search = None
    if rule.searches:
        no_value, zero = tree.scalar(jnp.inf, x), optax.tree.zeros_like(x)
        search = SearchReport(no_value, zero, jnp.int32(0), jnp.array(False))
    state = MethodState(carried, first_landing(x, feasible) if lands else None, search)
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
    whole, params = params, _known_to(rule, state, params, updates)
    if not rule.needs_params:
        # A step from the origin is the update itself.
        like = stand_in(updates, state.carried) if params is None else params
        params = optax.tree.zeros_like(trainable(like))
    if params is None:
        raise ValueError("This method needs `params`: call update(grads, state, params).")
    if isinstance(rule, HasTerms) and not is_tracing():
        read = read_parts(rule, trainable(params))
        return Arguments(read, updates, state, params).call(_transition)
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
    if _has_mask(params):
        raise ValueError(
            "A line search needs all the parameters, so it cannot stand inside optax.masked or "
            "optax.multi_transform. Chain it after them: optax.chain(masked, fo.backtracking())."
        )
    if rule.follows_direction and extra.get("grad") is None:
        raise ValueError("A line search in a chain needs the gradient: pass `grad=grads`.")
    fun, grad = _on_trainable(
        _objective(value_fn, extra), trainable(params), whole, extra.get("grad")
    )
    known = extra["value"], grad
    if checks.traced((updates, params, known, fun)):
        objective = evaluator(fun, ())
        if isinstance(value_fn, ValueFunction):
            objective = dataclasses.replace(objective, residuals=value_fn.residuals)
        return _transition(rule, updates, state, params, *known, objective)
    x = trainable(params)
    objective = read_objective(fun, (), False, x)
    if isinstance(rule, Linearising):
        objective = dataclasses.replace(objective, residuals=read_residuals(fun, (), x))
    return Arguments(read_parts(rule, x), updates, state, x, *known, objective).call(_transition)


def _known_to(rule: Rule, state: MethodState, params: Tree, updates: Tree) -> Tree:
    """The parameters without the leaves that have no gradient, if `init` has not seen those."""
    if params is None or len(jax.tree.leaves(updates)) >= len(jax.tree.leaves(params)):
        return params
    some = with_gradients(params, updates)
    fresh = jax.eval_shape(lambda: _init(rule, some))
    shapes = [jax.tree.flatten(jax.tree.map(jnp.shape, part)) for part in (fresh, state)]
    return some if shapes[0] == shapes[1] else params


def _has_mask(params: Tree) -> bool:
    def is_masked(item: Any) -> bool:
        return isinstance(item, optax.MaskedNode)

    return any(map(is_masked, jax.tree.leaves(params, is_masked)))


def _on_trainable(fun: Any, x: Tree, params: Tree, grad: Tree) -> tuple[Any, Tree]:
    """The objective and its gradient for x, the leaves of the parameters that a method sees."""
    if grad is not None and _is_flattened(params, grad):
        vector, unravel = ravel_pytree(grad)
        return wrapped(fun, lambda fun, x, *rows: fun(unravel(x), *rows)), vector
    if len(jax.tree.leaves(x)) < len(jax.tree.leaves(params)):
        fun = wrapped(fun, lambda f, params, x, *rows: f(with_rest(x, params), *rows), params)
    return fun, grad if grad is None else gradient_for(x, grad)


def _is_flattened(params: Tree, grad: Tree) -> bool:
    """`optax.flatten` makes a vector of the parameters, and leaves the extras as they are."""
    return getattr(params, "ndim", 0) == 1 and getattr(grad, "shape", None) != params.shape


def _objective(value_fn: Any, extra: dict[str, Any]) -> Any:
    """`value_fn` with the extras that it names after its first parameter, as in optax."""
    bound: dict[str, Any] = {}
    if isinstance(getattr(value_fn, "func", None), SumOfSquares) and not value_fn.args:
        value_fn, bound = value_fn.func, value_fn.keywords  # it was a partial
    others = extra.keys() - {"value", "grad", "value_fn"}
    named = value_fn.residuals if isinstance(value_fn, SumOfSquares) else value_fn
    names = list(inspect.signature(named).parameters)[1:] if others else []
    keywords = {name: extra[name] for name in names if name in others}

    def call(f: Any, keywords: dict[str, Any], *args: Any) -> Any:
        return f(*args, **bound | keywords)

    return wrapped(value_fn, call, keywords)


def _transition(
    rule: Rule,
    updates: Tree,
    state: MethodState,
    params: Tree,
    value: Any = 0.0,
    grad: Tree = None,
    evaluate: Any = None,
) -> tuple[Tree, MethodState]:
    x = trainable(params)
    g = gradient_for(x, updates)
    widest = jax.tree.map(_widest, x, g)
    g = tree.cast_like(g, x if rule.searches else tree.widened(x))
    if rule.searches:
        value = jnp.asarray(value, jax.eval_shape(evaluate, x).value.dtype)
    # Unlike `updates`, optax's extra `grad` comes straight from jax.grad, not conjugated.
    slope = g if grad is None else tree.cast_like(optax.tree.conj(grad), x)
    oracle = Oracle(evaluate, Point(x, value, slope))
    move = narrow.wide_step(rule, migrations.rule_state(state.carried), g, oracle)
    steps = tree.sub(move.params, x)

    carried, search = move.state, None
    if move.point is not None:
        raw = optax.tree.conj(move.point.grad)
        search = SearchReport(move.point.value, raw, move.evaluations, move.stalled)
    elif prox_of(rule) is not None:
        steps = narrow.rounded(steps, widest)
        arrived = narrow.rounded(tree.add(tree.widened(x), steps), x)
        carried = paused(rule, carried, move.params, arrived)
    new = MethodState(carried, None if state.landed is None else move.params, search)
    new = kept_where_none(updates, x, state, tree.cast_like(new, state))
    return updates_like(updates, tree.cast_like(steps, widest)), new


def _widest(x: jax.Array, g: Any) -> jax.ShapeDtypeStruct:
    """The type of an update. As in optax, a gradient that is wider than its weights stays so."""
    with jax.numpy_dtype_promotion("standard"):
        return jax.ShapeDtypeStruct(x.shape, jnp.result_type(x, g))

"""The optax state of a method, and the solution that it holds."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxopt_fo.core.node import Tree
from jaxopt_fo.rules.narrow import rounded
from jaxopt_fo.rules.rule import looks_ahead, solution_of

T = TypeVar("T")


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

    @property
    def has_solution(self) -> bool:
        return self.landed is not None or looks_ahead(self.carried)


class _OwnFields(tuple[str, ...]):
    def __contains__(self, name: object) -> bool:
        return name not in ("value", "grad") and super().__contains__(name)


def with_own_gradient(state: type[T]) -> type[T]:
    """Mark a rule's state whose field `value` or `grad` is not that of the present parameters.

    `optax.value_and_grad_from_state` asks every named tuple for those two, and must find only the
    `SearchReport`. The fields cannot be renamed, since orbax has stored their names.
    """
    state._fields = _OwnFields(state._fields)  # type: ignore[attr-defined]
    return state


def first_landing(x: Tree, feasible: Tree) -> Tree:
    """`landed` before any step. A mark stands for each entry that is feasible as it is, since other
    weights may yet be loaded in its place."""
    return jax.tree.map(lambda a, b: jnp.where(a == b, _mark(b), b), x, feasible)


def _mark(like: jax.Array) -> jax.Array:
    """It is finite, since `optax.lookahead` multiplies a first state by zero."""
    return jnp.asarray(jnp.finfo(like.dtype).max, like.dtype)


def method_states(state: Tree) -> list[MethodState]:
    """The states of our methods within any optax state."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, MethodState))
    return [part for part in parts if isinstance(part, MethodState)]


def keepers(state: Tree) -> list[Tree]:
    """The parts of any optax state that keep a solution: ours, and those with a `solution`."""

    def ends_search(part: Any) -> bool:
        return isinstance(part, MethodState) or looks_ahead(part)

    parts = filter(ends_search, jax.tree.leaves(state, ends_search))
    return [part for part in parts if looks_ahead(part) or part.has_solution]


def links_of(state: Tree) -> list[Tree]:
    """Those of a chain in their order, and none for any other state. That of `optax.chain` is a
    plain tuple, and that of `optax.named_chain` an ordered dict."""
    if type(state) is collections.OrderedDict:
        return list(state.values())
    return list(state) if type(state) is tuple else []


def solution(state: Tree, params: Tree) -> Tree:
    """The point that a method's theory is about, in the structure of `params`.

    `params` is where the next gradient is wanted, which for Nesterov's method is the
    extrapolated point. With a projection, the solution is exactly feasible. `state` may be
    chained, masked or otherwise wrapped; leaves that none of our methods moves are returned as
    they are. A state of your own may have a method `solution(params)`.

    >>> tx = fo.nesterov(0.25, 0.5)
    >>> params = jnp.array(1.0)
    >>> updates, state = tx.update(2 * params, tx.init(params), params)
    >>> params = optax.apply_updates(params, updates)
    >>> float(params), float(fo.solution(state, params))
    (0.25, 0.5)
    """
    for first, later in _pairs_of_links(state):
        if _may_alter(later, first):
            raise ValueError(
                f"A transformation with a {type(later).__name__} follows a method in its "
                "chain and may change the updates, so the solution is not known. Put the method "
                "last. To freeze leaves, wrap it in optax.selective_transform."
            )
    for part in keepers(state):
        params = _overlay(part, params) if isinstance(part, MethodState) else part.solution(params)
    return params


def _pairs_of_links(state: Tree) -> Iterator[tuple[Tree, Tree]]:
    """Each link of each chain, with each later one."""

    def is_chain(part: Any) -> bool:
        return bool(links_of(part))

    def ends_search(part: Any) -> bool:
        return is_chain(part) or isinstance(part, MethodState)

    for links in map(links_of, jax.tree.leaves(state, ends_search)):
        for place, link in enumerate(links):
            yield from ((link, later) for later in links[place + 1 :])
            yield from _pairs_of_links(link)


def _may_alter(later: Tree, first: Tree) -> bool:
    """Whether a later link may change the updates of a method that keeps a solution."""
    has_solution = bool(keepers(first))
    is_transformation = isinstance(later, (tuple, collections.OrderedDict)) and not isinstance(
        later, MethodState
    )
    may_be_disjoint = isinstance(first, optax.MaskedState) and isinstance(later, optax.MaskedState)
    return has_solution and is_transformation and not may_be_disjoint


def _is_left_out(item: Any) -> bool:
    return item is None or isinstance(item, optax.MaskedNode)


def _overlay(state: MethodState, params: Tree) -> Tree:
    """The parameters with a method's solution in the leaves that the method has."""
    own = state.carried[0] if state.landed is None else state.landed
    if hasattr(own, "shape") and own.shape != getattr(params, "shape", None):  # `optax.flatten`
        vector, unravel = ravel_pytree(params)
        return unravel(_overlay(state, vector))

    shown = jax.tree.map(
        lambda a, p: a if _is_left_out(a) else p, own, params, is_leaf=_is_left_out
    )
    if state.landed is None:
        found = solution_of(state.carried, rounded(shown, shown))
    else:
        found = jax.tree.map(lambda a, p: jnp.where(a == _mark(a), p, a), state.landed, shown)
    return jax.tree.map(
        lambda a, p: p if _is_left_out(a) else a, found, params, is_leaf=_is_left_out
    )

"""Any optax transformation as a rule, so that drivers need to know only rules."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.traces import Trace, read
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node, read_parts, static
from jaxopt_fo.objective.oracle import Objective, Oracle, Point, ValueFunction
from jaxopt_fo.optax_bridge.method import REACHED, Method
from jaxopt_fo.optax_bridge.states import (
    MethodState,
    SearchReport,
    keepers,
    links_of,
    method_states,
    solution,
)
from jaxopt_fo.rules.abilities import HasQuickerForm, HasTerms
from jaxopt_fo.rules.narrow import Narrow
from jaxopt_fo.rules.rule import Move, Proximal, Rule, looks_ahead, prox_of

_SEARCH_STATES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)
_FRUITLESS = 15  # trials; optax gives a search up after 15 or 20
_REPORTS = (*_SEARCH_STATES, SearchReport)


class ChainState(NamedTuple):
    """The state of a chain in which some link keeps a solution."""

    inner: Tree

    def solution(self, params: Tree) -> Tree:
        return solution(self.inner, params)


def _reports(state: Tree) -> list[Any]:
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, _REPORTS))
    return [part for part in parts if isinstance(part, _REPORTS)]


def _last_link(state: Tree) -> Tree:
    if links := links_of(state):
        return _last_link(links[-1])
    if hasattr(state, "hyperparams"):
        return _last_link(state.inner_state)
    return state.search if isinstance(state, MethodState) else state


def _update(
    method: Any, state: Tree, x: Tree, value: jax.Array, g: Tree, given: ValueFunction
) -> Any:
    # With x64 on, optax's searches try points of float64 whatever the parameters are.
    value_fn = dataclasses.replace(given, value=lambda trial: given(tree.cast_like(trial, x)))
    value = value.astype(jax.eval_shape(value_fn, x).dtype)
    extras = {"value": value, "grad": optax.tree.conj(g), "value_fn": value_fn}
    updates, new = optax.with_extra_args_support(method).update(g, state, x, **extras)
    return updates, tree.cast_like(new, state)


@node
class Foreign(Proximal):
    start: Callable[[Tree], Tree]
    update: Callable[..., tuple[Tree, Tree]]
    evaluates: bool = static()
    holds_objective: bool = static()  # if `update` has been read, it serves no other objective
    compares_gradients: bool = static()
    prox: Any
    needs_leaves = True

    @property
    def searches(self) -> bool:
        return self.evaluates

    @property
    def needs_exact_gradients(self) -> bool:
        return self.evaluates or self.holds_objective or self.compares_gradients

    @property
    def counts_evaluations(self) -> bool:
        return self.evaluates or not self.holds_objective

    @property
    def proposes_trials(self) -> bool:
        return False

    def initial_state(self, x: Tree) -> Tree:
        state = self.start(x)
        return ChainState(state) if keepers(state) and not looks_ahead(state) else state

    def step(self, state: Tree, x: Tree, g: Tree, oracle: Oracle) -> Move:
        inner = state.inner if isinstance(state, ChainState) else state
        objective = oracle.evaluate
        value_fn = objective and ValueFunction(objective.value, objective.residuals)
        updates, new = self.update(inner, x, jnp.asarray(oracle.here.value, float), g, value_fn)
        carried = ChainState(new) if isinstance(state, ChainState) else new
        move = Move(optax.apply_updates(x, updates), carried)
        if not self.searches:
            return move
        assert objective is not None

        reports, last = _reports(new), _last_link(new)
        ours = [report for report in reports if isinstance(report, SearchReport)]
        spent = [r.info.num_linesearch_steps for r in reports if isinstance(r, _SEARCH_STATES)]
        spent += [report.evaluations for report in ours]
        evaluations: Any = sum(jnp.asarray(n, jnp.int32) for n in spent)
        # What a search has cached is for the new parameters only if nothing comes after it.
        if isinstance(last, _REPORTS) and last.grad is not None and oracle.here.aux is None:
            point = Point(move.params, last.value, optax.tree.conj(last.grad))
            # One that has failed and stayed where it was may have kept its last trial.
            point = tree.where(~tree.equal(move.params, x), point, oracle.here)
        else:
            point, evaluations = objective(move.params), evaluations + 1
        # A long search that has lowered neither the value nor the gradient has failed.
        rose = point.value >= oracle.here.value
        gradient = tree.quick_norm(point.grad) >= tree.quick_norm(oracle.here.grad)
        stalled = (evaluations >= _FRUITLESS) & rose & gradient
        return move._replace(point=point, evaluations=evaluations, stalled=stalled)


def _own_rule(rule: Rule, x: Tree) -> Rule:
    if rule.searches or not tree.is_narrow(x):
        return read_parts(rule.for_driver(x) if isinstance(rule, HasQuickerForm) else rule, x)
    return Narrow(read_parts(rule, tree.widened(x)), read_parts(prox_of(rule), x))


def as_rule(method: Any, objective: Objective, x: Tree) -> Rule:
    """The rule of one of our methods, or a rule that runs any other transformation."""
    if isinstance(method, Method):
        return _own_rule(method.rule, x)
    rules: list[Rule] = []
    calls: list[None] = []  # the first only asks for the dtype

    def read_update(*args: Any) -> Any:
        """The objective's numbers are traced, or a search would take them into its loop."""
        state, x, value, g, value_fn, objective = args

        def counted(x: Tree) -> jax.Array:
            calls.append(None)
            return objective.value(x)

        value_fn = value_fn or ValueFunction(counted, objective.residuals)
        return _update(method, state, x, value, g, value_fn)

    start = read(lambda x: tree.cast_like(*[method.init(x)] * 2), x)
    state, token = jax.eval_shape(lambda x: start(x), x), REACHED.set(rules)
    try:
        examples = state, x, jax.ShapeDtypeStruct((), jnp.result_type(float)), x, None
        update = read(read_update, *examples, given=(objective,))
        if not isinstance(update, Trace):
            jax.eval_shape(lambda *args: update(*args), *examples)
    finally:
        REACHED.reset(token)
    if any(isinstance(rule, HasTerms) for rule in rules):
        raise ValueError(
            "A driver needs primal_dual as its `method` itself, with no chain around it."
        )
    proxes = [prox_of(rule) for rule in rules if prox_of(rule) is not None]
    whole: Any = jax.tree.structure(x)
    shapes = (s.carried[0] if s.landed is None else s.landed for s in method_states(state))
    if proxes and (len(method_states(state)) > 1 or jax.tree.structure(next(shapes)) != whole):
        raise ValueError(
            "A driver cannot measure convergence where a prox covers only a part of `method`. "
            "Use one method with fo.prox.per_leaf."
        )
    prox = read_parts(proxes[0], x) if proxes else None
    return Foreign(
        start=start,
        update=update,
        evaluates=bool(_reports(state)),
        holds_objective=len(calls) > 1,
        compares_gradients=any(rule.needs_exact_gradients for rule in rules),
        prox=prox,
    )

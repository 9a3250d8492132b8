"""Limited-memory BFGS, free, in a box or on a manifold."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, migrations, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Tree, static
from jaxopt_fo.linalg.operators import Operator, Preconditioner, check_preconditioner
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.line_search.step import StepSize, step_rule
from jaxopt_fo.line_search.wolfe import Wolfe, wolfe
from jaxopt_fo.methods.proximal_lbfgs import ProximalLbfgs
from jaxopt_fo.methods.quasi_newton import QuasiNewton
from jaxopt_fo.methods.scaling import Scaling
from jaxopt_fo.methods.secants import LONG_MEMORY, First, Secants, shared_capacity
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.box import UNBOUNDED, Box
from jaxopt_fo.rules.abilities import (
    HasQuickerForm,
    Paddable,
    Preconditioned,
    Rescalable,
    WarmStarting,
)
from jaxopt_fo.rules.rule import Proximal, Rule

_FEW = 8  # variables for each pair, up to which writing all of W costs less than products with R⁻¹
_STATE_ENTRIES = 300_000  # of the moves in memory, up to which a step costs little
_MOST_PAIRS = 2000  # whose square matrix costs as much in each step as `bfgs` of that size


@with_own_gradient
class LbfgsState(NamedTuple):
    move: Tree
    grad: Tree
    secants: Secants
    memory: Tree


def _without(held: Tree, v: Tree) -> Tree:
    if held is None:
        return v
    return jax.tree.map(lambda mask, leaf: jnp.where(mask, 0.0, leaf), held, v)


@migrations.rule_state.register
def _from_format_3(state: LbfgsState) -> LbfgsState:
    inverse = migrations.lbfgs_inverse(state.secants.inverse, tree.size(state.move))
    is_same = inverse is state.secants.inverse
    return state if is_same else state._replace(secants=state.secants._replace(inverse=inverse))


class Lbfgs(
    QuasiNewton[LbfgsState], Paddable, Preconditioned, Rescalable, WarmStarting, HasQuickerForm
):
    """Its prox is a box or a manifold.

    In a box it holds the entries that the gradient presses on a bound, and the rest take its step.
    """

    capacity: int | None = static()
    diagonal: bool = static()
    preconditioner: Preconditioner | None = None
    multiplied: ClassVar[bool] = False  # whether it keeps W itself; see `secants.py`

    def init(self, x: Tree) -> LbfgsState:
        if self.capacity is None:
            raise TypeError(
                "`memory` sets the shape of the state, so it cannot be traced in `init`. With "
                "optax.inject_hyperparams, list it in `static_args`."
            )
        zero = optax.tree.zeros_like(x)
        return LbfgsState(zero, zero, Secants.empty(x, self.capacity, self.diagonal), None)

    def update(self, model: LbfgsState, x: Tree, g: Tree) -> LbfgsState:
        g = self._tangent(x, g)
        y, held = tree.sub(g, model.grad), self._pressed(x, g)
        if held is not None:
            y = _without(jax.tree.map(lambda mask, s: mask & (s == 0), held, model.move), y)
        secants = model.secants.add(model.move, y, self.multiplied, self._first(held), self._ring)
        return model._replace(grad=g, secants=secants)

    def solve(self, model: LbfgsState, x: Tree, g: Tree) -> tuple[Tree, LbfgsState]:
        g, held = model.grad, self._pressed(x, model.grad)
        newton, secants = model.secants.apply(_without(held, g), self.multiplied, self._first(held))
        newton = _without(held, self._tangent(x, newton))
        return _without(self._pressed(x, newton), newton), model._replace(secants=secants)

    def moved(self, model: LbfgsState, x: Tree, step: Step) -> LbfgsState:
        return model._replace(move=tree.sub(step.x, x))

    def reset(self, model: LbfgsState, now: bool | jax.Array) -> LbfgsState:
        return model._replace(secants=model.secants.forget(now))

    def pairs(self, model: LbfgsState) -> jax.Array:
        return model.secants.pairs

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        return v if self.prox is None else self.prox._tangent(x, v)

    def _pressed(self, x: Tree, v: Tree) -> Tree:
        """The entries that a move along −v presses on a bound; None where there is no box."""
        if not isinstance(self.prox, Box):
            return None

        def leaf(v: jax.Array, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return (x <= lower) & (v >= 0) | (x >= upper) & (v <= 0)

        return jax.tree.map(leaf, v, x, *self.prox.limits(x))

    def _first(self, held: Tree) -> First:
        """Any preconditioner, on the free entries."""
        matrix = self.preconditioner
        return None if matrix is None else lambda v: _without(held, matrix(_without(held, v)))

    @property
    def _ring(self) -> int | None:
        """The pairs that it keeps, if that is fewer than it has rows for."""
        return None

    @property
    def can_rescale(self) -> bool:
        return self.diagonal and self.searches

    def rescaled(self, state: LbfgsState, sizes: Tree) -> LbfgsState:
        secants = state.secants.forget(True)._replace(initial=Scaling.of_sizes(sizes))
        return state._replace(move=optax.tree.zeros_like(state.move), secants=secants)

    def warm_start(self, state: LbfgsState, change: Tree) -> LbfgsState:
        return state._replace(grad=tree.add(state.grad, change))

    def with_prox(self, prox: Prox) -> Proximal:
        boxed = Proximal.with_prox(self, prox)  # its own search follows these arcs
        if isinstance(prox, Box) or prox.is_manifold:
            return boxed
        if self.preconditioner is not None:
            raise ValueError(
                "`preconditioner` can go with bounds or a manifold, but with no other `prox`. "
                "Make the prox a term: penalties=fo.Penalty(lambda x, *args: x, prox)."
            )
        if not self.searches or self.capacity is None:
            raise ValueError(
                "With a `prox` other than a box, lbfgs backtracks on its own and needs a plain "
                "number for `memory`. Leave `step` out."
            )
        return ProximalLbfgs(prox, self.capacity)

    def for_driver(self, x: Tree) -> Rule:
        has_few_variables = self.capacity is not None and tree.size(x) <= _FEW * self.capacity
        return _MultipliedLbfgs(**vars(self)) if has_few_variables else self

    def padded(self, padding: Padding) -> Paddable | None:
        # Only a Wolfe search goes the same way in a box that does not bind as with none.
        prox = self.prox or (UNBOUNDED if isinstance(self.stepper, Wolfe) else None)
        boxed = Paddable.padded(dataclasses.replace(self, prox=prox), padding)
        if not isinstance(boxed, Lbfgs) or self.capacity is None:
            return None
        wider = dataclasses.replace(boxed, capacity=shared_capacity(self.capacity, padding))
        return _PaddedLbfgs(**vars(wider), own_capacity=self.capacity)


class _MultipliedLbfgs(Lbfgs):
    """Up to 1.5 times as fast. It converts a state once, which an optax loop has no place for."""

    multiplied: ClassVar[bool] = True

    def adopted(self, state: LbfgsState) -> LbfgsState:
        return state._replace(secants=state.secants.multiplied())


class _PaddedLbfgs(_MultipliedLbfgs):
    own_capacity: int = 0  # a number, and no shape

    @property
    def _ring(self) -> int:
        return self.own_capacity


def default_memory(x: Tree, prox: Prox | None) -> int:
    """That of `minimize`: long where there are few variables, and so it costs little."""
    n = tree.size(x)
    memory = min(2 * n + 3, max(_STATE_ENTRIES // max(n, 1), 6), LONG_MEMORY)
    if prox is None or isinstance(prox, Box) or prox.is_manifold:
        return memory
    # With any other prox, a step grows with the memory squared.
    return min(memory, max(_STATE_ENTRIES // 100 // max(n, 1), 10))


@factory
def lbfgs(
    step: StepSize | None = None,
    *,
    memory: int = 10,
    prox: Prox | None = None,
    scaling: str = "scalar",
    preconditioner: Operator | None = None,
) -> Method:
    """Limited-memory BFGS (Liu and Nocedal, 1989): x ← x − αHg.

    H approximates the inverse Hessian from the last changes in x and g. Where a search fails, the
    method drops them and tries −g before it gives up. In a box it holds the entries that the
    gradient presses against a bound, searches along the projected path, and never evaluates the
    objective outside. On a `sphere` or `stiefel` it takes the Riemannian gradient, and likewise
    searches along the projected path.

    With any other prox it minimises its quadratic model plus the penalty, helped by the prox's own
    derivative, and backtracks towards that point. Every iterate is an output of the prox. A prox
    with no derivative gets proximal gradient steps.

    Args:
        step: α. By default `wolfe()`.
        memory: The number of pairs kept, at most 2,000. The state has twice as many copies of x.
        prox: A set or penalty from `fo.prox`.
        scaling: The matrix that H starts from. "scalar" is sᵀy/yᵀy. "diagonal" also learns a
            scale for each variable, and uses those where they fit the curvature clearly better.
            A prox other than a box ignores it: `l1` and its relatives always get such scales,
            and the others one number.
        preconditioner: About the inverse of the Hessian, symmetric and positive definite: a
            function of a pytree like x, or a matrix. H then starts from a multiple of it, whatever
            `scaling` says. Of all proxes only a box or a manifold can go with it.

    >>> f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> fo.minimize(f, [-1.2, 1.0], fo.lbfgs(memory=5)).x.round(3).tolist()
    [1.0, 1.0]
    """
    capacity = None if checks.traced(memory) else checks.count("memory", memory, 1, _MOST_PAIRS)
    diagonal = checks.choice("scaling", scaling, ("scalar", "diagonal")) == "diagonal"
    stepper, first = (
        step_rule(wolfe() if step is None else step),
        check_preconditioner(preconditioner),
    )
    free = Lbfgs(capacity, diagonal and first is None, first, stepper=stepper)
    return Method(free if prox is None else free.with_prox(check_prox(prox)))

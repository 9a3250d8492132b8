"""Limited-memory BFGS, free, in a box or on a manifold."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.operators import Preconditioner, check_preconditioner
from jaxopt_fo.core.padding import ROOMS, Padding
from jaxopt_fo.core.rule import Rule
from jaxopt_fo.core.states import with_own_gradient
from jaxopt_fo.line_search.step import Descent, Step, StepRule, step_rule
from jaxopt_fo.line_search.wolfe import Wolfe, wolfe
from jaxopt_fo.methods.proximal_lbfgs import ProximalLbfgs
from jaxopt_fo.methods.scaling import Scaling
from jaxopt_fo.methods.secants import LONG_MEMORY, First, Secants, shared_capacity
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.bounds import UNBOUNDED, Box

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
    return jax.tree.map(lambda mask, leaf: jnp.where(mask, 0.0, leaf), held, v)


@node
class Lbfgs(Descent):
    stepper: StepRule
    prox: Prox | None  # a box or a manifold
    capacity: int | None = static()
    diagonal: bool = static()
    preconditioner: Preconditioner | None = None
    has_natural_step = needs_exact_gradients = True
    rooms = ROOMS
    multiplied: ClassVar[bool] = False  # whether it keeps W itself; see `secants.py`

    def init(self, x: Tree) -> LbfgsState:
        if self.capacity is None:
            raise TypeError(
                "`memory` sets the shape of the state, so it cannot be traced in `init`. With "
                "optax.inject_hyperparams, list it in `static_args`."
            )
        zero, secants = optax.tree.zeros_like(x), Secants.empty(x, self.capacity, self.diagonal)
        return LbfgsState(zero, zero, secants, self.stepper.init(x))

    def direction(self, state: LbfgsState, x: Tree, g: Tree) -> tuple[Tree, LbfgsState, Any]:
        g = self._tangent(x, g)
        y = tree.sub(g, state.grad)
        if isinstance(self.prox, Box):
            secants, direction = self._in_box(self.prox, state, x, g, y)
        else:
            secants = self._added(state, y, self.preconditioner)
            newton, secants = secants.apply(g, self.multiplied, self.preconditioner)
            direction = self._tangent(x, tree.negate(newton))
        return (
            tree.cast_like(direction, x),
            state._replace(grad=g, secants=secants),
            secants.pairs == 0,
        )

    def arrive(self, state: LbfgsState, x: Tree, step: Step) -> LbfgsState:
        secants = state.secants.forget(step.failed) if self.searches else state.secants
        return LbfgsState(tree.sub(step.x, x), state.grad, secants, step.memory)

    def for_driver(self, x: Tree) -> Rule:
        has_few_variables = self.capacity is not None and tree.size(x) <= _FEW * self.capacity
        if not has_few_variables:
            return self
        return _Multiplied(**vars(self))

    def padded(self, padding: Padding) -> Rule | None:
        # Only a Wolfe search goes the same way in a box that does not bind as with none.
        prox = self.prox or (UNBOUNDED if isinstance(self.stepper, Wolfe) else None)
        boxed = Rule.padded(dataclasses.replace(self, prox=prox), padding)
        if not isinstance(boxed, Lbfgs) or self.capacity is None:
            return None
        capacity = shared_capacity(self.capacity, padding)
        return _Padded(self.stepper, boxed.prox, capacity, self.diagonal, None, self.capacity)

    @property
    def can_rescale(self) -> bool:
        return self.diagonal and self.searches

    def rescaled(self, state: LbfgsState, sizes: Tree) -> LbfgsState:
        secants = state.secants.forget(True)._replace(initial=Scaling.of_sizes(sizes))
        return state._replace(move=optax.tree.zeros_like(state.move), secants=secants)

    def with_prox(self, prox: Prox) -> Rule:
        boxed = Rule.with_prox(self, prox)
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

    def tilted(self, state: LbfgsState, change: Tree) -> LbfgsState | None:
        return state._replace(grad=tree.add(state.grad, change)) if self.searches else None

    def _added(self, state: LbfgsState, y: Tree, first: First) -> Secants:
        return state.secants.add(state.move, y, self.multiplied, first)

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        return v if self.prox is None else self.prox._tangent(x, v)

    def _in_box(
        self, box: Box, state: LbfgsState, x: Tree, g: Tree, y: Tree
    ) -> tuple[Secants, Tree]:
        """Hold the entries that the gradient presses on a bound; the rest take a BFGS step."""
        lower, upper = box.limits(x)

        def blocked(v: Tree) -> Tree:
            return jax.tree.map(
                lambda v, x, low, high: (x <= low) & (v >= 0) | (x >= high) & (v <= 0),
                *(v, x, lower, upper),
            )

        held = blocked(g)
        idle = jax.tree.map(lambda mask, s: mask & (s == 0), held, state.move)

        def on_free(v: Tree) -> Tree:
            return _without(held, self.preconditioner(_without(held, v)))  # type: ignore[misc]

        first = None if self.preconditioner is None else on_free
        secants = self._added(state, _without(idle, y), first)
        newton, secants = secants.apply(_without(held, g), self.multiplied, first)
        newton = _without(held, newton)
        return secants, tree.negate(_without(blocked(newton), newton))


@node
class _Multiplied(Lbfgs):
    """Up to 1.5 times as fast. It converts a state once, which an optax loop has no place for."""

    multiplied: ClassVar[bool] = True

    def adopted(self, state: LbfgsState) -> LbfgsState:
        return state._replace(secants=state.secants.multiplied())


@node
class _Padded(_Multiplied):
    own_capacity: int = 0  # the pairs that it keeps, which is a number and no shape

    def _added(self, state: LbfgsState, y: Tree, first: First) -> Secants:
        return state.secants.add(state.move, y, self.multiplied, first, self.own_capacity)


def default_memory(x: Tree, prox: Prox | None) -> int:
    """That of `minimize`: long where there are few variables, and so it costs little."""
    n = tree.size(x)
    memory = min(2 * n + 3, max(_STATE_ENTRIES // max(n, 1), 6), LONG_MEMORY)
    if prox is None or isinstance(prox, Box) or prox.is_manifold:
        return memory
    # With any other prox, a step grows with the memory squared.
    return min(memory, max(_STATE_ENTRIES // 100 // max(n, 1), 10))


@with_hints
def lbfgs(
    step: Any = None,
    *,
    memory: int = 10,
    prox: Prox | None = None,
    scaling: str = "scalar",
    preconditioner: Any = None,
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
    free = Lbfgs(stepper, None, capacity, diagonal and first is None, first)
    return Method(free if check_prox(prox) is None else free.with_prox(prox))  # type: ignore[arg-type]

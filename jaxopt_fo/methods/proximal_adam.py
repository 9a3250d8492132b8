"""Adam with a prox in its own metric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.line_search.step import Ray, StepRule, StepSize, step_rule
from jaxopt_fo.objective.oracle import Oracle
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import Paddable
from jaxopt_fo.rules.rule import Move, Proximal


class AdamState(NamedTuple):
    """The moments have their bias corrected."""

    mean: Tree
    square: Tree
    taken: jax.Array
    memory: Tree


def _averaged(average: Tree, new: Tree, decay: Scalar, count: jax.Array) -> Tree:
    """The weighted mean of `count` terms, from that of all but the newest."""
    decay, count = tree.scalar(decay, new), tree.scalar(count, new)
    weight = (1 - decay) / (1 - decay**count)
    return tree.add_scaled(tree.scale(1 - weight, average), weight, new)


def _with_penalty(prox: Prox, x: Tree, square: Tree) -> Tree:
    """v, and no less than the square of the penalty's own slope.

    In a row of a table that no batch has met, v is zero, and the prox would get the step α/eps.
    This way the penalty alone moves an entry by at most α. Near a solution it changes nothing,
    since there the gradient balances that slope.
    """
    slope = jax.grad(prox.value)(tree.widened(x))
    own = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), tree.product(a, a), 0.0), slope)
    return jax.tree.map(
        jnp.maximum, prox._pooled(square), prox._pooled(tree.cast_like(own, square))
    )


@node
class ProximalAdam(Proximal, Paddable):
    stepper: StepRule
    prox: Prox | None
    b1: Scalar
    b2: Scalar
    eps: Scalar

    def initial_state(self, x: Tree) -> AdamState:
        x = tree.widened(x)  # with 8 bits, a mean would not feel one term in a thousand
        zero = optax.tree.zeros_like(x)
        return AdamState(zero, optax.tree.real(zero), jnp.int32(0), self.stepper.init(x))

    def step(self, state: AdamState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        step = self.stepper.begin(state.memory, Ray(oracle.here, g))
        taken = optax.safe_increment(state.taken)
        mean = _averaged(state.mean, g, self.b1, taken)
        square = _averaged(state.square, jax.tree.map(tree.product, g, g), self.b2, taken)

        def length(square: jax.Array) -> jax.Array:
            root = tree.root(square) + jnp.asarray(self.eps, square.dtype)
            return step.size.astype(square.dtype) / root

        lengths = jax.tree.map(
            length, square if self.prox is None else _with_penalty(self.prox, x, square)
        )
        moved = tree.entrywise(lambda x, t, m: x - t * m, x, lengths, mean)
        landed = moved if self.prox is None else self.prox._with_steps(moved, lengths)
        return Move(landed, AdamState(mean, square, taken, step.memory))


@factory
def proximal_adam(
    step: StepSize,
    prox: Prox | None = None,
    *,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
) -> Method:
    """Adam (Kingma and Ba, 2015) with a prox: x ← prox(x − t·m, t), where t = α/(√v + eps).

    m and v are the running means of the gradient and of its square. The prox has the same step t as
    the gradient in each entry, so the fixed points are the problem's own solutions (Melchior,
    Joseph and Moolekamp, 2019). Entries that a prox couples, such as a group, share the mean of
    their v. √v counts as at least the slope of the penalty, which alone then moves an entry by at
    most α. As in Adam, the iterates settle only if the step decays.

    Args:
        step: α, as a number or an optax schedule.
        prox: A set or penalty from `fo.prox`. Without one, the method is `optax.adam`.
        b1: The decay of m.
        b2: The decay of v.
        eps: What is added to √v.

    >>> method = fo.proximal_adam(0.05, fo.prox.l1(1.0))
    >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
    >>> fo.run(f, [1.0, 1.0], method, 300).x.round(2).tolist()
    [2.0, 0.0]
    """
    stepper = step_rule(step)
    if step is None or stepper.searches:
        raise TypeError("The `step` of proximal_adam must be a number or a schedule.")
    b1, b2 = (
        checks.number(name, decay, "at least 0 and below 1", lambda v: 0 <= v < 1)
        for name, decay in (("b1", b1), ("b2", b2))
    )
    return Method(ProximalAdam(stepper, check_prox(prox), b1, b2, checks.positive("eps", eps)))

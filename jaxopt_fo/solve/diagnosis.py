"""Why a solve has failed, in numbers and in words."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree


class Cause(enum.IntEnum):
    """The condition that a failed `minimize` has not met. See docs/stopping.md."""

    NONE = 0
    DERIVATIVE = 1
    SLOPE = 2
    DISTANCE = 3
    LOWER_POINT = 4
    VALLEY = 5
    PENALTY = 6
    PLATEAU = 7
    PRECONDITIONER = 8
    GAP = 9


_WORDS = {
    Cause.DERIVATIVE: (
        "The value is finite, but its derivative by {variable} is not. Look for a root, a power or "
        "a norm of zero, for an overflow in exp, and for a jnp.where whose other branch is not "
        "finite; jax.nn.sigmoid and jnp.logaddexp are safe."
    ),
    Cause.SLOPE: "The point is not stationary: the slope is steepest in {variable}.",
    Cause.DISTANCE: "The point has not converged: {variable} has the furthest to go.",
    Cause.LOWER_POINT: (
        "The point is not the lowest: the value falls with {variable}. If it may fall without end, "
        "give that variable bounds."
    ),
    Cause.VALLEY: (
        "The point is not resolved: it lies in a valley too flat to measure, mostly along "
        "{variable}. Remove any variable that others can stand in for."
    ),
    Cause.PENALTY: (
        "The penalty is not felt: its slope is lost beside the residual. Give it more weight."
    ),
    Cause.PLATEAU: (
        "The point is not determined: {variable} has no effect of its own here. Start it at about "
        "its true size, give it bounds, or drop its term."
    ),
    Cause.PRECONDITIONER: (
        "The preconditioner is not positive definite, or only just: it turns the gradient into no "
        "direction of descent. Check its sign, and that it is about the inverse of the Hessian."
    ),
    Cause.GAP: "The point is stationary, but the terms do not yet agree with their multipliers.",
}


class Diagnosis(NamedTuple):
    """What the last examination of a failed solve has found.

    Attributes:
        cause: A `Cause`, as an integer array.
        variable: The place of the variable that is most to blame, among all entries of `x` in the
            order of its leaves, or −1. A complex leaf counts its real parts and then the others.
    """

    cause: Any
    variable: Any

    @classmethod
    def none(cls) -> "Diagnosis":
        return cls(jnp.int32(Cause.NONE), jnp.int32(-1))

    @property
    def has_remedy(self) -> bool:
        """Whether its words say all that there is to try."""
        return int(self.cause) in (Cause.DERIVATIVE, Cause.PLATEAU, Cause.PRECONDITIONER)

    def words(self, x: Tree) -> str:
        """For one solve, which has ended at x."""
        text = _WORDS.get(Cause(int(self.cause)), "")
        return text.format(variable=_name(int(self.variable), checks.numbers_of(x)[0]))


def _name(place: int, x: Tree) -> str:
    """How a user would write the entry at a place."""
    for path, leaf in jax.tree.leaves_with_path(x):
        parts = leaf.size * (2 if np.iscomplexobj(leaf) else 1)
        if 0 <= place < parts:
            index = ", ".join(map(str, np.unravel_index(place % leaf.size, leaf.shape)))
            return f"x{jax.tree_util.keystr(path)}" + (f"[{index}]" if index else "")
        place -= parts
    return "some variable"

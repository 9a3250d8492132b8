"""The argument `bounds`: our pair (lower, upper), or SciPy's forms."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Numbers, Tree
from jaxopt_fo.prox import Prox, box


class Limits(Protocol):
    """Such as `scipy.optimize.Bounds`."""

    @property
    def lb(self) -> Numbers: ...

    @property
    def ub(self) -> Numbers: ...


Bounds: TypeAlias = Sequence[Tree] | np.ndarray | jax.Array | Limits


def _is_sequence(item: Any) -> bool:
    return isinstance(item, (list, tuple)) or getattr(item, "ndim", 0) > 0


def _attempt(lower: Any, upper: Any) -> Any:
    """The box of one reading, or None if that reading leaves no room."""
    try:
        return box(list(lower), list(upper))
    except ValueError:
        return None


def as_box(bounds: Any, x: Tree) -> Any:
    """The `Box` that `bounds` stands for."""
    checks.as_array(bounds, "bounds")  # a mask would be lost below
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return box(*(np.squeeze(a) if np.size(a) == 1 else a for a in (bounds.lb, bounds.ub)))
    are_pairs = _is_sequence(bounds) and all(_is_sequence(b) and len(b) == 2 for b in bounds)
    if are_pairs and len(bounds) == 2 and _has_two_variables(x):
        return _of_two_variables(bounds, x)
    shape = getattr(x, "shape", None)
    if are_pairs and shape is not None and len(shape) <= 1 and len(bounds) == math.prod(shape):
        return box(*(list(side) if shape else side[0] for side in zip(*bounds, strict=True)))
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be one pair (lower, upper), a scipy.optimize.Bounds, or, where x "
            "is a vector, a list with a pair for each of its entries."
        )
    return box(*bounds)


def _has_two_variables(x: Tree) -> bool:
    if isinstance(x, (tuple, list)):
        return len(x) == 2 and all(jax.tree_util.all_leaves([a]) and not np.ndim(a) for a in x)
    return getattr(x, "shape", None) == (2,)


def _of_two_variables(bounds: Any, x: Tree) -> Prox:
    """Two pairs may be our (lower, upper), or SciPy's pair for each variable.

    A tuple is how ours is written, and a list how SciPy's is. Neither is read in the other way.
    """
    is_tuple, is_vector = isinstance(bounds, tuple), hasattr(x, "shape")
    holds_tuples = any(isinstance(pair, tuple) for pair in bounds)
    if is_tuple and not (is_vector and holds_tuples):
        return box(*bounds)
    if is_vector:
        ours, scipys = _attempt(*bounds), _attempt(*zip(*bounds, strict=True))
        if ours is None:
            return scipys or box(*map(list, zip(*bounds, strict=True)))
        if (is_tuple and scipys is None) or _are_equal(ours, scipys):
            return ours
    (a, b), (c, d) = bounds
    spelling = (
        "([{}, {}], [{}, {}])" if is_vector or isinstance(x, list) else "(({}, {}), ({}, {}))"
    )
    raise ValueError(
        "With two variables, `bounds` can be read as (lower, upper) or as SciPy's pair for each "
        f"variable. Write bounds={spelling.format(a, b, c, d)} for the first, and "
        f"bounds={spelling.format(a, c, b, d)} for the second."
    )


def _are_equal(one: Prox, other: Prox | None) -> bool:
    if other is None or checks.traced((one, other)):
        return False
    return np.array_equal(np.hstack(jax.tree.leaves(one)), np.hstack(jax.tree.leaves(other)))

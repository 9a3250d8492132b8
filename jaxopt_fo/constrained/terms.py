"""General constraints, as users state them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ c(x, *args) ≤ upper, for the argument `constraints=` of `minimize`.

    Attributes:
        c: Returns a real number, an array or a pytree.
        lower: A number, or limits by entry. None or infinity for no limit.
        upper: Likewise. Equal limits make an equation.

    >>> circle = fo.Constraint(lambda x: x @ x, 2, 2)
    >>> result = fo.minimize(jnp.sum, [1.0, 0.0], constraints=circle)
    >>> result.x.round(3).tolist(), round(float(result.multipliers), 3)
    ([-1.0, -1.0], 0.5)
    """

    c: Callable[..., Tree]
    lower: Tree = None
    upper: Tree = None

    def __post_init__(self) -> None:
        checks.function("c", self.c)
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs `lower` or `upper`. For c(x) = 0, give both as 0.")
        lower, upper = checks.interval(self.lower, self.upper)
        vars(self).update(lower=lower, upper=upper)

    def tree_flatten(self) -> tuple[tuple[Tree, Tree], Callable[..., Tree]]:
        return (self.lower, self.upper), self.c

    @classmethod
    def tree_unflatten(cls, c: Callable[..., Tree], limits: tuple[Tree, Tree]) -> "Constraint":
        self = object.__new__(cls)  # JAX rebuilds with placeholders, which no check would pass
        vars(self).update(c=c, lower=limits[0], upper=limits[1])
        return self


def check_constraints(constraints: Any, target: Any) -> Any:
    """The argument `constraints`, as three matching trees: functions, lower and upper limits."""
    single = isinstance(constraints, Constraint)
    listed = isinstance(constraints, (list, tuple))
    if not (single or (listed and all(isinstance(item, Constraint) for item in constraints))):
        raise TypeError("`constraints` must be a fo.Constraint(c, lower, upper) or a list of them.")
    if target is not None:
        raise ValueError(
            "`target` cannot go with `constraints`, which succeed only at a KKT point."
        )
    if single:
        return constraints.c, constraints.lower, constraints.upper
    columns = ([getattr(item, name) for item in constraints] for name in ("c", "lower", "upper"))
    return tuple(columns) if constraints else None

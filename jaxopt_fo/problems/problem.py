"""An objective together with what is known about it."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import floats, require_room
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import MaybeNone, Scalar, Tree, node, static

KINDS = ("smooth", "convex", "quadratic")

_COPIES = 8  # of its largest array, that making a problem takes


def require_size(*shape: int) -> None:
    """Refuse a problem whose largest array, of this shape, is too large to make."""
    what = f"A problem of size {' x '.join(f'{n:,}' for n in shape)}"
    require_room(what, floats(*shape), _COPIES, "Take a smaller dimension.")


@node
class Problem:
    """An objective, called as `problem(x)`, with its constants. It is a pytree.

    Make one of your own function to use it with `fo.theory`. What is not known is None.

    Attributes:
        function: The objective, `function(x, *args)`.
        x0: The usual start.
        L: The Lipschitz constant of the gradient.
        mu: The strong convexity constant.
        solution: A minimiser.
        minimum: The least value.
        kind: "smooth" (and bounded below), "convex", or "quadratic" (and convex).
        args: The data of the objective.

    >>> problem = fo.problems.Problem(lambda x: jnp.log(jnp.cosh(x)), 1.0, L=1.0, kind="convex")
    >>> bool(fo.minimize(problem, problem.x0, fo.nesterov(L=problem.L), tol=1e-3).success)
    True
    """

    function: Callable[..., jax.Array] = static()
    x0: Tree = None
    L: Scalar | MaybeNone = None
    mu: Scalar = 0.0
    solution: Tree = None
    minimum: Scalar | MaybeNone = None
    kind: str = static(default="smooth")
    args: tuple[object, ...] = ()

    def __call__(self, x: Tree) -> jax.Array:
        return self.function(x, *self.args)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function").strip("_")
        return f"Problem({name}, {self.kind}, L={self.L}, mu={self.mu})"


def stack(cases: Iterable[Tree]) -> Tree:
    """Problems of one family and size, or any like pytrees, as the `cases` of a sweep.

    >>> cases = fo.problems.stack(fo.problems.quadratic(kappa, 5) for kappa in (10, 100))
    >>> tuned = lambda p: fo.nesterov(L=p.L, mu=p.mu)
    >>> fo.sweep(lambda x, p: p(x), jnp.ones((3, 5)), tuned, cases).steps.shape
    (2, 3)
    """
    cases = [checks.as_array(case, "cases") for case in cases]
    if not cases:
        raise ValueError("`cases` is empty.")
    return jax.tree.map(_stacked, *cases)


def _stacked(*leaves: Tree) -> Tree:
    """A function that all have, such as the activation of a model, stays as it is."""
    if callable(leaves[0]) and all(leaf is leaves[0] for leaf in leaves):
        return leaves[0]
    return jnp.stack([jnp.asarray(leaf) for leaf in leaves])

"""What a prox is, and the ways to make one of your own."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.traces import read, read_differentiable
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.packing import is_packed, unpacked
from jaxopt_fo.objective.padding import Padded, Padding

_NEARBY = 0.1  # the share of ‖x‖ within which a set is taken to be as good as convex


class Prox(abc.ABC):
    """A set or a penalty h. It is a pytree whose leaves are its numbers.

    `prox(x, step)` is the minimiser of step·h(z) + ½‖z − x‖²: for a set, the projection.
    `prox.value(x)` is h(x), and zero for a set. `prox.project(x)` is the nearest point at which h
    is finite.
    """

    needs_leaves: ClassVar[bool] = True  # whether it matters how x is cut into leaves

    @property
    def exact_mapping(self) -> bool:
        """Whether it acts entry by entry, and so its mapping keeps its digits at any step."""
        return False

    @property
    def is_convex(self) -> bool:
        """Whether it is known to be."""
        return not self.is_manifold

    @property
    def is_manifold(self) -> bool:
        """Whether it is a smooth set with no boundary. If so, its mapping is `_tangent`."""
        return False

    @property
    def binds(self) -> bool | jax.Array:
        """Whether it may change any variable."""
        return True

    def __call__(self, x: Tree, step: Scalar = 1.0) -> Tree:
        x = checks.parameters("x", checks.as_array(x))
        return with_nan_of(x, tree.cast_like(self._apply(x, tree.scalar(step, x)), x))

    def value(self, x: Tree) -> jax.Array:
        """The penalty at x."""
        x = checks.parameters("x", checks.as_array(x))
        return tree.scalar(self._value(x), x)

    def project(self, x: Tree) -> Tree:
        """The nearest point at which the penalty is finite."""
        return self(x, 0.0)

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        """(x − prox(x − step·g, step)) / step, which vanishes just at the stationary points."""
        moved = tree.add_scaled(x, -step, g)
        landed = self(moved, step)
        mapping = tree.scale(1 / step, tree.sub(x, landed))
        # Entries that the prox leaves alone keep their gradient, which x − (x − g) would round.
        return jax.tree.map(jnp.where, jax.tree.map(jnp.equal, landed, moved), g, mapping)

    def _weighted(self, factors: Tree) -> "Prox":
        """With `exact_mapping`: the prox whose step is longer by a factor in each entry."""
        return self

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        """The part of v that is tangent at x to any manifold."""
        return v

    def _conjugate(self, v: Tree, steps: Tree) -> Tree:
        """The prox of the conjugate of h, by Moreau's identity, with steps as in `_with_steps`."""
        inverse = jax.tree.map(jnp.reciprocal, steps)
        point = tree.entrywise(jnp.multiply, v, inverse)
        return tree.entrywise(
            jnp.multiply, tree.sub(point, self._with_steps(point, inverse)), steps
        )

    def _pooled(self, numbers: Tree) -> Tree:
        """A number for each entry of x, averaged over the entries that must share a step."""
        if self.exact_mapping:
            return numbers
        (total,) = tree.sums(lambda a: (a,), numbers)
        return optax.tree.full_like(numbers, total / max(tree.size(numbers), 1))

    def _with_steps(self, x: Tree, steps: Tree) -> Tree:
        """The prox with a step for each entry. They are equal wherever `_pooled` averages."""
        if self.exact_mapping:
            return self._weighted(steps)(x)
        return self(x, tree.quick_norm(steps, jnp.inf))

    @abc.abstractmethod
    def _apply(self, x: Tree, step: jax.Array) -> Tree: ...

    def _value(self, x: Tree) -> Scalar:
        return 0.0

    def _padded(self, padding: Padding) -> "Prox | None":
        """This prox for a padded x, whose further entries it leaves at zero; or None."""
        return None

    def _read(self, x: Tree) -> "Prox":
        """This prox for points like x, with any code of the user's as it is now."""
        if type(self).__module__.startswith(f"{__package__}.") and not hasattr(self, "function"):
            return self
        step = jax.ShapeDtypeStruct((), tree.scalar_dtype(x))
        operator = read_differentiable(lambda x, t, prox: prox(x, t), x, step, given=(self,))
        return _Read(operator, read(lambda x, prox: prox.value(x), x, given=(self,)))


class _Users(Prox):
    """A prox whose code is the user's, and whose set may be curved like a sphere."""

    @property
    def is_convex(self) -> bool:
        return False

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        """A long step may leap to another part of such a set, even from a minimiser. A short one
        then has the smaller mapping, which it never has on a convex set."""
        short = jnp.minimum(step, _NEARBY * tree.ratio(tree.norm(x), tree.norm(g), jnp.inf))
        usual, near = (Prox.gradient_mapping(self, x, g, t) for t in (step, short))
        has_leapt = (short > 0) & (tree.norm(near) < tree.norm(usual) / 2)
        return tree.where(has_leapt, near, usual)


@node
class _Read(_Users):
    operator: Callable[..., Tree]
    penalty: Callable[..., Scalar]

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return self.operator(x, step)

    def _value(self, x: Tree) -> Scalar:
        return self.penalty(x)


def with_nan_of(given: Tree, result: Tree) -> Tree:
    """A result with the NaN of its argument, which a comparison or a sort would lose."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), jnp.nan, b), given, result)


def spread(name: str, numbers: Tree, x: Tree, arrays: ModuleType = jnp) -> Tree:
    """Numbers given for a whole tree, for its branches or by entry, in the shapes of x."""
    if is_packed(x):
        return x.layout.pack(spread(name, unpacked(numbers), unpacked(x)))

    def fit(given: Any, part: Tree) -> Tree:
        if isinstance(part, (jax.Array, np.ndarray)):  # for which a list or tuple has the entries
            return arrays.broadcast_to(arrays.asarray(given, tree.scalar_dtype(part)), part.shape)
        if jax.tree_util.all_leaves([given]):
            return jax.tree.map(lambda leaf: fit(given, arrays.asarray(leaf)), part)
        return jax.tree.map(fit, given, part, is_leaf=lambda item: item is not given)

    try:
        return fit(numbers, x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has shapes {jax.tree.map(jnp.shape, numbers)}, which do not fit parameters "
            f"of shapes {jax.tree.map(jnp.shape, x)}. Give one number, or a matching pytree."
        ) from error


def padded_spread(name: str, numbers: Tree, padding: Padding) -> Padded:
    """`spread` for a padded x, on the host. A number too large for its dtype is infinite."""
    with np.errstate(over="ignore"):
        return padding.pad(spread(name, numbers, padding.zeros(), np))


def require_real(name: str, x: Tree) -> None:
    """Refuse complex parameters where a set needs an order."""
    if tree.is_complex(x):
        raise TypeError(f"`{name}` needs real parameters: complex numbers have no order.")


def check_prox(prox: Any) -> Any:
    """A method's argument `prox`."""
    if prox is None or isinstance(prox, Prox):
        return prox
    raise TypeError(
        f"`prox` must come from fo.prox, as in fo.prox.l1(0.1), not {prox!r}. "
        "Wrap a function of your own in fo.prox.projection or fo.prox.penalty."
    )


@node
class Projection(_Users):
    function: Callable[..., Tree] = static()
    args: tuple[Any, ...]

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return self.function(x, *self.args)


@factory
def projection(fn: Callable[..., Tree], *args: object) -> Prox:
    """The set onto which `fn(x, *args)` projects.

    The set must be convex for the bounds of `fo.theory` to hold, and for a success to mean more
    than a fixed point. The methods still descend on any other.

    >>> fo.prox.projection(optax.projections.projection_hypercube)([2.0, -1.0]).tolist()
    [1.0, 0.0]
    """
    checks.function("fn", fn)
    return Projection(fn, args)


@node
class Penalty(_Users):
    function: Callable[..., Scalar] = static()
    operator: Callable[..., Tree] = static()
    args: tuple[Any, ...]

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return self.operator(x, step, *self.args)

    def _value(self, x: Tree) -> Scalar:
        return self.function(x, *self.args)


@factory
def penalty(value: Callable[..., Scalar], prox: Callable[..., Tree], *args: object) -> Prox:
    """Your own penalty, from its `value(x, *args)` and its `prox(x, step, *args)`.

    A start is made feasible by calling `prox` with step 0. As for `projection`, the theory needs
    the penalty to be convex.

    >>> ridge = fo.prox.penalty(lambda x, w: w * x**2 / 2, lambda x, t, w: x / (1 + t * w), 3.0)
    >>> float(ridge(2.0)), float(ridge.value(2.0))
    (0.5, 6.0)
    """
    checks.function("value", value)
    checks.function("prox", prox)
    return Penalty(value, prox, args)


def _is_part(item: Any) -> bool:
    return item is None or isinstance(item, Prox)


@node
class PerLeaf(Prox):
    parts: Tree

    def _map(self, action: Callable[..., Any], *trees: Tree) -> Tree:
        """Apply an action to each prox and its branches. Without a prox, keep the last branch."""
        try:
            jax.tree.map(lambda *_: None, self.parts, trees[0], is_leaf=_is_part)
        except ValueError as error:
            raise ValueError(
                "`per_leaf` needs a prox or None for every branch of the parameters, which have "
                f"the structure {jax.tree.structure(trees[0])}."
            ) from error

        def apply(prox: Prox | None, *branches: Tree) -> Any:
            return branches[-1] if prox is None or branches[0] is None else action(prox, *branches)

        return jax.tree.map(apply, self.parts, *trees, is_leaf=_is_part)

    @property
    def exact_mapping(self) -> bool:
        return all(prox.exact_mapping for prox in self._proxes)

    @property
    def is_convex(self) -> bool:
        return all(prox.is_convex for prox in self._proxes)

    @property
    def is_manifold(self) -> bool:
        return bool(self._proxes) and all(prox.is_manifold for prox in self._proxes)

    @property
    def _proxes(self) -> list[Prox]:
        return [part for part in jax.tree.leaves(self.parts, _is_part) if part is not None]

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        return self._map(lambda prox, *branches: prox._tangent(*branches), x, v)

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return self._map(lambda prox, branch: prox(branch, step), x)

    def _value(self, x: Tree) -> Scalar:
        zeros = jax.tree.map(lambda _: 0.0, x)
        return tree.total(jax.tree.leaves(self._map(lambda p, b, _: p.value(b), x, zeros)), x)

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        return self._map(lambda prox, *branches: prox.gradient_mapping(*branches, step), x, g)

    def _weighted(self, factors: Tree) -> Prox:
        return PerLeaf(self._map(lambda prox, own, _: prox._weighted(own), factors, self.parts))

    def _pooled(self, numbers: Tree) -> Tree:
        return self._map(lambda prox, branch: prox._pooled(branch), numbers)

    def _with_steps(self, x: Tree, steps: Tree) -> Tree:
        return self._map(lambda prox, own, branch: prox._with_steps(branch, own), steps, x)

    def _read(self, x: Tree) -> Prox:
        return PerLeaf(self._map(lambda prox, branch, _: prox._read(branch), x, self.parts))


@factory
def per_leaf(parts: Tree) -> Prox:
    """Give each leaf or branch of the parameters its own prox, or None for none.

    >>> prox = fo.prox.per_leaf({"weights": fo.prox.l1(1.0), "bias": None})
    >>> jax.tree.map(float, prox({"weights": 3.0, "bias": 3.0}))
    {'bias': 3.0, 'weights': 2.0}
    """
    return PerLeaf(jax.tree.map(check_prox, parts, is_leaf=_is_part))

"""Constraints and penalties on a function of x: as users state them, and as one vector."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.backend.traces import read_differentiable
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Tree, node, read_parts, static
from jaxopt_fo.core.packing import packed_like, unpacked
from jaxopt_fo.linalg.estimates import geometric_mean, magnitudes
from jaxopt_fo.objective.padding import OfPadded, Padding
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.box import Box

_ROWS = 256  # with more entries than this, the rows of the Jacobian are sampled and not formed


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ c(x, *args) ≤ upper, for the argument `constraints=` of `minimize`.

    Attributes:
        c: Returns a real number, an array or a pytree.
        lower: A number, or limits by entry. None or infinity for no limit.
        upper: A number, limits by entry, or None. Equal limits make an equation.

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


@node
class Penalty:
    """The term `prox.value(c(x, *args))`, for the argument `penalties=` of `minimize`.

    Attributes:
        c: Returns a real number, an array or a pytree.
        prox: A penalty from `fo.prox`, or a set in which c must lie.

    >>> steps = fo.Penalty(jnp.diff, fo.prox.l1(1.0))  # total variation
    >>> fit = lambda x: jnp.sum((x - jnp.array([0, 1, 5, 6])) ** 2) / 2
    >>> fo.minimize(fit, jnp.zeros(4), penalties=steps).x.round(3).tolist()
    [1.0, 1.0, 5.0, 5.0]
    """

    c: Callable[..., Tree] = static()
    prox: Prox


Constraints: TypeAlias = Constraint | Sequence[Constraint]
Penalties: TypeAlias = Penalty | Sequence[Penalty]


def _listed(name: str, given: Any, kind: type, form: str) -> Any:
    """One item, a list of them, or None."""
    if given is None or isinstance(given, kind):
        return given
    if not (isinstance(given, (list, tuple)) and all(isinstance(item, kind) for item in given)):
        raise TypeError(f"`{name}` must be a fo.{kind.__name__}({form}) or a list of them.")
    return list(given) or None


def check_terms(constraints: Any, penalties: Any, target: Any) -> Tree:
    """The arguments `constraints` and `penalties` as a tree of penalties, or None.

    The multipliers get the structure of that tree.
    """
    constraints = _listed("constraints", constraints, Constraint, "c, lower, upper")
    penalties = _listed("penalties", penalties, Penalty, "c, prox")
    if constraints is None and penalties is None:
        return None
    if target is not None:
        raise ValueError(
            "`target` cannot go with `constraints` or `penalties`, which succeed only at a KKT "
            "point."
        )
    for penalty in jax.tree.leaves(penalties, _is_term):
        checks.function("c", penalty.c)
        if check_prox(penalty.prox) is None:
            raise TypeError("The `prox` of a Penalty must come from fo.prox, and not be None.")
    boxes = jax.tree.map(
        lambda k: Penalty(k.c, Box(k.lower, k.upper)), constraints, is_leaf=_is_term
    )
    return penalties if boxes is None else boxes if penalties is None else (boxes, penalties)


def _is_term(item: Any) -> bool:
    return isinstance(item, (Constraint, Penalty))


def names_of(terms: Tree) -> list[str]:
    """How a user would name each term that `check_terms` has returned."""
    are_both = isinstance(terms, tuple)
    names = []
    for place, listed in enumerate(terms if are_both else [terms]):
        for path, term in jax.tree.leaves_with_path(listed, _is_term):
            is_constraint = place == 0 if are_both else isinstance(term.prox, Box)
            kind, function = (
                "constraints" if is_constraint else "penalties",
                getattr(term.c, "__name__", "c"),
            )
            names.append(f"`{kind}{jax.tree_util.keystr(path)}` ({function})")
    return names


def _is_prox(item: Any) -> bool:
    return isinstance(item, Prox)


def _mean(numbers: Tree) -> jax.Array:
    return tree.sums(lambda a: (a,), numbers)[0] / max(tree.size(numbers), 1)


@node
class Terms:
    """h(c(x)), with the entries of all functions c as one vector."""

    proxes: Tree
    values: Callable[[Tree], Tree]
    structure: Structure = static()  # of those values
    shapes: tuple[jax.ShapeDtypeStruct, ...] = static()

    @classmethod
    def of(cls, penalties: Tree, args: tuple[Any, ...], x: Tree, whole: Any) -> Self:
        """The terms as they are now, for points like x."""

        def each(x: Tree, args: tuple[Any, ...]) -> Tree:
            output = jax.tree.map(lambda term: term.c(whole(x), *args), penalties, is_leaf=_is_term)
            if tree.is_complex(output):
                raise TypeError(
                    "The function `c` of a Constraint or a Penalty must return real numbers."
                )
            return jax.tree.map(lambda leaf: tree.scalar(leaf, x), output)

        values = read_differentiable(each, x, given=(args,))
        parts = jax.eval_shape(lambda x: values(x), x)
        proxes = jax.tree.map(
            lambda term, part: read_parts(term.prox, part), penalties, parts, is_leaf=_is_term
        )
        leaves, structure = flatten(parts)
        return cls(proxes, values, structure, tuple(leaves))

    @functools.cached_property
    def c(self) -> Callable[[Tree], jax.Array]:
        """It is traced once however often it is used."""
        values = self.values
        return jax.jit(lambda x: tree.ravel(values(unpacked(x)))[0])

    def padded(self, padding: Padding) -> Self:
        """The same terms of a padded x."""
        return dataclasses.replace(self, values=OfPadded(self.values, padding))

    @property
    def zero(self) -> jax.Array:
        return jnp.zeros(tree.size(self.shapes), self.shapes[0].dtype)

    def unravel(self, v: jax.Array) -> Tree:
        """The entries of a vector in the structure of the functions' values."""
        parts = jax.lax.split(v.astype(self.shapes[0].dtype), [a.size for a in self.shapes])
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(like.shape) for part, like in pairs])

    @property
    def are_boxes(self) -> bool:
        return all(isinstance(prox, Box) for prox in jax.tree.leaves(self.proxes, _is_prox))

    def _each(self, action: Callable[..., Tree], *vectors: jax.Array) -> jax.Array:
        """Apply an action to each prox and its parts of some vectors."""
        parts = map(self.unravel, vectors)
        return tree.ravel(jax.tree.map(action, self.proxes, *parts, is_leaf=_is_prox))[0]

    def prox(self, v: jax.Array, steps: Any) -> jax.Array:
        """The prox of h, with steps by entry that `shared` has made."""
        steps = self.zero + steps
        return self._each(lambda prox, v, t: prox(v, tree.quick_norm(t, jnp.inf)), v, steps)

    def conjugate(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        """The prox of the conjugate of h, with steps by entry that `pooled` has made."""
        return self._each(lambda prox, v, t: prox._conjugate(v, t), v, steps)

    def pooled(self, numbers: jax.Array) -> jax.Array:
        """Numbers by entry, averaged over each group that a prox couples."""
        return self._each(lambda prox, part: prox._pooled(part), numbers)

    def project(self, v: jax.Array) -> jax.Array:
        """The nearest point at which h is finite."""
        return self._each(lambda prox, v: prox.project(v), v)

    def curved(self, x: Tree) -> list[int]:
        """The places, among the terms, of those whose function is not affine."""
        proxes: Any = jax.tree.structure(self.proxes, _is_prox)

        def is_affine(place: int) -> bool:
            def term(x: Tree) -> Tree:
                return proxes.flatten_up_to(self.values(unpacked(x)))[place]

            def pulled(x: Tree) -> Tree:
                c, pull = jax.vjp(term, x)
                return pull(jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), c))

            try:  # `vmap` refuses to return as one what depends on the batch
                jax.eval_shape(jax.vmap(pulled, out_axes=None), jax.tree.map(lambda a: a[None], x))
            except (ValueError, NotImplementedError):
                return False
            return True

        return [place for place in range(proxes.num_leaves) if not is_affine(place)]

    @property
    def are_convex(self) -> bool:
        return all(prox.is_convex for prox in jax.tree.leaves(self.proxes, _is_prox))

    def value(self, v: jax.Array) -> jax.Array:
        return jnp.sum(self._each(lambda prox, v: prox.value(v), v))

    def excess(self, v: jax.Array) -> jax.Array:
        """The way to v from the nearest point at which h is finite."""
        return v - self.project(v)

    def shared(self, sizes: jax.Array) -> jax.Array:
        """Sizes by entry, with one mean square for entries that a prox may couple."""

        def share(prox: Prox, part: Tree) -> Tree:
            mean = tree.norm(part) / max(tree.size(part), 1) ** 0.5
            return part if isinstance(prox, Box) else optax.tree.full_like(part, mean)

        return self._each(share, sizes)

    def margin(self, v: jax.Array) -> jax.Array:
        """The distance of each entry from its nearer limit, or its size if it has none."""

        def margin(prox: Prox, part: Tree) -> Tree:
            limits = prox.limits(part) if isinstance(prox, Box) else [tree.scale(0, part)] * 2
            return jax.tree.map(
                lambda a, *ends: jnp.minimum(*(abs(a - e) for e in ends)), part, *limits
            )

        return self._each(margin, v)

    def linearise(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """c(x), and the map from v to the gradient of vᵀc."""
        c, vjp = jax.vjp(self.c, x)
        return c, lambda v: optax.tree.conj(vjp(flow.like(v, c))[0])

    def around(self, centre: Tree) -> Self:
        """Affine terms as a function of the move from a centre, which keeps its own digits."""
        c, push = self.c(centre), self.pushing(centre)

        def values(move: Tree) -> Tree:
            return self.unravel(c + push(packed_like(move, centre)))

        return dataclasses.replace(self, values=values)

    def pushing(self, x: Tree) -> Callable[[Tree], jax.Array]:
        """The map from a move to J·move. It needs no forward mode of c."""
        c, pull = self.linearise(x)
        transposed = jax.linear_transpose(lambda v: optax.tree.conj(pull(v)), c)
        return lambda move: transposed(move)[0]

    def along(self, x: Tree, lengths: Tree) -> jax.Array:
        """|J|·|lengths|: what moves of the variables by these lengths do to each entry, at most."""
        if tree.size(self.shapes) > _ROWS:
            return magnitudes(self.pushing(x), tree.cast_like(lengths, x))
        return self._by_row(x, lambda row: tree.sums(lambda g, a: (abs(g * a),), row, lengths)[0])

    def lengths(self, x: Tree, units: Tree) -> jax.Array:
        """Of each entry's gradient, by variables in these units."""
        if tree.size(self.shapes) > _ROWS:
            return self.along(x, units)
        return self._by_row(x, lambda row: tree.norm(tree.entrywise(jnp.multiply, row, units)))

    def entries(self, x: Tree) -> jax.Array:
        """The sizes of the Jacobian's entries."""
        return self._by_row(x, lambda row: tree.ravel(jax.tree.map(abs, row))[0])

    def _by_row(self, x: Tree, size: Callable[[Tree], jax.Array]) -> jax.Array:
        """Sizes of each entry's gradient. What is not finite counts as zero."""
        c, pull = self.linearise(x)
        sizes = jax.lax.map(lambda v: size(pull(v)), flow.like(jnp.eye(c.size, dtype=c.dtype), c))
        return jnp.where(jnp.isfinite(sizes), sizes, 0.0)

    def where_exact(self, c: jax.Array, s: jax.Array, sizes: jax.Array) -> jax.Array:
        """A point near c at which about s is a subgradient of h. It is c itself if s is one there.

        In a box it is the limit that s points to. Elsewhere it is the prox of c + ts, with a step t
        so long that the multipliers could move c by its whole size.
        """
        longest = float(jnp.finfo(c.dtype).max) ** 0.5

        def limit(c: jax.Array, s: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.where(s > 0, upper, jnp.where(s < 0, lower, jnp.clip(c, lower, upper)))

        def exact(prox: Prox, c: Tree, s: Tree, sizes: Tree) -> Tree:
            if isinstance(prox, Box):
                return jax.tree.map(limit, c, s, *prox.limits(c))
            usual = geometric_mean(sizes)
            steps = jax.tree.map(
                lambda size, pull: jnp.minimum((size + usual) / pull, longest),
                prox._pooled(sizes),
                prox._pooled(jax.tree.map(abs, s)),
            )
            return prox._with_steps(tree.add(c, tree.entrywise(jnp.multiply, s, steps)), steps)

        return self._each(exact, c, s, sizes)

    def prices(self, s: jax.Array, sizes: jax.Array) -> jax.Array:
        """The size of each multiplier; in a penalty, of the slopes that it has around c.

        At a kink a multiplier may be anything up to the weight, and nearly zero by chance.
        """

        def price(prox: Prox, s: Tree, sizes: Tree) -> Tree:
            own = jax.tree.map(abs, s)
            if isinstance(prox, Box):
                return own
            largest = tree.quick_norm(s, jnp.inf)
            step = tree.ratio(largest, tree.quick_norm(sizes, jnp.inf), 1.0)
            steps = optax.tree.full_like(s, jnp.where(step > 0, step, 1.0))
            slopes = prox._conjugate(optax.tree.full_like(s, largest), steps)
            return jax.tree.map(lambda a, b: jnp.maximum(a, abs(b)), own, slopes)

        return self._each(price, s, sizes)

    def trimmed(
        self, y: jax.Array, reach: jax.Array, outlier: float
    ) -> tuple[jax.Array, jax.Array]:
        """The size of each entry within its penalty, and the mean of that penalty's; else zero.

        An entry counts up to `outlier` times the mean `reach`, or with none the geometric mean.
        """

        def trim(prox: Prox, y: Tree, reach: Tree) -> Tree:
            if isinstance(prox, Box):
                return optax.tree.zeros_like(y)
            sizes = prox._pooled(jax.tree.map(abs, y))
            moves = _mean(reach)
            usual = jnp.where(moves > 0, moves, geometric_mean(sizes))
            return jax.tree.map(lambda a: jnp.minimum(a, outlier * usual), sizes)

        def mean(prox: Prox, part: Tree) -> Tree:
            return optax.tree.full_like(part, 0 if isinstance(prox, Box) else _mean(part))

        sizes = self._each(trim, y, reach)
        return sizes, self._each(mean, sizes + reach)

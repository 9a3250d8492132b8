"""The objective as methods see it: a map from a point to its value and gradient."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxopt_fo.backend.traces import has_lost_rules, read, read_differentiable, unread
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.packing import packed_like, unpacked
from jaxopt_fo.objective.differences import mended
from jaxopt_fo.objective.mean_loss import MeanLoss
from jaxopt_fo.objective.squares import FEW_COLUMNS, SumOfSquares

_NOT_IN_JAX = (
    "`fun` is traced, so write it in jax.numpy. Or let it return its gradient too, and pass "
    "`jac=True` to fo.minimize."
)


class Point(NamedTuple):
    """One evaluation. The gradient is conjugated, so that its negative points downhill."""

    x: Tree
    value: jax.Array
    grad: Tree
    aux: Tree = None

    def blank_at(self, x: Tree) -> "Point":
        """A point at x with zeros for all else, in the shapes of this value and aux."""
        value, grad, aux = optax.tree.zeros_like((self.value, x, self.aux))
        return Point(x, value, grad, aux)


Function: TypeAlias = Callable[..., ArrayLike | tuple[object, object]]  # a user's objective
Residuals: TypeAlias = Callable[[Tree], jax.Array]


class Evaluate(Protocol):
    """What an objective can give."""

    def __call__(self, x: Tree) -> Point: ...

    def outputs(self, x: Tree) -> tuple[jax.Array, Tree]:
        """The value and aux alone, whose derivative needs no Hessian."""

    def value(self, x: Tree) -> jax.Array:
        """The value alone, for others to differentiate."""

    def gradient(self, x: Tree) -> Tree:
        """The gradient by autodiff alone, for others to differentiate."""

    @property
    def residuals(self) -> Residuals | None:
        """Those of a sum of squares, weighted for its loss, where a method needs them."""


@node
class ValueFunction:
    """optax's `value_fn` as a driver makes it, with any residuals for a method of ours."""

    value: Callable[[Tree], jax.Array] = static()
    residuals: Residuals | None = static()

    def __call__(self, x: Tree) -> jax.Array:
        return self.value(x)


class Oracle(NamedTuple):
    """What is known of the objective at the current parameters."""

    evaluate: Evaluate | None  # None where a solver runs the rule without it
    here: Point
    idle: bool | jax.Array = False  # this lane of a batch has stalled: a search need not begin


def _call(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Any:
    """`fun(x, *args)`, with a remedy of ours where JAX would advise `static_argnums`."""
    try:
        return fun(x, *args)
    except (TypeError, IndexError) as error:
        if isinstance(error, jax.errors.TracerArrayConversionError):
            error.add_note(_NOT_IN_JAX)
        counts = (
            a for a in jax.tree.leaves(args) if isinstance(a, jax.core.Tracer) and not a.shape
        )
        if not re.search("[Tt]race[dr]", str(error)) or all(
            not jnp.issubdtype(a.dtype, jnp.integer) for a in counts
        ):
            raise
        raise TypeError(
            "`fun` needs a plain value where it has a traced one. Numbers in `args` are traced, so "
            "an int there cannot be a shape, a slice or a range. Bind it to the function instead: "
            "functools.partial(fun, n=3)."
        ) from error


def _checked(has_aux: bool, x: Tree, fun: Callable[..., Any], args: Any) -> tuple[jax.Array, Tree]:
    output = _call(fun, x, args)
    if has_aux and not checks.is_pair(output):
        raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if value is None or isinstance(value, (tuple, list, dict)):
        raise TypeError(
            f"`fun` must return a real scalar, not {type(value).__name__}. "
            "If it returns (value, aux), pass `has_aux=True`."
        )
    value = jnp.asarray(value)
    value = value.reshape(()) if value.size == 1 else value
    if value.shape != () or jnp.iscomplexobj(value):
        raise TypeError(
            f"`fun` must return a real scalar, not {value.dtype} of shape {value.shape}. "
            "Reduce it to one real number, for instance with jnp.sum(jnp.abs(r) ** 2)."
        )
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else tree.scalar_dtype(x)
    dtype = jax.dtypes.canonicalize_dtype(dtype)  # the objective may turn x64 on for itself alone
    return value.astype(dtype), tree.cast_like(aux, aux)


def _with_gradient(function: Callable[..., Any], x: Tree, *given: Any) -> tuple[Any, Tree, Tree]:
    """By reverse mode; or by forward mode, which alone passes through a while loop."""
    try:
        (value, aux), grad = jax.value_and_grad(lambda x: function(x, *given), has_aux=True)(x)
        return value, optax.tree.conj(grad), aux
    except ValueError:  # one that is the function's own is raised again below
        if tree.size(x) > FEW_COLUMNS:
            raise
    point, unravel = tree.ravel(x)

    def twice(v: jax.Array) -> tuple[jax.Array, Any]:
        outputs = function(unravel(v), *given)
        return outputs[0], outputs

    slopes, (value, aux) = jax.jacfwd(twice, has_aux=True)(point)
    return value, unravel(tree.scalar(slopes, x)), aux


def value_and_gradient(function: Callable[[Tree], jax.Array], x: Tree) -> tuple[Any, Tree, None]:
    """As the function of an `Objective` that is `differentiated` gives them."""
    value, grad, _ = _with_gradient(lambda x: (function(x), None), x)
    return value, grad, None


@jax.custom_jvp
def _with_slope(value: jax.Array, grad: Tree, x: Tree) -> jax.Array:
    return value


@_with_slope.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, grad, _ = primals
    return value, tree.dot(grad, tangents[2]).astype(value.dtype)


@node
class Objective:
    """The user's objective. It is traced once however often it is used."""

    function: Callable[[Tree], Any]  # gives the value and aux, and perhaps the gradient in between
    residuals: Residuals | None = None
    differentiated: bool = static(default=False)
    is_fit: bool = static(default=False)  # a sum of squares, all of whose parameters should matter
    takes_differences: bool = static(default=False)  # of the residuals, where autodiff gives NaN

    @functools.cached_property
    def _jitted(self) -> Callable[[Tree], Any]:
        function, differentiated = self.function, self.differentiated
        residuals = self.residuals if self.takes_differences else None

        def evaluate(x: Tree) -> tuple[jax.Array, Tree, Tree]:
            value, grad, aux = function(x) if differentiated else _with_gradient(function, x)
            return value, grad if residuals is None else mended(grad, residuals, x, value), aux

        return jax.jit(evaluate)

    def __call__(self, x: Tree) -> Point:
        value, grad, aux = self._jitted(unpacked(x))
        return Point(x, value, tree.cast_like(packed_like(grad, x), x), aux)

    def gradient(self, x: Tree) -> Tree:
        exact = (
            dataclasses.replace(self, takes_differences=False) if self.takes_differences else self
        )
        return exact(x).grad

    def value(self, x: Tree) -> jax.Array:
        """Its derivative is the gradient that has been read, if one has."""
        if not self.differentiated:
            return self.function(x)[0]
        value, grad, _ = self.function(jax.lax.stop_gradient(x))
        return _with_slope(value, grad, x)

    def outputs(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, *_, aux = self.function(x)
        return value, aux


def evaluator(fun: Callable[..., Any], args: tuple[Any, ...], has_aux: bool = False) -> Objective:
    """`fun(x, *args)` as a map to points, for any x."""
    residuals = unread(_weighted, (fun, args)) if isinstance(fun, SumOfSquares) else None
    return Objective(unread(functools.partial(_checked, has_aux), (fun, args)), residuals)


def _weighted(x: Tree, fun: SumOfSquares, args: tuple[Any, ...]) -> jax.Array:
    return fun.weighted(x, *args)


def read_residuals(fun: Any, args: tuple[Any, ...], x: Tree) -> Any:
    """The weighted residuals of a sum of squares as they are now, and else None."""
    return (
        read_differentiable(_weighted, x, given=(fun, args))
        if isinstance(fun, SumOfSquares)
        else None
    )


def wrapped(fun: Any, wrap: Callable[..., Any], *data: Any) -> Any:
    """`wrap(fun, *data, x, *args)` as an objective. One that knows more wraps its parts."""
    if isinstance(fun, SumOfSquares):
        return dataclasses.replace(fun, residuals=Partial(wrap, fun.residuals, *data))
    if isinstance(fun, MeanLoss):
        regularizer = fun.regularizer and Partial(wrap, fun.regularizer, *data)
        return dataclasses.replace(
            fun, loss=Partial(wrap, fun.loss, *data), regularizer=regularizer
        )
    return Partial(wrap, fun, *data)


def for_numbers(fun: Any, model: Tree, name: str) -> tuple[Any, Tree]:
    """The objective as a function of the numbers in a model, and those numbers."""
    x, whole = checks.numbers_of(model)
    if len(jax.tree.leaves(x)) < len(jax.tree.leaves(model)):
        fun = wrapped(fun, lambda fun, x, *args, **named: fun(whole(x), *args, **named))
    return fun, checks.start(name, x)


def read_objective(
    fun: Any, args: tuple[Any, ...], has_aux: bool, x: Tree, *more: Any
) -> Objective:
    """`fun(x, *more, *args)` as it is now, for x and more like these.

    Tracing a derivative takes several times as long, so it is done only for custom rules.
    """

    if isinstance(fun, MeanLoss) and not has_aux:
        return Objective(fun.read(value_and_gradient, x, args), differentiated=True)

    def checked(x: Tree, *rest: Any) -> tuple[jax.Array, Tree]:
        *more, fun, args = rest
        return _checked(has_aux, x, fun, (*more, *args))

    if not has_lost_rules(function := read(checked, x, *more, given=(fun, args))):
        return Objective(function)
    function = read(functools.partial(_with_gradient, checked), x, *more, given=(fun, args))
    return Objective(function, differentiated=True)


def noise(point: Point) -> jax.Array:
    """The change of value below which slopes are more to be trusted than values."""
    return tree.scalar(tree.eps(point.value) ** 0.5 * jnp.abs(point.value), point.x)


def noise_in_step(start: Point, end: Point, promise: jax.Array, shortest: float = 0) -> jax.Array:
    """The `noise` of a step whose slope promises this fall, whatever constant has been taken off.

    A value near zero may be what is left of large terms. The step shows a curvature, and with that
    they are about (Σ|xᵢgᵢ|)²/promise. A step of fewer than `shortest` units in the last place
    shows none.
    """

    def pulls(x: jax.Array, g: jax.Array, moved: jax.Array) -> tuple[jax.Array]:
        return (jnp.where((x == 0) | (x == moved), 0.0, abs(x) * abs(g)),)

    (pull,) = tree.sums(pulls, start.x, start.grad, end.x)
    terms = pull * tree.ratio(pull, abs(promise))
    counts = (terms < jnp.inf) & (abs(promise) >= shortest * tree.eps(start.x) * pull)
    return noise(start) + jnp.where(counts, tree.eps(start.value) * terms, 0.0)


def rise(start: Point, end: Point) -> jax.Array:
    """The change of value from one point to another."""
    return tree.scalar(tree.widen(end.value) - tree.widen(start.value), start.x)

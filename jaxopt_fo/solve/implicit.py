"""Derivatives of a solution, by the implicit function theorem.

A solution z is a fixed point of z ↦ prox(z − T·G(z), T), for any positive steps T. Without general
constraints z is x and G the gradient. With them z is (x, λ), G is (∇ₓL, −c), and the prox of λ is
that of the support function of the constraints' bounds.

Let P be the derivative of the prox and H that of G, both in variables scaled by √T. A change of the
problem that moves the fixed-point map by b moves z by the d with (I − P + PH)d = b. Putting
d = b + Pw gives (P − P² + PHP)w = P(b − Hb), which is symmetric once the rows of λ are negated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxopt_fo.backend.closures import hoist, without_derivative
from jaxopt_fo.backend.forward import forward_only_tangent
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.linalg.checked_solve import balance, refined
from jaxopt_fo.linalg.minres import Operator, minres

_UNBALANCED = 300  # products that may be spent in the user's own units, however unfit they are
_MENDING = 0.05  # the share of its residual that a correction may leave in the null space
_ASIDE = 1e-2  # the share of its size by which z moves along that space, to see if it is flat
_NO_HESSIAN = (
    "The derivative of a solution's `x` needs second derivatives of the objective, and JAX cannot "
    "differentiate its gradient. That of its `value` needs none."
)


class Conditions(NamedTuple):
    """What characterises a solution z = (x, λ). Each function may close over traced values."""

    field: Callable[[Tree], Tree]  # G
    outputs: Callable[[Tree], Tree]  # the value and aux that go with z
    prox: Callable[[Tree, jax.Array], Tree] | None = None  # with step t for x, and 1/t for λ
    precondition: Callable[[Tree], Tree] | None = None
    # With a prox: the value, as a function of z, z − T·G(z) and t, whose derivative at fixed
    # arguments is the whole derivative.
    envelope: Callable[[Tree, Tree, jax.Array], jax.Array] | None = None


def differentiable(conditions: Conditions, z: Tree, outputs: Tree, solved: jax.Array) -> Tree:
    """z and its outputs, unchanged, with the derivatives that the conditions imply.

    They are NaN unless the problem was solved and the linear system has a solution.
    """
    one = flow.like(tree.scalar(1, z), z)
    examples = ((z,), (z,), (z, one), (z,), (z, z, one))
    pairs = [
        (None, []) if function is None else hoist(function, *example)
        for function, example in zip(conditions, examples, strict=True)
    ]
    functions = tuple(function for function, _ in pairs)

    structure: Any
    values, structure = jax.tree.flatten([values for _, values in pairs])

    @jax.custom_jvp
    def attach(values: list[Any], z: Tree, outputs: Tree, solved: jax.Array) -> Tree:
        return z, outputs

    @functools.partial(attach.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        z, outputs = attach(*primals)  # so that this rule has a derivative too
        # The other values stay constants: a custom rule may have no derivative in them.
        change = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        moving = {i: primals[0][i] for i in change}

        def bind(moving: dict[int, Any]) -> Conditions:
            values: Any = structure.unflatten(moving.get(*pair) for pair in enumerate(primals[0]))
            bound = (f and functools.partial(f, v) for f, v in zip(functions, values, strict=True))
            return Conditions(*bound)  # type: ignore[arg-type]

        dvalue = _value_tangent(bind, moving, change, z)
        if _has_derivative(lambda m, z: bind(m).field(z), moving, z):
            dz = _tangent(bind, moving, change, z)
        else:
            unknown = jax.tree.map(lambda a: jnp.nan * a * dvalue.astype(a.dtype), z)
            dz = forward_only_tangent(unknown, _NO_HESSIAN)
        daux = jax.jvp(lambda m, z: bind(m).outputs(z)[1], (moving, z), (change, dz))[1]

        def trusted(leaf: Any) -> Any:
            if leaf.dtype == jax.dtypes.float0:
                return leaf
            return leaf * jnp.where(primals[3], 1.0, jnp.nan).astype(leaf.dtype)

        return (z, outputs), jax.tree.map(trusted, (dz, (dvalue, daux)))

    return attach(values, z, outputs, solved)


def _has_derivative(function: Callable[..., Tree], *args: Any) -> bool:
    """Whether JAX can differentiate a function. One that calls back to the host, it cannot."""
    try:
        jax.eval_shape(lambda: jax.linearize(function, *args)[0])
    except (ValueError, NotImplementedError):
        return False
    return True


def _value_tangent(bind: Callable[[Any], Conditions], values: Any, change: Any, z: Tree) -> Tree:
    """How the value moves. At a stationary point it does not feel dz, so it needs no Hessian."""
    if bind(values).envelope is None:
        return jax.jvp(lambda v: bind(v).outputs(z)[0], (values,), (change,))[1]
    field = bind(values).field(z)
    # Any step would do, but for rounding. This one keeps both x and the gradient in sight.
    pull = tree.norm(field[0]) + (0 if z[1] is None else tree.norm(z[1]))
    t = jax.lax.stop_gradient(tree.ratio(jnp.maximum(tree.norm(z[0]), 1), pull))
    t = jnp.where(t > 0, jnp.minimum(t, 1), 1.0)
    moved = tree.add_scaled(z[0], -t, field[0]), tree.add_scaled(z[1], -1 / t, field[1])
    return jax.jvp(lambda v: bind(v).envelope(z, moved, t), (values,), (change,))[1]  # type: ignore[misc]


def _tangent(bind: Callable[[Any], Conditions], values: Any, change: Any, z: Tree) -> Tree:
    """How z moves when the values that the conditions close over change."""
    point, unravel = tree.ravel(z)
    primal = np.arange(point.size) < tree.ravel(z[0])[0].size

    def flat(function: Callable[..., Tree]) -> Callable[..., jax.Array]:
        return lambda v, *rest: tree.ravel(function(unravel(v), *rest))[0]

    conditions = bind(values)
    sign = jnp.where(primal, 1.0, -1.0).astype(point.dtype)
    field, bend = _linearised(flat(conditions.field), point, sign)
    # With t near 1/L, the scaled system does not depend on the scale of f.
    probe = jnp.where(primal, jnp.cos(jnp.arange(point.size, dtype=point.dtype) ** 2), 0.0)
    curvature = tree.norm(jnp.where(primal, bend(flow.like(probe, point)), 0.0))
    t = jax.lax.stop_gradient(tree.ratio(tree.norm(probe), curvature, 1.0))
    steps = jnp.where(primal, t, 1 / t)
    unit = jnp.sqrt(steps)

    def resolve(values: Any, v: jax.Array) -> jax.Array:
        prox = bind(values).prox
        return v if prox is None else flat(prox)(v, t)

    def image(values: Any) -> jax.Array:
        return resolve(values, point - steps * flat(bind(values).field)(point))

    _, slide = jax.linearize(functools.partial(resolve, values), point - steps * field)

    def hessian(v: jax.Array) -> jax.Array:
        return unit * bend(unit * v)

    def system(d: jax.Array) -> jax.Array:
        if conditions.prox is None:
            return hessian(d)
        return d - slide(d) + slide(hessian(d))

    def symmetric(w: jax.Array) -> jax.Array:
        return sign * system(slide(w))

    units = without_derivative(lambda: balance(symmetric, point))

    def reduced(b: jax.Array, is_first: jax.Array) -> jax.Array:
        """A w with (P − P² + PHP)w = Pb.

        Of many solutions MINRES finds the least, in the norm of its preconditioner. So the first
        solve has none, and the balanced ones that follow only mend what it has left.
        """
        given, most = conditions.precondition, 20 * point.size + 1000
        weights = jnp.where(is_first, 1.0, units)
        return minres(
            symmetric,
            sign * slide(b),
            (lambda v: weights * v * weights) if given is None else flat(given),
            tree.eps(z) ** 0.8,
            jnp.where(is_first, _UNBALANCED, most) if given is None else most,
            rough=jnp.where(is_first, tree.eps(z) ** 0.6, _MENDING),
        )

    def forward(b: jax.Array, is_first: jax.Array) -> jax.Array:
        if conditions.prox is None:
            return reduced(b, is_first)
        return b + slide(reduced(b - hessian(b), is_first))

    def backward(b: jax.Array, is_first: jax.Array) -> jax.Array:
        # Hᵀ is H with the rows and the columns of λ negated, and P commutes with that negation.
        u = slide(reduced(sign * b, is_first))
        return u if conditions.prox is None else b + sign * (u - hessian(u))

    def is_degenerate() -> jax.Array:
        """Whether the minimiser is isolated by higher derivatives alone, as that of x⁴ is.

        They then decide how it moves. Along a valley of minimisers G changes only across it.
        """
        guess = slide(flow.like(probe + jnp.where(primal, 0.5, 0.0), point))
        null = guess - slide(reduced(system(guess), jnp.array(True)))
        length = _ASIDE * jnp.maximum(tree.norm(jnp.where(primal, point, 0.0)), 1)
        null *= tree.ratio(length, tree.norm(unit * null))
        change = slide(unit * (flat(conditions.field)(point + unit * null) - field))
        rise = tree.dot(null, sign * change)
        is_singular = abs(tree.dot(null, sign * hessian(null))) < _ASIDE**2 * rise
        is_clear = rise > tree.eps(z) ** 0.5 * tree.norm(null) * tree.norm(unit * field)
        return is_singular & is_clear & (rise > tree.norm(null) * tree.norm(change) / 2)

    def pushed(system: Operator, b: jax.Array) -> jax.Array:
        """There a b of zero says nothing. Reverse mode notices, since it then has no solution."""
        return jnp.where(is_degenerate(), jnp.nan, refined(forward, units, tree.eps(z), system, b))

    b = jax.jvp(image, (values,), (change,))[1] / unit
    pulled = functools.partial(refined, backward, units, tree.eps(z))
    return unravel(unit * jax.lax.custom_linear_solve(system, b, pushed, pulled))


def _linearised(field: Operator, point: jax.Array, sign: jax.Array) -> tuple[jax.Array, Operator]:
    """G and its derivative H. An objective with no forward mode gives H from Hᵀ, by symmetry."""
    try:
        value, bend = jax.linearize(field, point)
        jax.eval_shape(jax.vmap(bend), point[None])  # the first use that JAX refuses
        return value, bend
    except (TypeError, NotImplementedError):
        value, pull = jax.vjp(field, point)
        # JAX cannot transpose that product either. A linear solve takes its transpose as given.
        # The factor is 1 with the derivative NaN, since this gives H no derivative of its own.
        factor = 1 + jnp.sqrt(jnp.sum((point - jax.lax.stop_gradient(point)) ** 2))
        products = (lambda _, v: sign * pull(sign * v)[0]), (lambda _, v: pull(v)[0])
        return value, lambda v: jax.lax.custom_linear_solve(lambda u: factor * u, v, *products)

"""An objective that is a sum of squares, and knows its residuals."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.objective.marks import marked

FEW_COLUMNS = 64  # of a Jacobian, up to which a forward pass for each one pays
_CANCELLING = 16  # times eps, that may be left of the curvature of an outlier, which is zero
_PASSES = 32  # rows of a Jacobian that reverse mode finds at once, which bounds its memory


def _huber(z: jax.Array) -> jax.Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1)


# ρ(z) and ρ′(z).
_LOSSES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "linear": (lambda z: z, jnp.ones_like),
    "huber": (_huber, lambda z: jnp.maximum(z, 1) ** -0.5),
    "soft_l1": (lambda z: 2 * z / (jnp.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5),
    "cauchy": (jnp.log1p, lambda z: 1 / (1 + z)),
    "arctan": (jnp.arctan, lambda z: 1 / (1 + z**2)),
}


@node
class SumOfSquares:
    residuals: Callable[..., Tree]
    scale: Scalar
    loss: str = static()

    def __call__(self, x: Tree, *args: Any, **keywords: Any) -> jax.Array:
        r = self._evaluate(x, *args, **keywords)
        if self.loss == "linear":
            return marked(tree.dot(r, r), "sum_of_squares")
        scale, rho = tree.scalar(self.scale, r), _LOSSES[self.loss][0]
        value = scale**2 * tree.sums(lambda r: (rho(self._square(r)),), r)[0]
        return marked(value, "sum_of_squares")

    def gathered(self, x: Tree, *args: Any, **keywords: Any) -> Tree:
        """The residuals, which no mesh splits."""
        return jax.tree.map(tree.gathered, self._evaluate(x, *args, **keywords))

    def weighted(self, x: Tree, *args: Any, **keywords: Any) -> jax.Array:
        """The residuals as one real vector, each times √ρ′, which counts as a constant."""
        r, slope = self.gathered(x, *args, **keywords), _LOSSES[self.loss][1]
        if self.loss != "linear":
            weight = jax.tree.map(lambda a: slope(self._square(a)) ** 0.5, jax.lax.stop_gradient(r))
            r = tree.entrywise(jnp.multiply, r, jax.lax.stop_gradient(weight))
        return tree.ravel(r)[0]

    def robust_terms(self, r: Tree, columns: Tree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Σψ′JJᵀ and Σψ²JJᵀ, for ψ(u) = ρ′(|u|²)·u and u = r/scale; and the rounding of the first.

        The columns of J are like r, along a first axis.
        """

        def terms(r: jax.Array, columns: jax.Array) -> tuple[jax.Array, ...]:
            r, columns = tree.widen(r).ravel(), tree.widen(columns).reshape(len(columns), r.size)
            z = self._square(r)
            slope, bend = jax.jvp(_LOSSES[self.loss][1], (z,), (jnp.ones_like(z),))
            pulls = tree.product(r[None] / jnp.asarray(self.scale, r.dtype), columns)
            weighted = tree.matmul(columns.conj() * slope.astype(r.dtype)[None], columns.T).real
            curvature = weighted + 2 * tree.matmul(pulls * bend[None], pulls.T)
            scatter = tree.matmul(pulls * slope[None] ** 2, pulls.T)
            return curvature, scatter, _CANCELLING * tree.eps(r) * jnp.max(weighted)

        parts = map(terms, jax.tree.leaves(r), jax.tree.leaves(columns))
        curvature, scatter, rounding = (tree.total(term, r) for term in zip(*parts, strict=True))
        return curvature, scatter, rounding

    def _square(self, r: jax.Array) -> jax.Array:
        r = r / jnp.asarray(self.scale, r.dtype)
        return tree.product(r, r)

    def _evaluate(self, x: Tree, *args: Any, **keywords: Any) -> Tree:
        r = self.residuals(x, *args, **keywords)
        if not jax.tree.leaves(r):
            raise TypeError(f"`residuals` must return an array or a pytree of arrays, not {r!r}.")
        if not tree.size(r):
            raise ValueError("`residuals` returns no residuals at all. Are the data empty?")
        if getattr(r, "ndim", 1) == 0:
            warnings.warn(
                "`residuals` returns one number, which will be squared. If that is already a sum, "
                "return its terms unsquared; if not, return it in an array of shape (1,).",
                stacklevel=3,
            )
        return checks.parameters("residuals(x)", r)


@with_hints
def sum_of_squares(
    residuals: Callable[..., Tree], *, loss: str = "linear", scale: Scalar = 1.0
) -> Callable[..., jax.Array]:
    """The objective `fun(x, *args)` = Σ scale²·ρ(|r|²/scale²), for r = `residuals(x, *args)`.

    It is an ordinary objective, for every method and driver, which also knows its residuals. So
    `minimize` can choose `levenberg_marquardt` for it, and `covariance` can use their Jacobian.
    Its value is twice the `cost` of SciPy's `least_squares`.

    Args:
        residuals: Returns an array or a pytree, real or complex.
        loss: ρ(z). "linear" is z; "huber" z up to 1, and then 2√z − 1; "soft_l1" 2(√(1 + z) − 1);
            "cauchy" ln(1 + z); and "arctan" arctan z.
        scale: The size of a residual from which on it counts as an outlier.

    >>> t, y = jnp.arange(3.0), jnp.array([8.0, 4.0, 2.0])
    >>> decay = fo.sum_of_squares(lambda p: p[0] * p[1] ** t - y)
    >>> fo.minimize(decay, [1.0, 1.0]).x.round(3).tolist()
    [8.0, 0.5]
    """
    checks.function("residuals", residuals)
    loss = checks.choice("loss", loss, _LOSSES)
    return SumOfSquares(residuals, checks.positive("scale", scale), loss)


def has_forward_mode(function: Callable[[Any], Any], x: Tree) -> bool:
    """Whether JAX can push a batch of tangents through a function. A `custom_vjp` stops it."""
    try:
        pushes = jax.vmap(lambda dx, x: jax.jvp(function, (x,), (dx,))[1], (0, None))
        jax.eval_shape(lambda x: pushes(jax.tree.map(lambda a: a[None], x), x), x)
    except (TypeError, NotImplementedError):
        return False
    return True


def jacobian(function: Callable[[Tree], jax.Array], x: Tree) -> jax.Array:
    """Jᵀ of a function to vectors, with a row for each entry of `tree.ravel(x)`."""
    point, unravel = tree.ravel(x)

    def flat(v: jax.Array) -> jax.Array:
        return tree.scalar(function(unpacked(unravel(v))), v)

    if has_forward_mode(flat, point):
        eye = flow.like(jnp.eye(point.size, dtype=point.dtype), point)
        return jax.vmap(lambda dv: jax.jvp(flat, (point,), (dv,))[1])(eye)
    r, pull = jax.vjp(flat, point)
    rows = flow.like(jnp.arange(r.size, dtype=jnp.int32), r)
    return jax.lax.map(lambda i: pull((rows == i).astype(r.dtype))[0], rows, batch_size=_PASSES).T

"""Estimates for your own function, near one point. They can refute a class, but prove nothing."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.store import compiled
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Function, evaluator

_STEPS = 300  # of Lanczos's method


def _on_vectors(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Callable[..., Any]:
    """The value and the gradient, as a function of the parameters as one real vector."""
    evaluate, unravel = evaluator(fun, args), tree.ravel(x)[1]

    def value_and_gradient(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = evaluate(unravel(v))
        return tree.scalar(point.value, v), tree.ravel(point.grad)[0]

    return value_and_gradient


def _hessian_product(v: jax.Array, fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Any:
    return jax.jvp(_on_vectors(fun, x, args), (tree.ravel(x)[0],), (v,))[1][1]


def _point(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> tuple[Tree, jax.Array]:
    checks.objective(fun, args)
    x = checks.parameters("x", checks.as_array(x))
    return x, tree.ravel(x)[0]


def _lanczos(
    fun: Callable[..., Any], x: Tree, args: tuple[Any, ...], start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The eigenvalues and vectors of the Hessian's tridiagonal form, and its last link."""
    flat = tree.ravel(x)[0]
    product = compiled(_hessian_product, flat, given=(fun, x, args))
    v, previous, diagonal, links = start / np.linalg.norm(start), 0 * start, [], [0.0]
    for _ in range(steps):
        w = np.asarray(product(v.astype(flat.dtype)), float)
        if not np.all(np.isfinite(w)):
            raise ValueError("The Hessian of `fun` is not finite at `x`.")
        diagonal.append(v @ w)
        w = w - diagonal[-1] * v - links[-1] * previous
        links.append(float(np.linalg.norm(w)))
        if links[-1] <= 8 * tree.eps(x) * np.max(np.abs(diagonal)):
            break
        previous, v = v, w / links[-1]
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(links[1:-1], -1))
    return values, vectors, links[-1]


def _is_stationary(fun: Callable[..., Any], x: Tree, args: Any, g: np.ndarray, L: float) -> bool:
    """Whether the Newton step is short, leaving out what the rounding of x puts into g."""
    eps, size, slope = tree.eps(x), float(tree.norm(x)), float(np.linalg.norm(g))
    if not 0 < slope < math.inf:
        return slope == 0
    values, vectors, _ = _lanczos(fun, x, args, g, _STEPS)
    allowed = eps**0.5 * max(1.0, size) * abs(values) + 4 * eps * L * size
    return bool(np.all(slope * abs(vectors[0]) <= allowed + eps * slope))


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The ends of the Hessian's spectrum at one point, estimated from the inside.

    Attributes:
        L: The largest magnitude of an eigenvalue.
        mu: The least eigenvalue.
        condition_number: L/mu, and infinity unless mu > 0.
        error: Some eigenvalue lies within this of `mu`. If it is not small, take more steps.
    """

    L: float
    mu: float
    condition_number: float
    error: float


def curvature(
    fun: Function,
    x: Tree,
    *,
    args: tuple[object, ...] = (),
    steps: int = _STEPS,
    seed: int = 0,
) -> Curvature:
    """Estimate L and mu at x, by Lanczos steps on Hessian-vector products.

    These are local values: the constants of the whole function can only be worse. L settles in a
    few steps, and mu takes some multiple of √κ.

    >>> f = lambda x: x[0] ** 2 + 50 * x[1] ** 2
    >>> round(fo.theory.curvature(f, [1.0, 1.0]).condition_number)
    50
    """
    x, flat = _point(fun, x, args)
    start = np.random.default_rng(seed).standard_normal(flat.size)
    values, vectors, link = _lanczos(fun, x, args, start, checks.count("steps", steps, least=1))
    L, mu = float(np.abs(values).max()), float(values[0])
    # Without reorthogonalisation, an eigenvalue that has converged repeats.
    copies = values - mu <= 64 * tree.eps(x) * L
    error = link * float(np.abs(vectors[-1, copies]).min()) * int(copies.sum() == 1)
    return Curvature(L, mu, L / mu if mu > 0 else math.inf, error)


def classify(
    fun: Function, x: Tree, *, args: tuple[object, ...] = (), tol: float | None = None
) -> str:
    """Whether x looks like a "minimum" or a "saddle", from its gradient and `curvature`.

    A maximum counts as a saddle. The answer is "not stationary" if the gradient norm exceeds `tol`,
    or by default if the Newton step is longer than √eps·max(1, ‖x‖). It is "undecided" if the least
    eigenvalue cannot be told from zero.

    >>> fo.theory.classify(lambda x: x[0] ** 2 - x[1] ** 2, [0.0, 0.0])
    'saddle'
    """
    x, flat = _point(fun, x, args)
    local, eps = curvature(fun, x, args=args), tree.eps(x)
    g = np.asarray(_on_vectors(fun, x, args)(flat)[1], float)
    if tol is None:
        is_stationary = _is_stationary(fun, x, args, g, local.L)
    else:
        is_stationary = np.linalg.norm(g) <= checks.non_negative("tol", tol)
    if not is_stationary:
        return "not stationary"
    rounding = 64 * eps * local.L
    if local.mu < -rounding:
        return "saddle"
    return "minimum" if local.mu > rounding + local.error else "undecided"


@dataclasses.dataclass(frozen=True)
class ClassCheck:
    """For each class, the share of the sampled pairs that break its inequality.

    With d = y − x and e = g(y) − g(x):

    Attributes:
        smooth: |f(y) − f(x) − gᵀd| ≤ L‖d‖²/2.
        convex: eᵀd ≥ ‖e‖²/L.
        strongly_convex: eᵀd ≥ (mu·L‖d‖² + ‖e‖²)/(mu + L).
    """

    smooth: float
    convex: float
    strongly_convex: float


def check_class(
    fun: Function,
    x: Tree,
    *,
    L: float,
    mu: float = 0.0,
    args: tuple[object, ...] = (),
    radius: float = 1.0,
    samples: int = 200,
    seed: int = 0,
) -> ClassCheck:
    """Try the inequalities of the classes on pairs of points within about `radius` of x.

    Random directions meet only the average curvature. So of every four pairs, one is random, and
    the others are turned towards the most and the least curved directions.

    >>> fo.theory.check_class(jnp.sin, 0.0, L=1.0).smooth
    0.0
    """
    (x, flat), (L, mu) = _point(fun, x, args), checks.constants(L, mu, "L", "mu")
    radius, eps, oracle = checks.positive("radius", radius), tree.eps(x), _on_vectors(fun, x, args)

    def broken(index: jax.Array) -> jax.Array:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
        offset, d = (jax.random.normal(key, flat.shape, flat.dtype) for key in keys)
        start = flat + radius * offset / flat.size**0.5
        value, g = oracle(start)

        def turn(_: Any, d: jax.Array) -> jax.Array:  # a power iteration on the secants
            w = oracle(start + d)[1] - g - jnp.where(index % 2, L, 0.0) * d
            return jnp.where(tree.norm(w) > 0, radius * w / tree.norm(w), d)

        d = jax.lax.fori_loop(0, index % 4 * 10, turn, radius * d / tree.norm(d))
        other, e = oracle(start + d)
        e, square = e - g, tree.dot(d, d)
        rounding = jnp.abs(value) + jnp.abs(other) + radius * (tree.norm(g) + L * tree.norm(start))
        slack = 64 * eps * (rounding + L * square)
        margins = (
            L * square / 2 - jnp.abs(other - value - tree.dot(g, d)),
            tree.dot(e, d) - tree.dot(e, e) / L,
            tree.dot(e, d) - (mu * L * square + tree.dot(e, e)) / (mu + L),
        )
        return ~(jnp.stack(margins) >= -slack)

    flags = jax.lax.map(broken, jnp.arange(checks.count("samples", samples, least=1)))
    return ClassCheck(*np.asarray(flags).mean(axis=0).tolist())

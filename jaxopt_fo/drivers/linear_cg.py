"""Linear conjugate gradients."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.cache import compiled
from jaxopt_fo.backend.closures import without_derivative
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result, Status, first_status
from jaxopt_fo.engine.stopping import precision
from jaxopt_fo.implicit.derivatives import Conditions, differentiable


def linear_cg(
    A: Any,
    b: Tree,
    x0: Tree = None,
    *,
    preconditioner: Any = None,
    tol: Any = None,
    max_steps: Any = None,
) -> Result:
    """Solve Ax = b for a symmetric or Hermitian positive definite A, by conjugate gradients.

    The result's `value` is ½xᵀAx − bᵀx, its `residual` ‖Ax − b‖, computed afresh, and `evaluations`
    counts products with A. The status is `STALLED` where A proves not to be positive definite, or
    rounding keeps the residual above a given `tol`.

    Args:
        A: A matrix, dense or a `BCOO`, or a function that applies one to a pytree like `b`.
        b: The right-hand side.
        x0: The start. By default zero.
        preconditioner: An approximate inverse of A, as a matrix or a function.
        tol: An absolute bound on the residual. By default 1e-8·‖b‖ (6e-6·‖b‖ in float32), or the
            floor that rounding sets where that is higher.
        max_steps: By default ten times the number of unknowns.

    >>> fo.linear_cg([[2, 0], [0, 4]], [1, 1]).x.round(4).tolist()
    [0.5, 0.25]
    """
    limit = None if max_steps is None else checks.count("max_steps", max_steps)
    operands = map(checks.as_array, (A, b, x0, preconditioner))
    result: Result = _linear_cg(*operands, checks.non_negative("tol", tol), limit)
    return result


def _operator(name: str, given: Any, b: Tree) -> Callable[[Tree], Tree]:
    if callable(given):
        shapes = [jax.tree.map(jnp.shape, v) for v in (jax.eval_shape(lambda v: given(v), b), b)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"`{name}` maps shapes {shapes[1]} to {shapes[0]}; they must agree.")
        return lambda v: tree.cast_like(given(v), b)
    shape = getattr(given, "shape", ())
    if not isinstance(b, jax.Array) or shape != b.shape[:1] * 2 or b.ndim == 0:
        raise ValueError(
            f"`{name}` must be a function, or a square matrix that fits `b`. It has shape "
            f"{shape}, and `b` has {jax.tree.map(jnp.shape, b)}."
        )
    if not isinstance(given, jax.Array):  # a sparse matrix
        return lambda v: tree.cast_like(given @ v, b)
    return lambda v: tree.matmul(jnp.asarray(given, b.dtype), v)


class _Iterate(NamedTuple):
    x: Tree
    r: Tree  # b − Ax
    p: Tree
    rz: jax.Array  # rᵀMr for the r that p was built from
    largest: jax.Array  # Rayleigh quotient, as an estimate of ‖A‖
    steps: jax.Array
    broken: jax.Array


class _Round(NamedTuple):
    iterate: _Iterate
    products: jax.Array
    improved: jax.Array


def _iterate(A: Any, M: Any, b: Tree, x0: Tree, tol: Any, max_steps: Any) -> Result:
    # Work on a system with ‖b‖ near 1, so that no inner product overflows or underflows.
    length = tree.norm(b)
    unit = jnp.ldexp(tree.scalar(1, b), jnp.frexp(length)[1] - 1)
    b = tree.scale(1 / unit, b)
    zero = optax.tree.zeros_like(b)
    x = zero if x0 is None else optax.tree.where(length == 0, zero, tree.scale(1 / unit, x0))
    goal = (precision(b) * length if tol is None else tree.scalar(tol, b)) / unit
    limit = jnp.asarray(10 * tree.size(b) if max_steps is None else max_steps, jnp.int32)

    def step(k: _Iterate) -> _Iterate:
        z = M(k.r)
        rz = tree.dot(k.r, z)
        p = tree.add_scaled(z, tree.ratio(rz, k.rz), k.p)
        Ap = A(p)
        curvature = tree.dot(p, Ap)
        sound = (curvature > 0) & (rz > 0)
        alpha = jnp.where(sound, rz / curvature, 0.0)
        largest = jnp.maximum(k.largest, curvature / tree.dot(p, p)) if tol is None else k.largest
        x, r = tree.add_scaled(k.x, alpha, p), tree.add_scaled(k.r, -alpha, Ap)
        return _Iterate(x, r, p, rz, largest, k.steps + sound.astype(jnp.int32), ~sound)

    def going(k: _Iterate) -> jax.Array:
        return (tree.quick_norm(k.r) > goal) & (k.steps < limit) & ~k.broken

    def confirm(last: _Round) -> _Round:
        """Iterate, then replace the updated residual, which drifts, by the true one."""
        k = jax.lax.while_loop(lambda k: going(k) & last.improved, step, last.iterate)
        r = tree.sub(b, A(k.x))
        products = last.products + k.steps - last.iterate.steps + k.broken.astype(jnp.int32) + 1
        improved = tree.quick_norm(r) < tree.quick_norm(last.iterate.r) / 2
        return _Round(k._replace(r=r, rz=0 * k.rz), products, improved)

    r, none = b if x0 is None else tree.sub(b, A(x)), tree.scalar(0, b)
    start = _Iterate(x, r, zero, none, none, jnp.int32(0), jnp.array(False))
    k, products, _ = jax.lax.while_loop(
        lambda last: going(last.iterate) & last.improved,
        confirm,
        _Round(start, jnp.int32(x0 is not None), jnp.array(True)),
    )

    residual = tree.norm(k.r)
    if tol is None:
        floor = jnp.minimum(4 * tree.eps(b) * k.largest * tree.norm(k.x), tree.eps(b) ** (1 / 3))
        goal = jnp.where((residual > goal) & (residual <= floor), floor, goal)
    status = first_status(
        (~jnp.isfinite(residual), Status.NONFINITE),
        (residual <= goal, Status.CONVERGED),
        (k.steps >= limit, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    value = -tree.dot(k.x, tree.add(b, k.r)) / 2 * unit * unit
    x = tree.scale(unit, k.x)
    return Result(
        x=x,
        value=value,
        residual=residual * unit,
        steps=k.steps,
        evaluations=products,
        status=status,
        tol=goal * unit,
    )


@compiled
def _linear_cg(A: Any, b: Tree, x0: Tree, M: Any, tol: Any, max_steps: Any) -> Result:
    b = checks.parameters("b", b)
    if (
        not callable(A)
        and jnp.iscomplexobj(getattr(A, "data", A) if hasattr(A, "todense") else A)
        and isinstance(b, jax.Array)
    ):
        b = b.astype(jnp.promote_types(b.dtype, jnp.complex64))
    if x0 is not None:
        x0 = checks.parameters("x0", x0)
        if jax.tree.map(jnp.shape, x0) != jax.tree.map(jnp.shape, b):
            raise ValueError("`x0` must have the structure and the shapes of `b`.")
        x0 = tree.cast_like(x0, b)
    apply = _operator("A", A, b)
    precondition = (lambda v: v) if M is None else _operator("preconditioner", M, b)
    result = without_derivative(lambda: _iterate(apply, precondition, b, x0, tol, max_steps))

    conditions = Conditions(
        field=lambda z: (tree.sub(apply(z[0]), b),),
        outputs=lambda z: (tree.dot(z[0], apply(z[0])) / 2 - tree.dot(z[0], b), None),
        precondition=lambda z: (precondition(z[0]),),
    )
    (x,), (value, _) = differentiable(conditions, (result.x,), (result.value, None), result.success)
    return dataclasses.replace(result, x=x, value=value)

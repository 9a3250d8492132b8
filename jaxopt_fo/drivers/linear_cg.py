"""Linear conjugate gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.closures import without_derivative
from jaxopt_fo.backend.pace import pace_for
from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.drivers.host.calls import News, drive
from jaxopt_fo.linalg.operators import Operator, read_operator
from jaxopt_fo.solve.goal import precision
from jaxopt_fo.solve.implicit import Conditions, differentiable
from jaxopt_fo.solve.result import RUNNING, Result, Status, first_status

_WORSE = 2  # times the least residual, from which a failed solve returns that iterate
_NAMES = ("A", "b", "x0", "preconditioner")


@with_hints
@own_transfers
@full_precision()
def linear_cg(
    A: Operator,
    b: Tree,
    x0: Tree = None,
    *,
    preconditioner: Operator | None = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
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
            floor that rounding sets where that is higher. Where A is a matrix, the default also
            holds each column of `b` to that share by itself, in the units of A's diagonal.
        max_steps: By default ten times the number of unknowns.

    >>> fo.linear_cg([[2, 0], [0, 4]], [1, 1]).x.round(4).tolist()
    [0.5, 0.25]
    """
    A, b, x0, M = map(checks.as_array, (A, b, x0, preconditioner), _NAMES)
    b = checks.parameters("b", b)
    entries = getattr(A, "data", A) if hasattr(A, "todense") else A
    if not callable(A) and jnp.iscomplexobj(entries) and isinstance(b, jax.Array):
        b = b.astype(jnp.promote_types(b.dtype, jnp.complex64))
    if x0 is not None:
        x0 = checks.parameters("x0", x0)
        if jax.tree.map(jnp.shape, x0) != jax.tree.map(jnp.shape, b):
            raise ValueError("`x0` must have the structure and the shapes of `b`.")
        x0 = tree.cast_like(x0, b)
    if jax.sharding.get_abstract_mesh().manual_axes:  # the solution varies wherever A does
        b = flow.varying(b, flow.axes_of((read_operator("A", A, b)(b), M, x0, tol, max_steps)))
    limit = min(10 * tree.size(b), 2**31 - 1) if max_steps is None else max_steps
    system = _System(
        A=read_operator("A", A, b),
        M=None if M is None else read_operator("preconditioner", M, b),
        b=b,
        tol=checks.non_negative("tol", tol),
        limit=checks.count("max_steps", limit),
        diagonal=None if callable(A) or tol is not None else _diagonal(A),
    )
    arguments = Arguments(system)
    if is_tracing():
        return arguments.call(_System.solve, x0)
    k = arguments.call(_System.begin, x0)
    result: Result

    def call(first: int, most: int) -> News:
        nonlocal k, result
        until = np.int32(min(first + most, system.limit))
        k, result = arguments.call(_System.advance, until, k)
        return News(int(result.steps), int(result.status) != RUNNING)

    drive(call, pace_for(k))
    return result


def _diagonal(matrix: Any) -> Any:
    if not hasattr(matrix, "todense"):
        return matrix.diagonal()
    rows, columns = matrix.indices.T
    entries = jnp.where(rows == columns, matrix.data, 0)
    return jnp.zeros(matrix.shape[0], entries.dtype).at[rows].add(entries, mode="drop")


def _column_norms(v: jax.Array) -> jax.Array:
    columns = v.reshape(len(v), -1)
    return jax.vmap(tree.norm, 1)(columns).reshape(1, *v.shape[1:])


class _Iterate(NamedTuple):
    x: Tree
    r: Tree  # b − Ax
    p: Tree
    rz: jax.Array  # rᵀMr for the r that p was built from
    largest: jax.Array  # Rayleigh quotient, as an estimate of ‖A‖
    steps: jax.Array
    broken: jax.Array
    products: jax.Array
    size: jax.Array  # of r, as it is judged
    best: tuple[Tree, jax.Array]  # the x of least size, and that size
    confirmed: jax.Array  # the size of the last true residual
    ended: jax.Array


class _System(NamedTuple):
    """Iterates are in a unit that brings ‖b‖ near 1, so no inner product leaves the range."""

    A: Callable[[Tree], Tree]
    M: Callable[[Tree], Tree] | None
    b: Tree
    tol: Any
    limit: Any
    diagonal: Any  # of a matrix whose columns are judged one by one, or None

    def _scaled(self) -> tuple[jax.Array, Tree, jax.Array]:
        """The unit, which may be one for each column, and b and the tolerance in it."""
        length = tree.norm(self.b) if self.diagonal is None else _column_norms(self.b)
        exponent = jnp.minimum(jnp.frexp(length)[1] - 1, -jnp.finfo(length.dtype).minexp)
        unit = jnp.ldexp(jnp.ones_like(length), exponent)  # its reciprocal is a normal number
        b = tree.scale(1 / unit, self.b)
        goal = precision(b) * tree.norm(b) if self.tol is None else tree.scalar(self.tol, b) / unit
        return unit, b, goal

    def _sizer(self, b: Tree) -> Callable[[Tree], jax.Array]:
        """The size of a residual: its norm, or ‖b‖ times the largest share left of a column."""
        if self.diagonal is None:
            return tree.quick_norm
        diagonal = jnp.expand_dims(tree.scalar(abs(self.diagonal), b), range(1, b.ndim))
        weights = tree.ratio(1.0, jnp.sqrt(diagonal))
        weights = tree.norm(b) * tree.ratio(weights, _column_norms(tree.scale(weights, b)))

        def size(r: jax.Array) -> jax.Array:
            squares = jnp.sum((weights * tree.scalar(abs(r), b)) ** 2, axis=0)
            return jnp.maximum(tree.quick_norm(r), jnp.sqrt(jnp.max(squares)))

        return size

    def _going(self, k: _Iterate, goal: jax.Array) -> jax.Array:
        """Below the rounding of the last true residual, an updated one only sinks to underflow."""
        goal = jnp.maximum(goal, tree.eps(self.b) * k.confirmed)
        return (k.size > goal) & (k.steps < self.limit) & ~k.broken

    def begin(self, x0: Tree) -> _Iterate:
        unit, b, goal = self._scaled()
        x = zero = optax.tree.zeros_like(b)
        if x0 is not None:
            x = optax.tree.where(tree.equal(b, zero), zero, tree.scale(1 / unit, x0))
        r = b if x0 is None else tree.sub(b, self.A(x))
        size = self._sizer(b)(r)
        k = _Iterate(
            x=x,
            r=r,
            p=zero,
            rz=tree.scalar(0, b),
            largest=tree.scalar(0, b),
            steps=jnp.int32(0),
            broken=jnp.array(False),
            products=jnp.int32(x0 is not None),
            size=size,
            best=(x, size),
            confirmed=size,
            ended=jnp.array(False),
        )
        return k._replace(ended=~self._going(k, goal))

    def _step(self, size_of: Callable[[Tree], jax.Array], k: _Iterate) -> _Iterate:
        z = k.r if self.M is None else self.M(k.r)
        rz = tree.dot(k.r, z)
        p = tree.add_scaled(z, tree.ratio(rz, k.rz), k.p)
        Ap = self.A(p)
        curvature = tree.dot(p, Ap)
        sound = (curvature > 0) & (rz > 0)
        alpha = jnp.where(sound, rz / curvature, 0.0)
        if self.tol is None:
            k = k._replace(largest=jnp.maximum(k.largest, curvature / tree.dot(p, p)))
        x, r = tree.add_scaled(k.x, alpha, p), tree.add_scaled(k.r, -alpha, Ap)
        steps, products = k.steps + sound.astype(jnp.int32), k.products + 1
        size = size_of(r)
        k = k._replace(size=size, best=tree.where(size < k.best[1], (x, size), k.best))
        return k._replace(x=x, r=r, p=p, rz=rz, steps=steps, broken=~sound, products=products)

    def advance(self, until: Any, k: _Iterate) -> tuple[_Iterate, Result]:
        """Go on to the end, or until so many steps have been taken."""
        unit, b, goal = self._scaled()
        size_of, eps = self._sizer(b), tree.eps(b)
        step, rough = functools.partial(self._step, size_of), eps ** (1 / 3)

        def confirm(k: _Iterate) -> _Iterate:
            """Replace the updated residual, which drifts, by the true one."""
            # On a singular system, rounding leads the iterates away again from near a solution.
            best, least = k.best
            has_strayed = (least <= rough) & ~(k.size <= _WORSE * least)
            x = tree.where(has_strayed, best, k.x)
            r = tree.sub(b, self.A(x))
            size = size_of(r)
            new = k._replace(x=x, r=r, rz=0 * k.rz, products=k.products + 1)
            new = new._replace(size=size, best=(x, size), confirmed=size)
            return new._replace(ended=~(self._going(new, goal) & (size < k.confirmed / 2)))

        def cycle(k: _Iterate) -> _Iterate:
            k = flow.while_loop(
                lambda k: self._going(k, goal) & (k.steps < until) & ~k.ended, step, k
            )
            return flow.when(~self._going(k, goal), lambda: confirm(k), k)

        k = flow.while_loop(lambda k: ~k.ended & (k.steps < until), cycle, k)
        size = jnp.maximum(k.size, tree.norm(k.r))
        x, r = tree.scale(unit, k.x), tree.scale(unit, k.r)
        residual, solved = tree.norm(r), size <= goal
        if self.tol is None:
            floor = jnp.minimum(4 * eps * k.largest * tree.norm(k.x), rough)
            at_floor = ~solved & (tree.norm(k.r) <= jnp.maximum(floor, goal)) & (size <= rough)
            goal = jnp.where(at_floor, jnp.maximum(floor, goal), goal)
            solved |= at_floor
        status = first_status(
            (~jnp.isfinite(size), Status.NONFINITE),
            (solved, Status.CONVERGED),
            (k.steps >= self.limit, Status.MAX_STEPS),
            (True, Status.STALLED),
        )
        return k, Result(
            x=x,
            value=-tree.dot(x, tree.add(tree.scale(0.5, self.b), tree.scale(0.5, r))),
            residual=residual,
            steps=k.steps,
            evaluations=k.products,
            status=jnp.where(k.ended, status, RUNNING),
            tol=goal * jnp.max(unit),
        )

    def solve(self, x0: Tree) -> Result:
        """The whole solve as one program, with its derivatives."""
        A, M, b = self[:3]
        result: Result = without_derivative(lambda: self.advance(self.limit, self.begin(x0))[1])
        conditions = Conditions(
            field=lambda z: (tree.sub(A(z[0]), b),),
            outputs=lambda z: (tree.dot(z[0], A(z[0])) / 2 - tree.dot(z[0], b), None),
            precondition=lambda z: z if M is None else (M(z[0]),),
        )
        (x,), (value, _) = differentiable(
            conditions, (result.x,), (result.value, None), result.success
        )
        return dataclasses.replace(result, x=x, value=value)

"""The quadratic model of proximal L-BFGS, and its minimiser with a prox.

With the pairs as columns of S and Y, the Hessian model is B = Δ − WK⁻¹Wᵀ, where W = [ΔS, Y] and
K = [[SᵀΔS, T], [Tᵀ, −D]]; D is the diagonal of SᵀY and T its strictly lower triangle. The model
m(z) = gᵀ(z − x) + ½(z − x)ᵀB(z − x) + h(z) is least at z(a) = prox(x − Δ⁻¹(g − Wa), Δ⁻¹), where the
few numbers a solve Ka = Wᵀ(z(a) − x). Newton's method solves that equation, with the derivative P
of the prox, which is all that it knows of h.

Δ is a number δ, times a diagonal metric where the prox acts entry by entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.linalg.elimination import solve

_NEWTON_STEPS, _HALVINGS = 3, 8  # on the equation for a, and of one such step
_SOLVED = 1e-2  # the relative error at which that equation needs no further step
_EVIDENCE = 3  # pairs. A diagonal can be made to fit fewer, whatever they are.


class _Guess(NamedTuple):
    a: jax.Array
    target: jax.Array  # the argument of the prox
    z: jax.Array
    wanted: jax.Array  # K⁻¹Wᵀ(z − x), which should be a
    model: jax.Array  # m(z) − m(x)


def metric_of(state: Any) -> jax.Array:
    """A diagonal that follows the units of the variables, or ones where they are much alike.

    Σyᵢ² is the curvature that the pairs have seen. That understates an entry with a small share of
    the work, and the root of the shortfall makes up for it. As in `Scaling`, the diagonal must
    bring the pairs closer to parallel, by a factor e in cos² on average.
    """
    used = state.births > 0
    S, Y = (jnp.where(used[:, None], rows**2, 0.0) for rows in jnp.split(state.rows, 2))
    work, seen = tree.root(S.sum(0) * Y.sum(0)), Y.sum(0)
    mean = work.sum() / jnp.sum(work > 0, dtype=work.dtype)
    d = seen * jnp.sqrt(tree.ratio(mean, work, 1.0))
    d = jnp.where(d > 0, jnp.maximum(d / d.max(), jnp.finfo(d.dtype).tiny ** 0.75), 1.0)
    Y = jnp.where(work[None, :] > 0, Y, 0.0)
    gains = S.sum(1) / tree.matmul(S, d) * (Y.sum(1) / tree.matmul(Y, 1 / d))
    earned = jnp.mean(jnp.log(gains), where=used) > 1
    return jnp.where(earned & (jnp.sum(used) >= _EVIDENCE), d, 1.0)


def derivative_of(prox: Callable[..., jax.Array], like: jax.Array) -> Any:
    """The map from (v, step) to the linear map P, or None for a prox with no derivative."""

    def slide(v: jax.Array, step: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda u: jnp.nan_to_num(
            jax.jvp(lambda v: prox(v, step), (v,), (u,))[1], posinf=0, neginf=0
        )

    try:
        jax.eval_shape(jax.vmap(slide(like, tree.scalar(1, like))), like[None])
    except (TypeError, ValueError, NotImplementedError):
        return None
    return slide


def least(state: Any, x: jax.Array, metric: jax.Array, prox: Any, slide: Any, h: Any) -> jax.Array:
    """The argument of the prox that gives about the least model.

    It is never worse in the model than that of the proximal gradient step, from which it starts.
    """
    m, g, step = len(state.births), state.grad, 1 / state.delta
    used, delta = jnp.tile(state.births > 0, 2), state.delta * metric
    units = jnp.where(jnp.arange(2 * m)[:, None] < m, delta.reshape(1, -1), 1.0)
    W = jnp.where(used[:, None], state.rows * units, 0.0)  # Wᵀ
    later = state.births[:, None] > state.births[None, :]
    T, eye = jnp.where(later, state.products[:m, m:], 0.0), jnp.eye(m, dtype=x.dtype)
    corner = flow.cond(  # SᵀΔS, which without a metric is known
        jnp.all(metric == 1),
        lambda: state.delta * state.products[:m, :m],
        lambda: tree.matmul(W[:m], state.rows[:m].T),
    )
    K = jnp.block([[corner, T], [T.T, -eye]])
    K = jnp.where(used[:, None] & used[None, :], K, jnp.eye(2 * m, dtype=x.dtype))

    # The Y come first in K, which then needs no pivoting.
    def divided(matrix: jax.Array, b: jax.Array) -> jax.Array:
        return solve(matrix[::-1, ::-1], b[::-1])[::-1]

    inverse, penalty = divided(K, jnp.eye(2 * m, dtype=x.dtype)), h(x)

    def guess(a: jax.Array) -> _Guess:
        target = x - (g - tree.matmul(a, W)) / delta
        z = prox(target, step)
        d, v = z - x, (target - z) * delta
        across = tree.matmul(W, d)
        wanted = tree.matmul(inverse, across)
        slope, bound, square = tree.sums(
            lambda d, g, v: (g * d, (g + v) * d, delta * d * d), d, g, v
        )
        # Where the values of h cancel, its subgradient bounds their difference.
        linear = jnp.minimum(slope + (h(z) - penalty) + 8 * tree.eps(x) * abs(penalty), bound)
        return _Guess(a, target, z, wanted, linear + (square - tree.dot(across, wanted)) / 2)

    class Newton(NamedTuple):
        best: _Guess
        move: jax.Array
        steps: jax.Array
        halvings: jax.Array

    def direction(best: _Guess) -> jax.Array:
        free = jax.vmap(slide(best.target, step))(W * (1 / delta).reshape(1, -1))
        miss = tree.matmul(K, best.wanted - best.a)
        return divided(K - tree.matmul(W, free.T), miss[:, None])[:, 0]

    def attempt(k: Newton) -> Newton:
        new = guess(k.best.a + k.move)
        better = (k.steps < 0) | (new.model <= k.best.model)
        miss, size = (tree.quick_norm(tree.matmul(K, u)) for u in (new.wanted - new.a, new.a))
        steps = jnp.where(better, k.steps + 1, k.steps)
        steps = jnp.where(better & (miss <= _SOLVED * size), _NEWTON_STEPS, steps)
        onward = better & (steps < _NEWTON_STEPS)
        move = flow.cond(onward, direction, lambda _: k.move / 2, new)
        return Newton(
            tree.where(better, new, k.best), move, steps, jnp.where(better, 0, k.halvings + 1)
        )

    zero = jnp.zeros(2 * m, x.dtype)
    start = Newton(_Guess(zero, x, x, zero, step), zero, jnp.int32(-1), jnp.int32(0))
    end = flow.while_loop(
        lambda k: (k.steps < _NEWTON_STEPS) & (k.halvings < _HALVINGS), attempt, start
    )
    return end.best.target

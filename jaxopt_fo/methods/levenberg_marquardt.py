"""The method of Levenberg and Marquardt, free or in a box.

The model of f is gᵀd + ‖Rd‖², where RᵀR = JᵀJ comes from an orthogonal factorisation of J. A trial
minimises that plus λ‖Dd‖². D holds the largest norms that the columns of J have had (Moré), but
forgets them in time. A variable that hardly matters has a short column, and so is free to leap by
more than its size, onto a plateau or into a long valley. If such a trial is refused, D grows there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.linalg.orthogonal import orthogonalised, triangle_of
from jaxopt_fo.line_search.decrease import witness
from jaxopt_fo.objective.oracle import Evaluate, Oracle, Point, rise
from jaxopt_fo.objective.padding import ROOMS, Padded, Padding, unpadded
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.objective.squares import jacobian
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.box import UNBOUNDED, Box
from jaxopt_fo.rules.abilities import Linearising, Newton, Paddable, Rescalable
from jaxopt_fo.rules.rule import Move, Proximal

_FIRST = 1e-3  # λ, which is relative to columns of length one
_FADING = 0.9  # of D in a step. Units that no longer fit would make the method crawl.
_STALE = 100  # times all terms of the model, the most that is kept of Dᵢ|xᵢ|: they may have shrunk
_MOST_GROWTH = 1e4  # the most that a refusal multiplies D by, since x may be small by chance
_ACCEPTED = 1e-4  # the share of the predicted fall that a step must deliver
_TRIALS = 30  # refusals in a row, by which λ has outgrown any dtype
_SLOW, _BRISK = 0.02, 0.5  # shares of the value, below which a fall may call for a secant
_MISFIT = 0.3  # the error in the curvature of a step, as a share, from which it does
_NEAR = 0.03  # times ‖r‖: the ‖Dd‖ within which a Jacobian may serve again,
_SWIFT = 0.1  # if its last step has left no more than this share of the gradient
_OPEN = 0.5  # Σ λ/(σ² + λ) if one singular value is as small as rounding


class LevenbergMarquardtState(NamedTuple):
    """Its arrays are real and flat, as `tree.ravel` makes them."""

    damping: jax.Array  # λ
    least: jax.Array  # the λ that rounding calls for
    scales: jax.Array  # D
    sizes: Tree  # of the variables, if a restart has just given them for a new D; else zero
    factor: jax.Array  # R, though a secant leaves it full
    move: jax.Array  # the last step, if the value fell slowly in it; else zero
    change: jax.Array  # of the gradient, in that step
    plain: jax.Array  # R as J gave it,
    anchor: jax.Array  # at this point


class _DampingSearch(NamedTuple):
    growth: jax.Array  # the factor on λ after the next refusal
    rounding: jax.Array  # of the value
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    trials: jax.Array


class _Triangle(NamedTuple):
    factor: jax.Array  # R, whose shape does not depend on the rows of J
    anchor: jax.Array  # the point of that J


class Linearisation(NamedTuple):
    """The question for the triangular factor of the Jacobian at x."""

    x: Tree
    lengths: jax.Array  # rough guesses of those of its columns

    def put_to(self, objective: Evaluate) -> _Triangle:
        objective, x = unpadded(objective, self.x)
        if (residuals := objective.residuals) is None:
            raise TypeError(
                "levenberg_marquardt needs the residuals of its objective. Make `fun`, or "
                "`value_fn`, with fo.sum_of_squares(residuals)."
            )
        columns = jacobian(residuals, x)
        is_padded = isinstance(self.x, Padded)  # as only a plain call has it
        factor = triangle_of(columns, self.lengths[: len(columns)], is_in_loop=not is_padded)
        padding = len(self.lengths) - len(columns)
        return _Triangle(jnp.pad(factor, (0, padding)), tree.ravel(self.x)[0])


def _still_serves(state: LevenbergMarquardtState, here: Point) -> jax.Array:
    """Whether the last Jacobian will do, as it mostly does for the last half of the steps.

    The gradient is always new, so an old one cannot change where the steps end.
    """
    x, g = (tree.ravel(v)[0] for v in (here.x, here.grad))
    moved, value = state.move != 0, tree.scalar(here.value, x)  # the others may be on a bound
    slopes = (tree.ratio(jnp.where(moved, v, 0.0), 2 * state.scales) for v in (g, state.change))
    drift, left, cut = (tree.dot(v, v) for v in (state.scales * (x - state.anchor), *slopes))
    hidden = tree.dot(state.move, state.change) / 2 <= tree.eps(x) * value  # the fall, by rounding
    return jnp.any(moved) & (drift + left < _NEAR**2 * value) & (hidden | (left < _SWIFT**2 * cut))


@node
class LevenbergMarquardt(Proximal, Linearising, Rescalable, Paddable):
    prox: Box | None
    searches = descends = True
    rooms = ROOMS[:1]  # a trial takes their square for each variable

    def initial_state(self, x: Tree) -> LevenbergMarquardtState:
        zero = jnp.zeros_like(tree.ravel(x)[0])
        square = jax.ShapeDtypeStruct((zero.size, zero.size), zero.dtype)
        require_room(f"The factor for {zero.size:,} variables", square, 8, "Use fo.lbfgs.")
        factor = jnp.zeros(square.shape, square.dtype)
        first = tree.scalar(_FIRST, x)
        return LevenbergMarquardtState(
            first,
            first,
            zero,
            jax.tree.map(lambda a: jnp.zeros_like(a.real), x),
            factor,
            zero,
            zero,
            factor,
            zero,
        )

    def rescaled(self, state: LevenbergMarquardtState, sizes: Tree) -> LevenbergMarquardtState:
        return state._replace(
            damping=jnp.ones_like(state.damping), sizes=sizes, move=0 * state.move
        )

    def newton_step(self, state: LevenbergMarquardtState, here: Point) -> Newton:
        def undamped(i: jax.Array, found: tuple[Any, ...]) -> tuple[Any, ...]:
            factor = jnp.where(i == 0, state.plain, state.factor)
            scales = jnp.linalg.norm(factor, axis=0)
            model = state._replace(damping=state.least, scales=scales, factor=factor)
            x, undetermined = self._trial(model, here)
            return x, tree.where(i == 0, x, found[1]), found[2] | (undetermined > _OPEN)

        corrected, begun = jnp.any(state.factor != state.plain), jnp.any(state.plain != 0)
        models = jnp.where(corrected, 2, begun.astype(jnp.int32))
        *ends, singular = flow.fori_loop(0, models, undamped, (here.x, here.x, models == 0))
        own, plain = (tree.sub(end, here.x) for end in ends)
        (x, unravel), diagonal = tree.ravel(here.x), 2 * jnp.sum(state.plain**2, axis=0)
        return Newton(own, plain, singular, unravel(diagonal), unravel(x - state.anchor))

    def padded(self, padding: Padding) -> Paddable:
        return _PaddedFit((self.prox or UNBOUNDED)._padded(padding), padding.variables)

    def with_prox(self, prox: Prox) -> Proximal:
        if not isinstance(prox, Box):
            raise ValueError(
                "The `prox` of levenberg_marquardt must be a box. For another, leave `method` out."
            )
        return super().with_prox(prox)

    def linearisation(self, state: LevenbergMarquardtState, here: Point) -> Wanted:
        r = tree.root(abs(tree.scalar(here.value, here.x)))
        shortest = tree.ratio(abs(tree.ravel(here.grad)[0]), 2 * r)  # as g = 2Jᵀr
        question = Linearisation(here.x, jnp.maximum(state.scales, shortest))
        return Wanted(question, ~_still_serves(state, here), _Triangle(state.plain, state.anchor))

    def linearised(
        self, state: LevenbergMarquardtState, answer: _Triangle
    ) -> LevenbergMarquardtState:
        return state._replace(plain=answer.factor, anchor=answer.anchor)

    def step(self, state: LevenbergMarquardtState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        r, factor = tree.root(abs(tree.scalar(oracle.here.value, x))), state.plain
        lengths = jnp.linalg.norm(factor, axis=0)
        both = jax.tree.map(
            lambda a, x: jax.lax.complex(a, a) if jnp.iscomplexobj(x) else a, state.sizes, x
        )
        sizes = tree.ravel(both)[0]
        even = tree.ratio(jnp.max(lengths * sizes, initial=0), sizes)
        terms = tree.quick_norm(lengths * tree.ravel(x)[0]) + r
        most = tree.ratio(_STALE * terms, abs(tree.ravel(x)[0]), jnp.inf)
        faded = jnp.minimum(_FADING * state.scales, most)
        scales = jnp.where(even > 0, even, jnp.maximum(faded, lengths))
        state = state._replace(
            scales=scales,
            sizes=optax.tree.zeros_like(state.sizes),
            factor=_corrected(factor, state),
        )

        # Rounding in g, over λ, must not carry x far along a direction that the data leave open.
        least = tree.eps(x) * (tree.eps(x) + tree.ratio(r, terms))
        state = state._replace(damping=jnp.maximum(state.damping, least), least=least)
        no, rounding = jnp.array(False), 4 * tree.eps((x, oracle.here.value)) * r * terms
        search = _DampingSearch(tree.scalar(2, x), rounding, no, jnp.int32(0))
        return Move(x, state, search=search)

    def aim(self, move: Move, here: Point) -> Tree:
        return self._trial(move.state, here)[0]

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        state, search = move.state, move.search
        s, before, after = (
            tree.ravel(v)[0] for v in (tree.sub(trial.x, here.x), here.grad, trial.grad)
        )
        before, after = (jnp.where(s == 0, 0.0, g) for g in (before, after))  # it may be infinite
        image = tree.matmul(state.factor, s)
        predicted = -tree.dot(before, s) - tree.dot(image, image)
        by_values, by_slopes = -rise(here, trial), -tree.dot(before + after, s) / 2
        cancel = jnp.maximum(abs(by_values), predicted) <= search.rounding
        trusts_slopes, contradicted = witness(
            -by_values, by_slopes > 0, cancel, search.contradicted
        )
        fall = jnp.where(trusts_slopes, by_slopes, by_values)
        share = tree.ratio(fall, predicted)
        passed = (predicted > 0) & (share > _ACCEPTED) & jnp.isfinite(by_values + by_slopes)
        failed = ~passed & (jnp.all(s == 0) | (search.trials + 1 >= _TRIALS))
        factor = jnp.where(passed, jnp.maximum(0.1, 1 - (2 * share - 1) ** 3), search.growth)
        damping = jnp.where(failed, _FIRST, factor * state.damping)

        # While λ must stay large, it stands in for curvature that JᵀJ lacks: a secant comes sooner.
        brisk = jnp.where(state.damping > _FIRST, _BRISK, _SLOW) * tree.scalar(here.value, s)
        slow = passed & ~cancel & (fall < brisk)
        slow |= passed & cancel & jnp.any(state.move != 0)
        change = jnp.nan_to_num(tree.ravel(tree.sub(trial.grad, here.grad))[0], posinf=0, neginf=0)
        ended = state._replace(move=jnp.where(slow, s, 0.0), change=change)
        raised = _after_refusal(state.scales, tree.ravel(here.x)[0], s, predicted)
        state = tree.where(passed | failed, ended, state._replace(scales=raised))
        state, end = state._replace(damping=damping), tree.where(passed, trial, here)
        search = _DampingSearch(2 * search.growth, search.rounding, contradicted, search.trials + 1)
        return Move(end.x, state, end, stalled=failed, search=search, done=passed | failed)

    def _trial(self, state: LevenbergMarquardtState, here: Point) -> tuple[Tree, jax.Array]:
        """Where the damped step leads, and Σ λ/(σ² + λ): in how many directions only λ decides.

        An entry stays on its bound if g or the step presses it there.
        """
        (x, unravel), g = tree.ravel(here.x), tree.ravel(here.grad)[0]
        eye = jnp.eye(x.size, dtype=x.dtype)

        def solve(free: Any) -> tuple[jax.Array, jax.Array]:
            units = jnp.where(free, tree.ratio(1.0, state.scales), 0.0)
            rows = state.factor.T * (units * jax.lax.rsqrt(state.damping))[:, None]
            basis = self._orthogonal(jnp.hstack([rows, eye]))
            tail, squares = basis[:, x.size :], jnp.sum(basis**2, axis=1)  # which give the inverse
            slope = jnp.where(free, units * g, 0.0) / state.damping / 2
            d = -units * tree.matmul(tree.matmul(tail, slope) / squares, tail)
            return d, jnp.sum(jnp.where(free, jnp.sum(tail**2 / squares[:, None], axis=0), 0.0))

        if self.prox is None:
            d, count = solve(True)
        else:
            lower, upper = (tree.ravel(limit)[0] for limit in self.prox.limits(here.x))

            def pressed(d: jax.Array) -> jax.Array:
                return (x <= lower) & (d < 0) | (x >= upper) & (d > 0)

            def hold(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                d, count = solve(~carry[0])
                return carry[0] | pressed(d), jnp.any(pressed(d)), d, count

            first = pressed(-g) | (lower == upper), jnp.array(True), 0 * x, 0 * state.damping
            d, count = flow.while_loop(lambda c: c[1], hold, first)[2:]
        landed = unravel(x + jnp.where(jnp.isfinite(d), d, 0.0))
        return landed if self.prox is None else self.prox(landed), count

    def _orthogonal(self, rows: jax.Array) -> jax.Array:
        return orthogonalised(rows)[0]


@node
class _PaddedFit(LevenbergMarquardt):
    variables: int

    def _orthogonal(self, rows: jax.Array) -> jax.Array:
        """Those of the padding are unit vectors, and orthogonal to all others already."""
        return orthogonalised(rows, self.variables)[0]


def _after_refusal(
    scales: jax.Array, x: jax.Array, s: jax.Array, predicted: jax.Array
) -> jax.Array:
    """D after the step s has been refused. At the first λ, a leap now costs all that s promised."""
    wanted = tree.ratio(tree.root(abs(predicted) / _FIRST), abs(x))
    return jnp.clip(jnp.where(abs(s) > abs(x), wanted, 0.0), scales, _MOST_GROWTH * scales)


def _corrected(factor: jax.Array, state: LevenbergMarquardtState) -> jax.Array:
    """The factor of JᵀJ; or, where that has missed the curvature of a slow step, the BFGS update
    of the last one (after Fletcher and Xu). Large residuals would else make the method crawl."""
    s, y = state.move, state.change / 2
    sy, image, old = tree.dot(s, y), tree.matmul(factor, s), tree.matmul(state.factor, s)
    misfit = (sy > 0) & (abs(tree.dot(image, image) - sy) > _MISFIT * sy) & jnp.any(old != 0)
    v = tree.ratio(old, tree.root(tree.dot(old, old)))
    row = y / tree.root(jnp.where(misfit, sy, 1.0)) - tree.matmul(v, state.factor)
    return jnp.where(misfit, state.factor + v[:, None] * row[None, :], factor)


@factory
def levenberg_marquardt(*, prox: Prox | None = None) -> Method:
    """Levenberg and Marquardt's method for a `sum_of_squares`: d minimises ‖r + Jd‖² + λ‖Dd‖².

    D scales each variable by its column of the Jacobian J, so that no units matter, and λ follows
    how well the last step was predicted. Where large residuals make JᵀJ a poor model, secants
    correct it. Each step but the last few forms J, which `evaluations` does not count. A trial that
    is not finite is refused. In a training loop, pass the objective as `value_fn`.

    Args:
        prox: A box from `fo.prox`, outside which the objective is never evaluated.

    >>> valley = fo.sum_of_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    >>> fo.minimize(valley, [-1.2, 1.0], fo.levenberg_marquardt()).x.round(3).tolist()
    [1.0, 1.0]
    """
    free = LevenbergMarquardt(None)
    return Method(free if prox is None else free.with_prox(check_prox(prox)))

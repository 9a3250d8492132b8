"""The Wolfe line search, and the exact one, which is a Wolfe search for a slope of zero."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.oracle import Point, noise, rise
from jaxopt_fo.line_search.step import LineSearch, Ray, Step, StepRule

_TRIALS = 50


class _Sample(NamedTuple):
    """φ(α) = f(x + αp) − f(x) and its slope, at one α."""

    size: jax.Array
    value: jax.Array
    slope: jax.Array


class _Bracket(NamedTuple):
    """A minimiser lies between `low`, the best sample, and `high`, at first infinitely far."""

    low: _Sample
    high: _Sample
    best: Point
    size: jax.Array  # the next trial
    width: jax.Array  # of the bracket before this one
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    trials: jax.Array
    accepted: jax.Array
    exhausted: jax.Array


def _minimiser(a: _Sample, b: _Sample, tiny: jax.Array) -> jax.Array:
    """The minimiser of the cubic through two samples, as a fraction of the way from a to b.

    Where their values add only noise to their slopes, it is the root of the slopes' secant.
    """
    span = b.size - a.size
    unit = jnp.abs(a.slope * span)
    end = b.slope * span / unit
    change, trapezoid = (b.value - a.value) / unit, (end - 1) / 2
    change = jnp.where(jnp.abs(change - trapezoid) * unit <= tiny, trapezoid, change)
    square, cube = 3 * change + 2 - end, end - 1 - 2 * change  # of −t + square·t² + cube·t³
    cubic = 1 / (square + jnp.sqrt(square**2 + 3 * cube))
    # After a steep rise the cubic is too timid; the parabola through the values is not.
    parabola = 0.5 / (change + 1)
    steep = jnp.where(cubic < parabola, cubic, (cubic + parabola) / 2)
    return jnp.where(change > 0, jnp.where(jnp.isfinite(cubic), steep, parabola), cubic)


def _slopes(
    ray: Ray, origin: _Sample, size: jax.Array, point: Point, best: Point
) -> list[jax.Array]:
    """φ′ at a trial, the move times the gradient at either end, and the distance from `best`."""

    def straight(x: Any, g: Any, p: Any, other: Any) -> tuple[jax.Array, ...]:
        return tree.product(g, p), jnp.abs(x - other)

    def projected(x: Any, g: Any, p: Any, other: Any, x0: Any, g0: Any, low: Any, high: Any) -> Any:
        stopped = jnp.where(p < 0, x <= low, x >= high)
        return jnp.where(stopped, 0.0, g * p), g0 * (x - x0), g * (x - x0), jnp.abs(x - other)

    trees = point.x, point.grad, ray.direction, best.x
    if ray.prox is not None:
        return tree.sums(projected, *trees, ray.x, ray.oracle.here.grad, *ray.prox.limits(ray.x))
    slope, shift = tree.sums(straight, *trees)
    return [slope, size * origin.slope, size * slope, shift]


@node
class Wolfe(StepRule):
    """Bracket a minimiser and interpolate. The memory is the last step's linear decrease."""

    decrease: Scalar
    curvature: Scalar | None
    exact: bool = static(default=False)
    searches: ClassVar[bool] = True

    def init(self, x: Tree) -> jax.Array:
        return tree.scalar(0, x)

    def find(self, memory: jax.Array, ray: Ray) -> Step:
        here, zero = ray.oracle.here, self.init(ray.x)
        origin = _Sample(zero, zero, tree.dot(here.grad, ray.direction))
        first = zero + 1
        if not ray.scaled:
            unit_move = 1 / tree.quick_norm(ray.direction)
            first = jnp.where(memory < 0, memory / origin.slope, unit_move)
        far, no = zero + jnp.inf, jnp.array(False)
        futile = ~(origin.slope < 0) | ray.oracle.idle
        start = _Bracket(
            origin, _Sample(far, far, far), here, first, far, no, jnp.int32(0), no, futile
        )
        end = jax.lax.while_loop(
            lambda b: ~(b.accepted | b.exhausted), lambda b: self._narrow(ray, origin, b), start
        )
        # Short of both conditions, a step still counts if the values vouch for it.
        level = (end.low.size > 0) & (jnp.abs(end.low.slope) <= -origin.slope / 2)
        found = end.accepted | (end.low.value < 0) | level
        best, size = tree.choose(found, (end.best, end.low.size), (here, zero))
        return Step(size, best.x, size * origin.slope, best, end.trials, ~found)

    def _narrow(self, ray: Ray, origin: _Sample, bracket: _Bracket) -> _Bracket:
        """Evaluate one trial, and choose the next."""
        here, size, low = ray.oracle.here, bracket.size, bracket.low
        point, tiny = ray.oracle.evaluate(ray.at(size)), noise(here)
        slope, linear, arrival, shift = _slopes(ray, origin, size, point, bracket.best)
        new = _Sample(size, rise(here, point), slope)

        # Where the values cancel, the trapezoid rule on the slopes gives their difference.
        cancel = jnp.abs(new.value) <= tiny
        contradicted = jnp.where(cancel, bracket.contradicted, (new.value > 0) & (slope < 0))
        change = jnp.where(cancel & ~contradicted, (linear + arrival) / 2, new.value)
        enough = (change <= tree.scalar(self.decrease, size) * linear) & (change < 0)
        better = enough & (new.value <= low.value + tiny) & jnp.isfinite(new.value + slope)
        # A projected path has kinks, at which no slope need be small: ask for the weak condition.
        steepness = jnp.abs(slope) if ray.prox is None else -slope
        accepted = better & (steepness <= self._curvature(ray) * -origin.slope)

        passed, previous = slope * (bracket.high.size - size) >= 0, low
        low, high, best = jax.lax.switch(
            jnp.where(better, jnp.where(passed, 2, 1), 0),
            [
                lambda: (previous, new, bracket.best),
                lambda: (new, bracket.high, point),
                lambda: (new, previous, point),
            ],
        )
        width = jnp.abs(high.size - low.size)

        bracketed = jnp.isfinite(width)
        a, b = tree.choose(bracketed, (low, high), (previous, new))
        share = _minimiser(a, b, tiny)
        outside = jnp.where(share > 1, jnp.clip(share, 1.1, 100.0), 10.0)
        inside = jnp.where(share > 0, jnp.clip(share, 1e-3, 0.999), 0.1)
        inside = jnp.where(width > 0.66 * bracket.width, 0.5, inside)
        following = a.size + jnp.where(bracketed, inside, outside) * (b.size - a.size)
        last_width = jnp.abs(bracket.high.size - previous.size)

        trials = bracket.trials + 1
        unmoved = bracketed & (shift == 0)
        exhausted = unmoved | (trials >= _TRIALS) | (width <= tree.eps(size) * size)
        accepted &= ~unmoved
        return _Bracket(
            low, high, best, following, last_width, contradicted, trials, accepted, exhausted
        )

    def _curvature(self, ray: Ray) -> jax.Array:
        usual = tree.eps(ray.x) ** 0.5 if self.exact else ray.curvature
        return tree.scalar(usual if self.curvature is None else self.curvature, ray.x)


def wolfe(decrease: Scalar = 1e-4, curvature: Scalar | None = None) -> Method:
    """A search for the strong Wolfe conditions on φ(α) = f(x + αp).

    They are φ(α) ≤ φ(0) + decrease·α·φ′(0) and |φ′(α)| ≤ curvature·|φ′(0)|. Where the values agree
    in half their digits, slopes decide the first (Hager and Zhang's approximate conditions). The
    search steps back from NaN and infinity, and does not depend on the scale of f.

    Give it to a method as `step`, or put it last in an optax chain.

    Args:
        decrease: The share of the linear decrease that a step must deliver.
        curvature: The share of the slope that may remain. By default 0.05 for conjugate
            gradients, and 0.9 elsewhere.

    >>> tx = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0), fo.wolfe())
    >>> bool(fo.minimize(lambda x: jnp.cosh(x - 3), 0.0, tx, tol=1e-4).success)
    True
    """
    decrease = checks.fraction("decrease", decrease)
    curvature = checks.fraction("curvature", curvature)
    if isinstance(decrease, float) and isinstance(curvature, float) and curvature <= decrease:
        raise ValueError(f"`curvature` must exceed `decrease`, but {curvature} <= {decrease}.")
    return Method(LineSearch(Wolfe(decrease, curvature), scaled=True))


def exact_line_search() -> Method:
    """Minimise along the direction: exactly on a quadratic, elsewhere by safeguarded interpolation.

    The search ends when the slope has fallen to √eps of its first value. On a quadratic that
    usually takes two evaluations.

    >>> method = fo.gradient_descent(fo.exact_line_search())
    >>> round(float(fo.run(lambda x: 7 * (x - 3) ** 2, 0.0, method, 1).x), 4)
    3.0
    """
    return Method(LineSearch(Wolfe(0.0, None, exact=True), scaled=True))

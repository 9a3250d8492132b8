"""The Wolfe line search, and the exact one, which is a Wolfe search for a slope of zero."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.line_search.built_in import LineSearch
from jaxopt_fo.line_search.decrease import witness
from jaxopt_fo.line_search.step import Attempt, Ray, StepRule
from jaxopt_fo.objective.oracle import Point, noise_in_step, rise
from jaxopt_fo.optax_bridge.method import Method

_TRIALS = 50
_SHORTEST = 8  # units in the last place, below which slopes would only keep a finished solve going


class _Sample(NamedTuple):
    """φ(α) = f(x + αp) − f(x) and its slope, at one α."""

    size: jax.Array
    value: jax.Array
    slope: jax.Array


class _Bracket(NamedTuple):
    """A minimiser lies between `low`, the best sample, and `high`, at first infinitely far."""

    slope: jax.Array  # φ′(0)
    low: _Sample
    high: _Sample
    size: jax.Array  # of the trial that is out
    width: jax.Array  # of the bracket before this one
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    trials: jax.Array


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


def _along(g: jax.Array, d: jax.Array) -> jax.Array:
    """The terms of gᵀd. On a bound the slope of an entry that stays may be infinite."""
    return jnp.where(d == 0, 0.0, tree.product(g, d))


def _slopes(ray: Ray, bracket: _Bracket, trial: Point) -> list[jax.Array]:
    """φ′ at a trial, the move times the gradient at either end, and the distance from `low`."""

    def straight(x: Any, g: Any, p: Any, other: Any) -> tuple[jax.Array, ...]:
        return tree.product(g, p), jnp.abs(x - other)

    def projected(x: Any, g: Any, p: Any, other: Any, x0: Any, g0: Any, low: Any, high: Any) -> Any:
        moving = jnp.where(jnp.where(p < 0, x <= low, x >= high), 0.0, p)
        return _along(g, moving), _along(g0, x - x0), _along(g, x - x0), jnp.abs(x - other)

    start, trees = ray.start, (trial.x, trial.grad, ray.direction, ray.at(bracket.low.size))
    if ray.prox is not None and ray.prox.is_manifold:
        trees = (trial.x, ray.prox._tangent(trial.x, trial.grad), *trees[2:])
    elif ray.prox is not None:
        limits = ray.prox.limits(start.x)
        slope, *ends, shift = tree.sums(projected, *trees, start.x, start.grad, *limits)
        unbent = [bracket.size * bracket.slope, bracket.size * slope]
        return [slope, *tree.where(ray.prox.binds, ends, unbent), shift]
    slope, shift = tree.sums(straight, *trees)
    return [slope, bracket.size * bracket.slope, bracket.size * slope, shift]


def _next_size(a: _Sample, b: _Sample, bracketed: Any, slow: Any, tiny: jax.Array) -> jax.Array:
    """The next trial: between a and b if they bracket a minimiser, else beyond b."""
    share = _minimiser(a, b, tiny)
    outside = jnp.where(share > 1, jnp.clip(share, 1.1, 100.0), 10.0)
    inside = jnp.where(slow, 0.5, jnp.where(share > 0, jnp.clip(share, 1e-3, 0.999), 0.1))
    return a.size + jnp.where(bracketed, inside, outside) * (b.size - a.size)


def _narrowed(
    search: _Bracket, new: _Sample, better: Any, unmoved: Any, tiny: jax.Array
) -> tuple[_Bracket, jax.Array, jax.Array]:
    """After a trial that is not accepted: the bracket, whether to end, and whether in failure."""
    previous, passed = search.low, new.slope * (search.high.size - new.size) >= 0
    low = tree.where(better, new, previous)
    high = tree.where(better, tree.where(passed, previous, search.high), new)
    width, trials = jnp.abs(high.size - low.size), search.trials + 1
    bracketed = jnp.isfinite(width)
    a, b = tree.where(bracketed, (low, high), (previous, new))

    exhausted = unmoved | (trials >= _TRIALS) | (width <= tree.eps(width) * new.size)
    done = exhausted | ~(search.slope < 0)
    # Short of both conditions, a step still counts if the values vouch for it.
    level = (low.size > 0) & (jnp.abs(low.slope) <= -search.slope / 2)
    failed = done & ~((low.value < 0) | level)
    # Rather than carry its best point through every search, this rare one goes back there.
    back = done & ~failed & ~better & ~unmoved & (new.size != previous.size)
    following = _next_size(a, b, bracketed, width > 0.66 * search.width, tiny)
    search = search._replace(
        low=low,
        high=high,
        size=jnp.where(done, low.size, following),
        width=jnp.abs(search.high.size - previous.size),
        trials=jnp.where(back, _TRIALS, trials),
    )
    return search, done & ~back, failed


@node
class Wolfe(StepRule):
    """Bracket a minimiser and interpolate. The memory is the last step's linear decrease."""

    decrease: Scalar
    curvature: Scalar | None
    exact: bool = static(default=False)
    searches: ClassVar[bool] = True

    def init(self, x: Tree) -> jax.Array:
        return tree.scalar(0, x)

    def begin(self, memory: jax.Array, ray: Ray) -> Attempt:
        here, zero = ray.start, self.init(memory)
        (slope,) = tree.sums(lambda g, p: (_along(g, p),), here.grad, ray.direction)
        size, far = zero + 1, zero + jnp.inf
        if not ray.scaled:
            size = jnp.where(memory < 0, memory / slope, 1 / tree.quick_norm(ray.direction))
        bracket = _Bracket(
            slope=slope,
            low=_Sample(zero, zero, slope),
            high=_Sample(far, far, far),
            size=size,
            width=far,
            contradicted=jnp.array(False),
            trials=jnp.int32(0),
        )
        return Attempt(size, tree.where(slope < 0, ray.at(size), here.x), memory, bracket)

    def observe(self, memory: jax.Array, search: _Bracket, ray: Ray, trial: Point) -> Attempt:
        here, size, previous = ray.start, search.size, search.low
        slope, linear, arrival, shift = _slopes(ray, search, trial)
        new = _Sample(size, rise(here, trial), slope)
        tiny = noise_in_step(here, trial, linear, _SHORTEST)

        cancel = jnp.abs(new.value) <= tiny
        by_slopes, contradicted = witness(new.value, slope < 0, cancel, search.contradicted)
        change = jnp.where(by_slopes, (linear + arrival) / 2, new.value)
        enough = (change <= tree.scalar(self.decrease, size) * linear) & (change < 0)
        sound = jnp.isfinite(new.value + slope) & (arrival < jnp.inf) & (search.slope < 0)
        better = enough & sound & (new.value <= previous.value + tiny)
        # A projected path has kinks, at which no slope need be small: ask for the weak condition.
        is_smooth = ray.prox is None or ray.prox.is_manifold
        steepness = jnp.abs(slope) if is_smooth else jnp.where(ray.prox.binds, -slope, abs(slope))
        accepted = better & (steepness <= self._curvature(ray) * -search.slope)

        unmoved = (shift == 0) & (jnp.isfinite(search.high.size) | ~better)
        search = search._replace(contradicted=contradicted)
        search, done, failed = flow.either(
            accepted & ~unmoved,
            lambda: (search, jnp.array(True), jnp.array(False)),
            lambda: _narrowed(search, new, better, unmoved, tiny),
        )
        end, size = tree.where(failed, here, trial), jnp.where(failed, 0.0, search.size)
        x = tree.where(done, end.x, ray.at(size))
        memory = jnp.where(done, size * search.slope, memory)
        return Attempt(size, x, memory, search, end, done, failed)

    def _curvature(self, ray: Ray) -> jax.Array:
        usual = tree.eps(ray.start.x) ** 0.5 if self.exact else ray.curvature
        return tree.scalar(usual if self.curvature is None else self.curvature, ray.start.x)


@factory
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
    return Method(LineSearch(stepper=Wolfe(decrease, curvature), scaled=True))


@factory
def exact_line_search() -> Method:
    """Minimise along the direction: exactly on a quadratic, elsewhere by safeguarded interpolation.

    The search ends when the slope has fallen to √eps of its first value. On a quadratic that
    usually takes two evaluations.

    >>> method = fo.gradient_descent(fo.exact_line_search())
    >>> round(float(fo.run(lambda x: 7 * (x - 3) ** 2, 0.0, method, 1).x), 4)
    3.0
    """
    return Method(LineSearch(stepper=Wolfe(0.0, None, exact=True), scaled=True))

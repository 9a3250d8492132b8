"""How far a point is from the minimiser, in terms that no choice of units changes.

A small gradient proves little: one variable may be in millions, or the valley long and flat. So a
few probes around the point estimate the Newton step d, by conjugate gradients on differences of
the gradient, and the gain in value that d promises. The point is good if d is a small share of
each variable, or the gain a small share of the value.

The first probe moves each variable by the same share of its size. The response y to that move s
gives the preconditioner D = |y/s|, and later directions are kept conjugate to it. A curvature
counts as at least eps·D, below which rounding hides it.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import once
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.walk import Walker

_RESPONSE = 8  # times the slope, that a first probe must cause. A kink gives at most 2.
_RESPONSE_AT_FLOOR = 256  # where the slope is noise, which the response must drown
_LONGER, _LENGTHENINGS = 32, 6  # a first probe with less of a response is tried again
_SHARE = 1e-2  # of the largest response, below which a variable's size may say nothing of its scale
_FLOOR = 32  # units in the last place of x, whose effect on the gradient counts as rounding
_DOUBT = 2e-3  # the share of the value that a valley too flat to measure may seem to hold

_map = jax.tree.map


def accuracy(x: Tree, loose: Any) -> jax.Array:
    """The share of a variable that may remain to go: 7e-5 in float32, and 1e-6 in float64.

    Where rounding allows no more, it is 8e-4 and 1e-5.
    """
    eps = tree.eps(x)
    return tree.scalar(jnp.where(loose, max(eps**0.45, 1e-5), max(eps**0.6, 1e-6)), x)


class Extremes(NamedTuple):
    """What a solve has met on its way. It gives a scale to numbers that have gone to zero."""

    x: Tree  # the largest size of each variable
    slope: Tree  # and of its slope
    value: jax.Array

    def including(self, x: Tree, slope: Tree, value: jax.Array) -> Self:
        def larger(old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(new) > jnp.abs(old), new, old)

        x, slope = _map(larger, (self.x, self.slope), (x, slope))
        return type(self)(x, slope, jnp.maximum(self.value, value))


class Probe(NamedTuple):
    """An estimate under way. Its vectors are real, as `tree.real_form` makes them."""

    base: Point
    sizes: Tree
    length: jax.Array  # of a probe, as a share of the sizes
    grain: jax.Array  # the share of the sizes that rounding may swallow
    step: jax.Array  # of the gradient mapping
    first: tuple[Tree, Tree]  # s and y
    last: tuple[Tree, Tree]
    rest: Tree  # the slope at the end of d
    newton: Tree  # d
    gain: jax.Array
    hidden: (
        jax.Array
    )  # the gain of a move by a whole size, where the curvature is too low to measure
    probes: jax.Array  # that have added to d
    lengthenings: jax.Array
    resized: jax.Array


def _all(condition: Any, *trees: Tree) -> jax.Array:
    return tree.sums(lambda *leaves: (jnp.where(condition(*leaves), 0.0, 1.0),), *trees)[0] == 0


def _largest(v: Tree) -> jax.Array:
    return tree.quick_norm(v, jnp.inf)


def _unit(extreme: jax.Array) -> jax.Array:
    """What a number is small beside. A far start must not make that large."""
    return jnp.minimum(abs(extreme), 1)


def _has_fallen(g: jax.Array, peak: jax.Array, eta: jax.Array) -> jax.Array:
    """Whether a slope has gone to zero with its variable, as at a kink it does not."""
    return abs(g) <= jnp.sqrt(eta) * _unit(peak)


class Examiner(NamedTuple):
    """The transitions of a probe."""

    walker: Walker
    seen: Extremes

    def begin(self, base: Point) -> Probe:
        step, eta = self.walker.mapping_step(base), accuracy(base.x, False)
        x, slope = _real(base.x), _real(self.walker.mapping(base, step))

        def size(x: Any, g: Any, reach: Any, peak: Any) -> jax.Array:
            least = jnp.where((x == 0) | _has_fallen(g, peak, eta), eta * _unit(reach), 0.0)
            return jnp.where(jnp.maximum(abs(x), least) > 0, jnp.maximum(abs(x), least), 1.0)

        sizes = _map(size, x, slope, *map(_real, self.seen[:2]))
        zero, none = tree.scalar(0, x), _map(jnp.zeros_like, x)
        return Probe(
            base=base,
            sizes=sizes,
            length=zero + max(tree.eps(base.x) ** 0.4, 1e-5),
            grain=zero + 4 * tree.eps(base.x),
            step=step,
            first=(none, none),
            last=(none, none),
            rest=slope,
            newton=none,
            gain=zero,
            hidden=zero,
            probes=jnp.int32(0),
            lengthenings=jnp.int32(0),
            resized=jnp.array(False),
        )

    def evident(self, probe: Probe) -> jax.Array:
        """Whether a point is good without a probe, for each variable or its slope has vanished."""
        return _all(lambda far: far == 0, self._far(probe, probe.rest, probe.newton, False, 0.0))

    def trial(self, probe: Probe) -> Tree:
        """Where to evaluate next."""

        def downhill(size: jax.Array, r: jax.Array) -> jax.Array:
            idle = 1.0 if self.walker.prox is None else 0.0  # a prox may be holding the variable
            return size * jnp.where(r == 0, idle, -jnp.sign(r))

        p = tree.negate(self._preconditioned(probe, probe.rest))
        for s, y in (probe.last, probe.first):
            sy, py = tree.sums(lambda s, y, p: (s * y, p * y), s, y, p)
            p = tree.add_scaled(p, jnp.where(sy > 0, -py / sy, 0.0), s)
        p = tree.where(probe.probes == 0, _map(downhill, probe.sizes, probe.rest), p)
        length = tree.ratio(probe.length, _largest(_map(jnp.divide, p, probe.sizes)))
        x, restore = tree.real_form(probe.base.x)
        return self.walker.project(restore(tree.add_scaled(x, length, p)))

    def observe(self, probe: Probe, trial: Point, halted: jax.Array) -> tuple[Probe, Tree]:
        """Take in a probe. Returns the slope at the base too."""
        base, opening = probe.base, probe.probes == 0
        step = jnp.where(opening, self.walker.probing_step(base, trial), probe.step)
        slope, s = _real(self.walker.mapping(base, step)), _real(tree.sub(trial.x, base.x))
        y = tree.sub(_real(self.walker.mapping(trial, step)), slope)
        first = s, _map(lambda y, g: jnp.where(y == 0, -g, y), y, slope)
        first, rest = tree.where(opening, (first, slope), (probe.first, probe.rest))

        def terms(s: Any, y: Any, r: Any, size: Any, y0: Any) -> tuple[jax.Array, ...]:
            return s * y, s * r, s / size * s * abs(y0), size * abs(y), size * abs(r)

        sy, sr, sds, response, pull = tree.sums(terms, s, y, rest, probe.sizes, first[1])
        least = tree.eps(base.x) * sds / probe.length
        alpha = tree.ratio(-sr, jnp.maximum(sy, 0) + least)
        hidden = jnp.where(~opening & (sy < _FLOOR * least), abs(sr) / probe.length, 0.0)

        # A first probe with no clear response shows only that the way is at least so long. One that
        # changes nothing at all shows that the objective rounds x more coarsely than its dtype.
        wanted = jnp.where(halted, _RESPONSE_AT_FLOOR, _RESPONSE) * pull
        faint = opening & ~(response >= wanted)
        unfelt = faint & (response == 0) & (trial.value == base.value)
        alpha = jnp.where(unfelt, 0.0, jnp.where(faint, jnp.minimum(alpha, 1), alpha))
        faint, unfelt, alpha = once((faint, unfelt, alpha))
        gain = -alpha * sr / 2 * jnp.where(faint & (alpha == 1), _LONGER, 1.0)
        longer = jnp.clip(tree.ratio(2 * wanted, response, _LONGER), 4, _LONGER)
        rest = tree.add_scaled(rest, jnp.where(faint, 0.0, alpha), y)
        # No later direction has a part along the first, so what noise puts back there is taken out.
        along, bend = tree.sums(lambda s, y, r: (s * r, s * y), *first, rest)
        again = once(jnp.where(~opening & (bend > 0), -along / bend, 0.0))
        new = probe._replace(
            length=jnp.where(faint, longer * probe.length, probe.length),
            grain=jnp.where(unfelt, _LONGER * probe.length, probe.grain),
            step=step,
            first=first,
            last=(tree.scale(jnp.where(opening, 0, 1), s), y),
            rest=tree.add_scaled(rest, again, first[1]),
            newton=tree.add_scaled(tree.add_scaled(probe.newton, alpha, s), again, first[0]),
            gain=probe.gain + jnp.where(jnp.isfinite(response + trial.value * 0), gain, jnp.nan),
            hidden=jnp.maximum(probe.hidden, hidden),
            probes=probe.probes + (~faint).astype(jnp.int32),
            lengthenings=probe.lengthenings + faint.astype(jnp.int32),
        )
        return new, slope

    def at_floor(self, probe: Probe, slope: Tree) -> jax.Array:
        """Whether the slope is no more than a few units in the last place of x would cause."""
        pull, response = tree.sums(
            lambda size, g, y: (size * abs(g), size * abs(y)), probe.sizes, slope, probe.first[1]
        )
        floor = _FLOOR * tree.eps(probe.base.x) * response / probe.length
        return (probe.probes > 0) & (pull <= floor)

    def on_plateau(self, probe: Probe) -> jax.Array:
        """Whether a variable that once had a slope has ceased to matter."""
        nil = tree.eps(probe.base.x) * probe.length

        def matters(s: jax.Array, y: jax.Array, peak: jax.Array) -> jax.Array:
            return (s == 0) | (abs(y) >= nil * _unit(peak))

        return ~_all(matters, *probe.first, _real(self.seen.slope))

    def rounding(self, probe: Probe) -> Tree:
        """What a few units in the last place of x do to the gradient."""
        return tree.scale(4 * tree.eps(probe.base.x) / probe.length, probe.first[1])

    def conclude(
        self, probe: Probe, slope: Tree, loose: jax.Array, budget: jax.Array
    ) -> tuple[Probe, jax.Array, jax.Array]:
        """The probe that goes on, whether it is over, and if so whether the point is good."""
        eps, eta = tree.eps(probe.base.x), accuracy(probe.base.x, loose)
        responses = _map(lambda size, y: size * abs(y), probe.sizes, probe.first[1])
        leftover = self._preconditioned(probe, probe.rest)
        unexplored, pull, first_pull, energy = tree.sums(
            lambda r, z, g, size, e: (r * z, size * abs(r), size * abs(g), e),
            *(probe.rest, leftover, slope, probe.sizes, responses),
        )

        # A constant in f must not make every gain look small, so the value counts only as far as
        # it has fallen. A gain that rounding x would undo is none.
        value = tree.scalar(self.walker.value(probe.base), eta)
        fallen = tree.scalar(self.seen.value, eta) - value
        share = jnp.where(loose, jnp.maximum(eta**2, eps**0.65), eta**2)
        allowed = share * jnp.minimum(abs(value), fallen + eta * abs(value))
        rounding = probe.grain**2 * energy / probe.length
        allowed += rounding

        def meets(weight: Any) -> tuple[jax.Array, jax.Array, Tree]:
            """Both tests, where the slope that is left meets the curvature D/weight."""
            d = _map(lambda d, z: abs(d) + weight * abs(z), probe.newton, leftover)
            far = self._far(probe, slope, d, loose, eta)
            return _all(lambda a: a == 0, far), probe.gain + weight * unexplored / 2 <= allowed, far

        measured = probe.probes > 0
        found, at_worst = jnp.logical_or(*meets(0.0)[:2]), meets(1 / eps)
        doubt = jnp.where(abs(value) <= rounding, jnp.inf, _DOUBT * abs(value))
        certain = (at_worst[0] | at_worst[1]) & (pull <= doubt)
        # Twice as many probes as variables leave a slope only where the curvature is very low.
        thorough = (budget > 2 * tree.size(probe.rest)) & (self.walker.prox is None)
        near, slight, far = meets(tree.scalar(jnp.where(thorough, eps**-0.6, 1.0), eta))
        over = ~found | measured & (certain | (probe.probes >= budget))
        over |= probe.lengthenings > _LENGTHENINGS
        over, near, slight = once((over, near, slight))

        # A variable that has hardly left zero can hide any gain. Give it the size at which it
        # matters, and look again.
        largest, far = _largest(responses), tree.where(thorough, at_worst[2], far)

        def growth(far: jax.Array, e: jax.Array) -> jax.Array:
            return jnp.where(
                (far > 0) & (e < _SHARE * largest), tree.ratio(largest / 4, e, 1.0), 1.0
            )

        factors = _map(growth, far, responses)
        sizes = tree.where(over, _map(jnp.multiply, probe.sizes, factors), probe.sizes)
        good = measured & (near | slight) & jnp.isfinite(probe.gain) & (probe.hidden <= doubt)
        good &= ~thorough | (pull <= jnp.maximum(doubt, _DOUBT * first_pull))
        again = over & good & ~probe.resized & (_largest(factors) > 1)
        again, over, good = once((again, over & ~again, good))
        afresh = self.begin(probe.base)._replace(resized=jnp.array(True))
        probe = tree.where(again, afresh, probe)._replace(sizes=sizes)
        return probe, over, good

    def sizes(self, probe: Probe) -> Tree:
        """The size of each variable, in the structure of x."""
        return _map(jnp.abs, tree.real_form(probe.base.x)[1](probe.sizes))

    def _preconditioned(self, probe: Probe, r: Tree) -> Tree:
        """D⁻¹r."""
        moves = tree.scale(probe.length, probe.sizes)
        return _map(lambda r, s, y: tree.ratio(r, abs(y)) * s, r, moves, probe.first[1])

    def _far(self, probe: Probe, slope: Tree, d: Tree, loose: Any, share: Any) -> Tree:
        """1 for each variable that has more than a share of its size to go, else 0."""
        eps, eta = tree.eps(probe.base.x), accuracy(probe.base.x, loose)

        def entry(x: Any, d: Any, g: Any, reach: Any, peak: Any) -> jax.Array:
            vanished = (abs(x) + abs(d) <= eta * _unit(reach)) & _has_fallen(g, peak, eta)
            plateau = abs(g) <= eps**1.5 * _unit(peak)
            return jnp.where((abs(d) < share * abs(x)) | vanished | plateau, 0 * eta, 1.0)

        return _map(entry, _real(probe.base.x), d, slope, *map(_real, self.seen[:2]))


def _real(x: Tree) -> Tree:
    return tree.real_form(x)[0]

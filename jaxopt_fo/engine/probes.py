"""Probes around a point: the rounding of its gradient, and the Newton step d that is left.

They need only values and gradients. docs/stopping.md describes their stages.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.oracle import noise as noise_of
from jaxopt_fo.engine.stopping import accuracy
from jaxopt_fo.engine.verdict import FLOOR
from jaxopt_fo.engine.walk import Walker

DIRECTIONS = 20  # the most in one examination
_DROWN = 8  # times the slope, that a probe must change it by. A kink gives at most 2.
_LONGER = 32  # the factor on a probe that has shown no curvature at all
_TRIES = 14  # lengths of a probe, which then spans the digits of any dtype
_BALANCE = 1e-4  # of the largest wᵢyᵢ, below which a variable has not been moved enough to matter
_PAIRS = 2**16  # entries of the directions that are kept for conjugacy, or compared for twins
_INVARIANT = 1e-3  # the share of a direction left by conjugation, at which Lanczos has seen all

_ROUNDING, _SCALING, _CONJUGATE, DONE = range(4)


class Probes(NamedTuple):
    """What the probes have found. Its arrays are real, as `tree.real_form` makes them."""

    stage: jax.Array
    budget: jax.Array  # of directions that the slope leads
    symmetric: jax.Array  # the variables among which negative curvature is sought after those
    certain: jax.Array  # whether to go on even if the gradient is above its floor
    move: jax.Array  # the next one
    tries: jax.Array  # of that move
    step: jax.Array  # of the gradient mapping
    grain: jax.Array  # |δ|
    noise: jax.Array  # ν
    floor: jax.Array  # the size of ν, as the residual measures it
    blur: jax.Array  # the rounding of the value
    lengths: jax.Array  # |w|
    response: jax.Array  # |y|
    heaviest: jax.Array  # the largest wᵢyᵢ before any variable's move grew on its own
    moves: jax.Array  # the last directions, as rows,
    changes: jax.Array  # and their changes of gradient
    directions: jax.Array  # how many have been measured
    slope: jax.Array  # at x + d, by the quadratic model
    newton: jax.Array  # d
    gain: jax.Array
    hidden: jax.Array  # the most that slope and rounding could gain along a lengthened direction
    lowest: tuple[jax.Array, jax.Array]  # the least value seen, and its point

    def at_floor(self, residual: jax.Array) -> jax.Array:
        """Whether a gradient is no more than its own rounding."""
        return residual <= FLOOR * self.floor

    def scaled(self, v: jax.Array) -> jax.Array:
        """D⁻¹v."""
        return tree.ratio(v, self.response) * self.lengths

    @property
    def work(self) -> jax.Array:
        return self.lengths * self.response

    def balanced(self, s: Any, y: Any, curved: Any) -> tuple["Probes", jax.Array, jax.Array]:
        """After a scaling move: the probes; which variables must go further; and whether one that
        hardly matters has gone so far as to switch others off."""
        scaling, work = self.stage == _SCALING, abs(s * y)
        growing = scaling & (self.tries < _TRIES)
        heaviest = jnp.where(self.heaviest > 0, self.heaviest, jnp.max(work, initial=0))
        free = 2 * abs(s) > abs(self.move)  # no bound has cut the move short
        weak = growing & free & (work > 0) & (work < _BALANCE * heaviest)
        mattered = growing & (self.heaviest > 0) & (self.work > _BALANCE * heaviest)
        new = self._replace(
            lengths=jnp.where(scaling & (s != 0), abs(s), self.lengths),
            response=jnp.where(scaling, abs(y), self.response),
            heaviest=jnp.where(curved | ~scaling, heaviest, 0.0),
        )
        return new, weak, jnp.any(mattered & (work < _BALANCE * self.work))


class Prober(NamedTuple):
    """The transitions of the probes around one point."""

    walker: Walker
    base: Point
    origin: tuple[Tree, jax.Array]  # the start of the solve, and its value
    norm: float

    def begin(self, wanted: Any, budget: Any, certain: Any) -> Probes:
        """Before the first probe."""
        x, step = _real(self.base.x), self.walker.mapping_step(self.base)
        slope, zero, none = self._mapping(self.base, step), tree.scalar(0, x), jnp.zeros_like(x)
        # A slope of zero is probed in either sense, unless it is the prox that has made it so.
        idle = jnp.where(_real(self.base.grad) == 0, tree.signs(x, 0), 0.0)
        size = jnp.where(x != 0, abs(x), jnp.where(self.travel > 0, self.travel, 1.0))
        grain = 2 * tree.eps(self.base.x) * size
        move = grain * jnp.where(slope == 0, idle, -jnp.sign(slope))
        pairs = max(min(x.size - 1, DIRECTIONS, max(_PAIRS // max(x.size, 1), 2)), 1)
        rows = jnp.broadcast_to(none, (pairs, *x.shape))
        return Probes(
            stage=jnp.where(wanted & jnp.any(move != 0), jnp.int32(_ROUNDING), DONE),
            budget=budget,
            symmetric=flow.cond(wanted, self._symmetric, lambda *_: none != 0, slope, grain),
            certain=certain,
            move=move,
            tries=jnp.int32(0),
            step=step,
            grain=grain,
            lengths=grain,
            moves=rows,
            changes=rows,
            directions=jnp.int32(0),
            slope=slope,
            lowest=(self.value(self.base), x),
            **dict.fromkeys(("noise", "response", "newton"), none),
            **dict.fromkeys(("floor", "blur", "heaviest", "gain", "hidden"), zero),
        )

    def _symmetric(self, slope: jax.Array, grain: jax.Array) -> jax.Array:
        """The variables that have never had a slope, or have a twin. Only by their symmetry does
        descent end on a saddle, and then no slope leads off it."""
        level = _real(self.base.grad) == 0
        sizes = jnp.where(level | (slope != 0), abs(_real(self.base.x)), jnp.inf)
        flat = tree.gathered(sizes).ravel()
        some = flat[:: max(flat.size // max(_PAIRS // max(flat.size, 1), 2), 1)]
        gaps = abs(sizes[..., None] - jnp.expand_dims(some, range(sizes.ndim)))
        twins = jnp.sum(gaps <= _DROWN * grain[..., None]) > jnp.sum(some < jnp.inf)
        # One pair shows the symmetry. Others may have drifted apart, or be missing from the sample.
        alike = jnp.sum(gaps < self.share * sizes[..., None] + grain[..., None], -1) > 1
        return twins & (alike | (some.size < flat.size)) | level & (self.travel == 0)

    def trial(self, probes: Probes) -> Tree:
        """Where to evaluate next."""
        x, restore = tree.real_form(self.base.x)
        return self.walker.project(restore(x + probes.move))

    def observe(self, probes: Probes, trial: Point) -> Probes:
        """Take in a probe."""
        first, value = probes.stage == _ROUNDING, self.value(trial)
        step = jnp.where(first, self.walker.probing_step(self.base, trial), probes.step)
        slope, s = self._mapping(self.base, step), _real(trial.x) - _real(self.base.x)
        y, rise = self._mapping(trial, step) - slope, value - self.value(self.base)
        lowest = tree.where(value < probes.lowest[0], (value, _real(trial.x)), probes.lowest)
        probes = probes._replace(step=step, tries=probes.tries + 1, lowest=lowest)
        return flow.cond(
            first,
            lambda: self._rounded(probes._replace(slope=slope), trial, s, y, rise),
            lambda: self._curved(probes, s, y, rise),
        )

    def _rounded(self, probes: Probes, trial: Point, s: Any, y: Any, rise: Any) -> Probes:
        """After δ. An objective that adds x to larger numbers needs a longer move to feel it."""
        step, x = self.walker.mapping_step(self.base), _real(self.base.x)
        reported = self._mapping(self.base, step)
        floor = tree.norm(self._mapping(trial, step) - reported, self.norm)
        felt = (floor > 0) & jnp.isfinite(floor + rise)
        again = (floor == 0) & (probes.tries <= _TRIES // 3)
        new = probes._replace(
            grain=jnp.where(felt, jnp.maximum(abs(s), probes.grain), probes.grain),
            noise=jnp.where(felt, y, 0.0),
            floor=jnp.where(felt, floor, 0.0),
            blur=jnp.where(felt, abs(rise), 0.0),
        )
        sizes = jnp.minimum(self.travel, jnp.maximum(abs(x), accuracy(self.base.x) * self.travel))
        lengths = self.share * sizes + 4 * _DROWN * new.grain
        sense = jnp.where((s == 0) & (reported == 0), -1, 1) * jnp.sign(probes.move)  # off a bound
        onward = probes.certain | new.at_floor(tree.norm(reported, self.norm))
        stage = jnp.where(onward, jnp.int32(_SCALING), DONE)
        new = new._replace(stage=stage, move=sense * lengths, tries=jnp.int32(0), lengths=lengths)
        return tree.where(again, probes._replace(move=_LONGER * probes.move), new)

    def _curved(self, probes: Probes, s: Any, y: Any, rise: Any) -> Probes:
        """After a longer move: take its curvature, or try another length."""
        first, spent = probes.tries == 1, probes.tries >= _TRIES
        sloped = (probes.stage == _CONJUGATE) & (probes.directions < probes.budget)
        lanczos = (probes.stage == _CONJUGATE) & ~sloped
        curvature, slope, noise = (jnp.sum(s * v) for v in (y, probes.slope, probes.noise))
        wanted, value = _DROWN * (abs(slope) + abs(noise)), self.value(self.base)
        wall = ~jnp.isfinite(curvature + rise) | ~first & (rise > abs(value) + wanted / _BALANCE)
        curved = ~wall & (curvature > wanted)
        flat = sloped & spent & ~curved
        back = probes._replace(move=jnp.sign(s) * probes.lengths, tries=jnp.int32(_TRIES))
        probes, weak, overshot = probes.balanced(s, y, curved)

        # Only rounding makes the value of a short move differ from what the gradients say.
        miss = abs(rise - slope - curvature / 2)
        rounded = first & (miss > wanted + abs(curvature)) & (miss <= noise_of(self.base))
        probes = probes._replace(
            budget=jnp.where(flat, probes.directions + 1, probes.budget),  # the slope leads no more
            blur=jnp.maximum(probes.blur, jnp.where(rounded, miss, 0.0)),
            hidden=jnp.maximum(probes.hidden, jnp.where(sloped & ~first, wanted / _DROWN, 0.0)),
        )
        longer = jnp.where(curvature > 0, jnp.clip(2 * wanted / curvature, 4, _LONGER), _LONGER)
        # Off a saddle, long leaps would miss the dip. Elsewhere they are needed to cross a plateau.
        longer = jnp.where(lanczos & (curvature < -wanted), _DROWN, longer)
        factor = jnp.where(curvature > wanted, jnp.where(weak, _LONGER, 1.0), longer)
        move = jnp.where(wall, 1 / _DROWN, factor) * probes.move
        again = probes._replace(stage=jnp.where(spent, DONE, probes.stage), move=move)
        seen = tree.where(flat, (0, 1, 0), (y, curvature, slope))
        return flow.cond(
            (curved & ~jnp.any(weak) | flat) & ~overshot,
            lambda: self._conjugate(probes, s, *seen),
            lambda: tree.where(overshot, back, again),
        )

    def _conjugate(self, probes: Probes, s: Any, y: Any, curvature: Any, slope: Any) -> Probes:
        """A step of conjugate gradients along s, and the next direction."""
        alpha, count = -slope / curvature, probes.directions + 1
        rest = probes.slope + alpha * y
        held = jnp.where(count < probes.budget, count, count - probes.budget)  # Lanczos's own
        place = (held - 1) % len(probes.moves)
        moves = jax.lax.dynamic_update_index_in_dim(probes.moves, s, place, 0)
        changes = jax.lax.dynamic_update_index_in_dim(probes.changes, y / curvature, place, 0)

        def conjugated(k: jax.Array, p: jax.Array) -> jax.Array:
            return p - jnp.sum(p * changes[k]) * moves[k]

        # After the slope, the change of gradient leads on: Lanczos's method, from a random start.
        # It moves the symmetric variables that matter, by lengths that give them all one wᵢyᵢ.
        sloped, work = count < probes.budget, probes.work
        felt = probes.symmetric & (work > _BALANCE * probes.heaviest)
        even = jnp.where(felt, probes.lengths * jnp.sqrt(jnp.max(work, initial=0) / work), 0.0)
        lead = jnp.where(count == probes.budget, tree.signs(y, 1), y * even / curvature)
        downhill = -probes.scaled(jnp.where(jnp.any(rest != 0), rest, y))
        seed, units = tree.where(sloped, (downhill, probes.lengths), (lead * even, even))
        p = flow.fori_loop(0, jnp.minimum(held, len(moves)), conjugated, seed)
        length, before = (jnp.max(tree.ratio(abs(v), units), initial=0) for v in (p, seed))
        onward = count < probes.budget + jnp.minimum(jnp.sum(felt, dtype=jnp.int32), DIRECTIONS)
        onward &= (count <= probes.budget) | (length > _INVARIANT * before)
        return probes._replace(
            stage=jnp.where(onward, jnp.int32(_CONJUGATE), DONE),
            move=jnp.where(length > FLOOR * tree.eps(p) * before, p / length, -s),
            tries=jnp.int32(0),
            moves=moves,
            changes=changes,
            directions=count,
            slope=rest,
            newton=probes.newton + alpha * s,
            gain=probes.gain - alpha * slope / 2,
        )

    @property
    def travel(self) -> jax.Array:
        """How far each variable has come."""
        return abs(_real(self.base.x) - _real(self.origin[0]))

    @property
    def share(self) -> float:
        """Of a variable's size, by which a probe moves it. That drowns a slope that is accurate."""
        return 2 * _DROWN * accuracy(self.base.x)

    def _mapping(self, point: Point, step: jax.Array) -> jax.Array:
        return _real(self.walker.mapping(point, step))

    def value(self, point: Point) -> jax.Array:
        """The value with the penalty, in the dtype of the probes."""
        return tree.scalar(self.walker.value(point), point.x)


def _real(x: Tree) -> jax.Array:
    return tree.real_form(x)[0]

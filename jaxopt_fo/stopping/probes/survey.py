"""The last stage: a look far from the point, where nothing near it can tell.

It has up to six parts:

- the Newton step, which may reach what a method that has halted cannot;
- a move of one variable alone, whose slope the rounding of the others may hide;
- all variables shrunk together, since large terms that cancel leave a value that is all rounding;
- a fit's variables that a bound holds, off that bound, since they may be switching others off;
- the variables that have no effect, back at their starts, since they may switch each other off;
- each of them at other orders of magnitude, since it may be on a plateau.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.objective.squares import FEW_COLUMNS
from jaxopt_fo.stopping.probes.diagonal import Diagonal, share
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.site import Sample, Site
from jaxopt_fo.stopping.verdict import SETTLED

_FAINT = 1e-6  # the share of the value, by which a variable is idle if its whole size does no more
_STEEPER = 100  # times its effect here, that a variable on a plateau has elsewhere
_CLEAR = 16  # times its rounding, from which a fall of the value is no chance
_FAR = 2.0**-7  # the share of a variable, that not even bfloat16 rounds away
_TURNS = 4  # idle variables that are tried

# The factors on x are powers of two, by which terms that cancel exactly still do.
_SHRINKING = 2.0 ** -np.array([4, 12, 24])
_ORDERS = 2.0 ** np.outer([2, 4, 7, 11, 16, 24, 40], [-1, 1]).ravel()
_FACTORS = np.concatenate([[1.0, 1.0], _SHRINKING, [1.0, 1.0], _ORDERS])
_NEWTON, _ALONE, _SHRUNK, _RELEASED, _RETURNED, _ELSEWHERE = range(6)
_PARTS = np.repeat(np.arange(6, dtype=np.int32), [1, 1, len(_SHRINKING), 1, 1, len(_ORDERS)])


def lone_move(site: Site, slope: jax.Array, rounding: Rounding, scaling: Diagonal) -> jax.Array:
    """A move that promises a clear fall, of the variable whose slope is most above its rounding.

    Deep in a funnel with no floor, the rounding of x is a part of the value, and hides which that
    is. Then each variable has a move.
    """
    floors = jnp.maximum(abs(rounding.gradient), scaling.diagonal * rounding.x)
    prominence = tree.ratio(abs(slope), floors, jnp.where(slope == 0, 0, jnp.inf))
    chosen = tree.only_first((prominence == jnp.max(prominence, initial=0)) & (slope != 0))
    has_fallen_far = site.value < -site.progress / 2
    is_blurred = has_fallen_far & (rounding.of_point > SETTLED * abs(site.value))
    chosen |= is_blurred & (slope != 0) & (site.variables <= FEW_COLUMNS)
    promise = SETTLED * abs(site.value) + _CLEAR * rounding.value
    least = share(site.base.x) * abs(site.x)  # a shorter way to go would be no fault
    return jnp.where(chosen, -jnp.sign(slope) * jnp.maximum(promise / abs(slope), least), 0.0)


def idle(site: Site, scaling: Diagonal, slope: jax.Array) -> jax.Array:
    """The variables with no effect here. Among many, there are nearly always some: none counts."""
    has_stood_still = site.travel < abs(site.x) / 2  # unlike one that has come near to zero
    by_probes = ~scaling.matters | (has_stood_still & (scaling.lengths > abs(site.x) / 4))
    by_model = site.diagonal * site.x * site.x <= _FAINT * abs(site.value)
    has_no_effect = jnp.where(site.has_fresh_model, by_model, by_probes)
    return has_no_effect & ~site.is_held(slope) & (site.variables <= FEW_COLUMNS)


def release(site: Site, slope: jax.Array) -> jax.Array:
    """A move of the held variables of a fit, by their sizes and away from their bounds."""
    is_held = site.is_held(slope) & site.is_fit
    return jnp.where(is_held, jnp.sign(tree.real(site.base.grad)) * site.sizes, 0.0)


class Survey(NamedTuple):
    pending: jax.Array  # for each factor, whether its probe is still to be made
    lone_move: jax.Array  # of each variable that has yet to make one
    release: jax.Array
    is_undercut: jax.Array  # that move, or shrinking, has lowered the value
    idle: jax.Array
    waiting: jax.Array  # the idle variables that have not had their turn
    turns: jax.Array
    steepest: jax.Array  # the largest |gᵢ|/√|f| at any probe, which is the root of a curvature
    unfelt: jax.Array  # the variables that a probe has moved far, with no slope and no rise
    is_nonconvex: jax.Array  # the tangent at some probe passes clearly above the point
    curvature: jax.Array  # the most that the probes have shown of each variable's own, without prox

    @classmethod
    def unmeasured(cls, x: jax.Array) -> Self:
        zero, none = jnp.zeros_like(x), jnp.zeros_like(x, bool)
        return cls(
            pending=jnp.zeros(len(_FACTORS), bool),
            lone_move=zero,
            release=zero,
            is_undercut=jnp.array(False),
            idle=none,
            waiting=none,
            turns=jnp.int32(0),
            steepest=zero,
            unfelt=none,
            is_nonconvex=jnp.array(False),
            curvature=zero,
        )

    def begun(
        self,
        takes_newton: Any,
        lone_move: jax.Array,
        shrinks: Any,
        release: jax.Array,
        idle: jax.Array,
    ) -> Self:
        """With the parts that are wanted."""
        releases = jnp.any(idle) & jnp.any(release != 0)
        moves_alone, has_idle = jnp.any(lone_move != 0), jnp.any(idle)
        parts = jnp.stack([takes_newton, moves_alone, shrinks, releases, has_idle, has_idle])
        return self._replace(
            pending=parts[_PARTS], lone_move=lone_move, release=release, idle=idle, waiting=idle
        )

    @property
    def is_done(self) -> jax.Array:
        return ~jnp.any(self.pending)

    def target(self, x: jax.Array, start: jax.Array, newton: jax.Array) -> jax.Array:
        """The next probe."""
        part, factor = self._next(_PARTS), self._next(tree.scalar(_FACTORS, x))
        move = jnp.where(part == _NEWTON, newton, jnp.where(part == _ALONE, self._lone, 0.0))
        move = jnp.where(part == _RELEASED, self.release, move)
        elsewhere = jnp.where(tree.only_first(self.waiting), factor * jnp.where(x == 0, 1.0, x), x)
        target = jnp.where(part == _ELSEWHERE, elsewhere, factor * x + move)
        return jnp.where((part == _RETURNED) & self.idle, start, target)

    def measured(self, sample: Sample, slope: jax.Array) -> Self:
        """After a probe of its own. Shrinking goes on only while it lowers the value."""
        part, is_lower = self._next(_PARTS), sample.rise < 0
        has_kept_promise = is_lower & (sample.rise <= jnp.sum(slope * self._lone) / 2)
        is_undercut = jnp.where(part == _ALONE, has_kept_promise, (part == _SHRUNK) & is_lower)
        pending = self.pending & ~tree.only_first(self.pending)
        pending &= ~((part == _SHRUNK) & ~is_lower & (_PARTS == _SHRUNK))

        has_moved = (part == _ALONE) & tree.only_first(self.lone_move != 0)
        left = jnp.where(has_moved, 0.0, self.lone_move)
        pending |= (part == _ALONE) & (_PARTS == _ALONE) & jnp.any(left != 0) & ~is_undercut

        turn_is_over = (part == _ELSEWHERE) & ~jnp.any(pending)
        waiting = self.waiting & ~(turn_is_over & tree.only_first(self.waiting))
        turns = self.turns + turn_is_over.astype(jnp.int32)
        has_next_turn = turn_is_over & jnp.any(waiting) & (turns < _TURNS)
        return self._replace(
            pending=pending | (has_next_turn & (_PARTS == _ELSEWHERE)),
            lone_move=left,
            is_undercut=self.is_undercut | is_undercut,
            waiting=waiting,
            turns=turns,
        )

    def noted(self, site: Site, trial: Point) -> Self:
        """After a probe of any stage."""
        move = tree.real(trial.x) - site.x
        slope = tree.real(trial.grad)
        value = site.value_at(trial)
        rise = value - site.value

        # A variable that is merely near zero looks idle too, and any effect may grow far away. So
        # a fresh model lets only a move count that its curvature calls harmless.
        is_harmless = site.diagonal * move * move <= abs(site.value)
        counts = is_harmless | ~site.has_fresh_model
        steepness = abs(slope) / jnp.sqrt(abs(value))
        is_steeper = counts & (steepness > self.steepest)

        has_gone_far = (abs(move) > _FAR * site.sizes) | site.is_padding
        is_level = (rise == 0) & jnp.all(slope == 0)

        # A convex function lies above each of its tangents.
        tangent_over_point = rise - jnp.sum(slope * move)
        defies_convexity = tangent_over_point > SETTLED * (abs(rise) + abs(site.value))

        # By Cauchy and Schwarz, no diagonal entry of the Hessian is below yᵢ²/sᵀy.
        curvature = self.curvature
        if site.is_coupled:
            y = slope - tree.real(site.base.grad)
            curvature = jnp.fmax(curvature, y * tree.ratio(y, abs(jnp.sum(move * y))))
        return self._replace(
            curvature=curvature,
            steepest=jnp.where(is_steeper, steepness, self.steepest),
            unfelt=self.unfelt | (has_gone_far & is_level),
            is_nonconvex=self.is_nonconvex | defies_convexity,
        )

    @property
    def is_level(self) -> jax.Array:
        """Whether there are variables, and none of them has any effect."""
        return jnp.all(self.unfelt) & (self.unfelt.size > 0)

    def on_plateau(self, diagonal: jax.Array) -> jax.Array:
        """The variables that matter elsewhere, and not here, where they have this curvature.

        One below the least normal number is unknown, since a CPU flushes it to zero.
        """
        at_most = jnp.maximum(diagonal, float(jnp.finfo(diagonal.dtype).tiny))
        return self.idle & (self.steepest > _STEEPER * jnp.sqrt(at_most))

    @property
    def _lone(self) -> jax.Array:
        return jnp.where(tree.only_first(self.lone_move != 0), self.lone_move, 0.0)

    def _next(self, table: Any) -> jax.Array:
        return jnp.take(table, tree.first_place(self.pending), mode="clip")

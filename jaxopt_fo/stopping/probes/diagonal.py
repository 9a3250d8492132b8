"""The second stage: a move w, of such lengths that every variable has its say in the change y."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.solve.goal import accuracy
from jaxopt_fo.stopping.probes.length import DOMINANT
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.site import Sample, Site

_BALANCE = 1e-4  # of the largest wᵢyᵢ, below which a variable has not been moved enough to matter


def share(x: Tree) -> float:
    """Of a variable's size, by which it is first moved. That outweighs a slope that is accurate."""
    return 2 * DOMINANT * accuracy(x)


def first_lengths(site: Site, rounding: Rounding) -> jax.Array:
    """They are a little uneven, so that the moves of equal variables do not cancel."""
    sizes = jnp.where(_has_underflowed(site), site.sizes_at_zero, site.sizes)
    sizes = jnp.minimum(site.travel, sizes)
    lengths = share(site.base.x) * sizes + 4 * DOMINANT * rounding.x
    return lengths * abs(tree.signs(lengths, 0))


def _has_underflowed(site: Site) -> jax.Array:
    """The variables that are so near zero, and so level there, that a move by their own share
    would do work that underflows. They could never have their say."""
    tiny, part = float(jnp.finfo(site.x.dtype).tiny), share(site.base.x)
    length, response = part * abs(site.x), part * abs(tree.real(site.base.grad))
    return (length < tiny**0.5) & (length * response < tiny)


class Diagonal(NamedTuple):
    """The diagonal D = |y/w| that stands for the Hessian."""

    lengths: jax.Array  # |w|
    response: jax.Array  # |y|
    heaviest: jax.Array  # the largest wᵢyᵢ before any variable's move grew on its own

    @classmethod
    def unmeasured(cls, rounding: Rounding) -> Self:
        return cls(rounding.x, jnp.zeros_like(rounding.x), tree.scalar(0, rounding.x))

    @property
    def work(self) -> jax.Array:
        return self.lengths * self.response

    @property
    def diagonal(self) -> jax.Array:
        return tree.ratio(self.response, self.lengths)

    @property
    def is_mute(self) -> jax.Array:
        """Which variables have had no say at all."""
        return self.work <= tree.eps(self.work) * jnp.max(self.work, initial=0)

    @property
    def matters(self) -> jax.Array:
        """Which variables have had their say."""
        return self.work > _BALANCE * self.heaviest

    def solve(self, v: jax.Array) -> jax.Array:
        """D⁻¹v."""
        return tree.ratio(v, self.response) * self.lengths

    def measured(self, sample: Sample, is_curved: Any) -> Self:
        s, y, _ = sample
        return self._replace(
            lengths=jnp.where(s != 0, abs(s), self.lengths),
            response=abs(y),
            heaviest=jnp.where(is_curved, self._heaviest(sample), 0.0),
        )

    def weak(self, sample: Sample, asked: jax.Array) -> jax.Array:
        """The variables that must go further than the move that was `asked` for."""
        work = abs(sample.move * sample.change)
        is_free = 2 * abs(sample.move) > abs(asked)  # no bound has cut the move short
        has_any_say = work >= jnp.finfo(work.dtype).tiny  # on a CPU, anything less is zero
        return is_free & has_any_say & (work < _BALANCE * self._heaviest(sample))

    def has_overshot(self, sample: Sample) -> jax.Array:
        """Whether a variable that hardly matters has gone so far as to switch others off."""
        is_off = abs(sample.move * sample.change) < _BALANCE * self.work
        return (self.heaviest > 0) & jnp.any(self.matters & is_off)

    def _heaviest(self, sample: Sample) -> jax.Array:
        largest = jnp.max(abs(sample.move * sample.change), initial=0)
        return jnp.where(self.heaviest > 0, self.heaviest, largest)

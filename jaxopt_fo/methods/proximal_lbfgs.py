"""Limited-memory BFGS with any prox: its pairs, and its search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import with_row
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.line_search.decrease import witness
from jaxopt_fo.methods.proximal_model import derivative_of, least, metric_of
from jaxopt_fo.methods.secants import require_pairs, shared_capacity
from jaxopt_fo.objective.oracle import Oracle, Point, noise, noise_in_step, rise
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Paddable, WarmStarting
from jaxopt_fo.rules.rule import Move, Proximal

_DECREASE = 1e-4  # the share of the model's linear decrease that a step must deliver
_TRIALS = 40


@with_own_gradient
class ProximalLbfgsState(NamedTuple):
    """Its vectors are real and flat, as `tree.ravel` makes them."""

    move: jax.Array
    grad: jax.Array
    rows: jax.Array  # Sᵀ above Yᵀ, each a ring, with every pair scaled to sᵀy = 1
    products: jax.Array  # of all rows with each other
    births: jax.Array  # the number of each pair, and 0 for an empty place
    anchor: jax.Array  # the last argument of the prox
    delta: jax.Array  # 0 before the first step


class _ArcSearch(NamedTuple):
    """Backtracking along the arc prox(x + α(target − x), αΔ⁻¹), which ends at z."""

    target: jax.Array
    metric: jax.Array
    size: jax.Array  # α
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    trials: jax.Array


@node
class ProximalLbfgs(Proximal, Paddable, WarmStarting):
    prox: Prox
    capacity: int = static()
    searches = descends = True

    def initial_state(self, x: Tree) -> ProximalLbfgsState:
        flat, m = tree.ravel(x)[0], self.capacity
        require_pairs(flat, m)
        zero = jnp.zeros_like(flat)
        return ProximalLbfgsState(
            move=zero,
            grad=zero,
            rows=jnp.broadcast_to(zero, (2 * m, zero.size)),
            products=jnp.zeros((2 * m, 2 * m), zero.dtype),
            births=jnp.zeros(m, jnp.int32),
            anchor=flat,
            delta=tree.scalar(0, x),
        )

    def padded(self, padding: Padding) -> Paddable | None:
        if (prox := self.prox._padded(padding)) is None:
            return None
        return _PaddedProximalLbfgs(prox, shared_capacity(self.capacity, padding), self.capacity)

    def by_axes(self, state: ProximalLbfgsState) -> ProximalLbfgsState:
        m = len(state.births)
        rows, products = state.rows.reshape(2, m, -1), state.products.reshape(2, m, 2, m)
        return state._replace(rows=rows, products=products)

    def warm_start(self, state: ProximalLbfgsState, change: Tree) -> ProximalLbfgsState:
        return state._replace(grad=state.grad + tree.ravel(change)[0])

    def step(self, state: ProximalLbfgsState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        (point, unravel), g = tree.ravel(x), tree.ravel(g)[0]
        s, y = state.move, g - state.grad
        state, sound = _remembered(state._replace(grad=g), s, y, self._oldest(state.births))
        whole = all(leaf.dtype == g.dtype for leaf in jax.tree.leaves(x))  # to hold the metric
        entrywise = self.prox.exact_mapping and whole and g.size > 1
        metric = metric_of(state) if entrywise else jnp.ones((), g.dtype)
        operator = self._in(metric, unravel)

        def prox(v: jax.Array, step: jax.Array) -> jax.Array:
            return tree.ravel(operator(unravel(v), step))[0]

        slide = derivative_of(prox, point)
        state = state._replace(delta=_delta(state, s, y, sound, metric, slide))
        if slide is None:  # proximal gradient steps, with the length of Barzilai and Borwein
            target = point - g / state.delta
        else:
            target = least(state, point, metric, prox, slide, lambda v: self.prox.value(unravel(v)))
        search = _ArcSearch(target, metric, tree.scalar(1, x), jnp.array(False), jnp.int32(0))
        return Move(operator(unravel(target), 1 / state.delta), state, search=search)

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        state, search = move.state, move.search
        (x, unravel), z = tree.ravel(here.x), tree.ravel(trial.x)[0]
        before, after = tree.ravel(here.grad)[0], tree.ravel(trial.grad)[0]
        argument, step = x + search.size * (search.target - x), search.size / state.delta

        # By convexity h falls by at least −vᵀd, for its subgradient v at z. Unlike the difference
        # of its values, that keeps its digits near the solution.
        d, v = z - x, (argument - z) / step * search.metric
        slope, bend, promised = tree.sums(
            lambda d, g, g1, v: (g * d, (g1 - g) * d, -(g + v) * d), d, before, after, v
        )
        penalty, rest = self.prox.value(here.x), self.prox.value(trial.x)
        change, tiny = (
            rise(here, trial) + (rest - penalty),
            noise_in_step(here, trial, promised) + noise(here._replace(value=penalty)),
        )
        estimate = bend / 2 + jnp.minimum(
            -promised, slope + (rest - penalty) + tiny * tree.eps(x) ** 0.4
        )
        cancel = abs(change) <= tiny
        by_slopes, contradicted = witness(change, estimate < 0, cancel, search.contradicted)
        fall = jnp.where(by_slopes, -estimate, -change)
        passed = (fall > 0) & (fall >= _DECREASE * promised) & jnp.isfinite(change + bend)
        # A move within the rounding of the prox is none.
        size = abs(x) if self.prox.exact_mapping else 8 * tree.quick_norm(x) / x.size**0.5
        unmoved = cancel & jnp.all(abs(d) <= tree.eps(here.x) * size)
        passed &= ~unmoved

        empty = jnp.all(state.births == 0)
        failed = ~passed & (unmoved | (search.trials + 1 >= _TRIALS))
        failed |= ~passed & ~empty & (promised <= 0)
        share = jnp.clip(jnp.nan_to_num(promised / (2 * (promised - fall)), nan=0.1), 0.1, 0.5)
        end, done, size = tree.where(passed, trial, here), passed | failed, search.size * share
        operator = self._in(search.metric, unravel)
        following = flow.either(
            done,
            lambda: end.x,
            lambda: operator(unravel(x + size * (search.target - x)), size / state.delta),
        )
        state = state._replace(
            move=jnp.where(passed, d, 0.0),
            births=jnp.where(failed, 0, state.births),
            anchor=z + (argument - z) / search.size,
        )
        return Move(
            params=following,
            state=state,
            point=end,
            stalled=failed & empty,
            search=_ArcSearch(search.target, search.metric, size, contradicted, search.trials + 1),
            done=done,
        )

    def _oldest(self, births: jax.Array) -> jax.Array:
        return jnp.argmin(births).astype(jnp.int32)

    def _in(self, metric: jax.Array, unravel: Callable[[jax.Array], Tree]) -> Prox:
        """The prox in a metric."""
        return self.prox._weighted(unravel(1 / metric)) if metric.ndim else self.prox


@node
class _PaddedProximalLbfgs(ProximalLbfgs):
    own_capacity: int  # the pairs that it keeps, which is a number and no shape

    def _oldest(self, births: jax.Array) -> jax.Array:
        is_own = jnp.arange(len(births)) < self.own_capacity
        return super()._oldest(jnp.where(is_own, births, jnp.iinfo(births.dtype).max))


def _remembered(state: ProximalLbfgsState, s: jax.Array, y: jax.Array, place: jax.Array) -> Any:
    """The state with the last pair if its curvature is positive, and whether it is."""
    m, (sy, ss) = len(state.births), tree.sums(lambda s, y: (s * y, s * s), s, y)
    sound = (sy > jnp.finfo(sy.dtype).tiny) & jnp.isfinite(sy + ss) & (ss > 0)
    pair = jnp.where(sound, jnp.stack([s, y]) * jax.lax.rsqrt(sy), 0.0)
    rows = with_row(with_row(state.rows, pair[0], place), pair[1], place + m)
    new = tree.matmul(rows, pair.T)
    index = jnp.arange(2 * m, dtype=jnp.int32)
    column = jnp.where(index[None, :] < m, new[:, :1], new[:, 1:])
    here = index % m == place
    products = jnp.where(here[None, :], column, jnp.where(here[:, None], column.T, state.products))
    births = jnp.where(here[:m], jnp.where(sound, jnp.max(state.births) + 1, 0), state.births)
    return state._replace(rows=rows, products=products, births=births), sound


def _delta(state: ProximalLbfgsState, s: Any, y: Any, sound: Any, metric: Any, slide: Any) -> Any:
    """δ, as the last pair measures it on the free directions."""
    free = 0 * y if slide is None else slide(state.anchor, tree.ratio(1.0, state.delta))(y)
    sy, ss, ypy = tree.sums(lambda s, y, py: (s * y, s * s * metric, y * py / metric), s, y, free)
    # The first step moves x by one, whatever the scale of f. Where f shows no curvature, the steps
    # grow.
    length, flat = tree.norm(state.grad), (ss > 0) & jnp.all(state.births == 0)
    first = jnp.where(length > 0, length, 1.0)
    kept = jnp.where(state.delta > 0, jnp.where(flat, 0.25, 1.0) * state.delta, first)
    return jnp.where(sound & jnp.isfinite(ypy), jnp.maximum(ypy / sy, sy / ss), kept)

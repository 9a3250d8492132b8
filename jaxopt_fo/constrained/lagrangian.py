"""The augmented Lagrangian method, for f(x) + h(c(x)). A constraint is a box for h.

Each round minimises f(x) + h(s) + λᵀ(c − s) + ½ Σ ρᵢ(cᵢ − sᵢ)², with s = prox(c + λ/ρ, 1/ρ), by the
user's method and within its prox. Then λ ← λ + ρ(c − s). The gradient of that function is the
gradient of the Lagrangian at the new λ, so the inner residual is the KKT residual, and c − s
measures feasibility and complementarity at once.

It has the transitions of a `Solver`. A round begins from the last one's evaluation and curvature.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.xla import when
from jaxopt_fo.constrained import violation
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Result, Status, first_status
from jaxopt_fo.engine.probe import accuracy
from jaxopt_fo.engine.solver import START, Solve, Solver
from jaxopt_fo.engine.stopping import Goal, precision
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

_ROUNDS = 100
_DRIFT, _SLOW, _STIFF, _TDIV, _TGAP, _FORGET, _PEN, _TOL0 = 3, 4, 10, 10, 1e9, 0, 10, 100
_PATIENCE = 1000  # steps in a round of a method that has no search to keep it stable
_SETUP = -1  # the number of a round that only evaluates the start
_FENCE = 100  # times the size of a round's start, by which x may violate the constraints
_RELAXATIONS = 3  # of a penalty whose rounding errors swamp the multipliers


class Outer(NamedTuple):
    """What one round hands to the next."""

    multipliers: jax.Array
    gap: jax.Array  # c − s after the last round
    weights: jax.Array  # ρᵢ is penalty·weightsᵢ²
    penalty: jax.Array
    stiffest: jax.Array  # the largest penalty that the method has not been seen to fail at
    inner_tol: jax.Array
    slope: jax.Array  # of f at the start, which sets the scale of the default tolerance
    rounds: jax.Array


class _Parts(NamedTuple):
    """The aux of a round's objective."""

    objective: Point  # of f alone, without x
    c: jax.Array
    gap: jax.Array  # c − s
    multipliers: jax.Array  # the next ones


class Round(NamedTuple):
    """What stays fixed while a round lasts."""

    outer: Outer
    start: Point  # of f alone
    known: jax.Array  # whether f has been evaluated there
    steps: jax.Array  # these two count the rounds before
    evaluations: jax.Array
    scales: jax.Array  # the largest terms that each entry of c has had
    safest: tuple[Tree, jax.Array]  # the point of least violation so far, and its excess
    relaxations: jax.Array


class Rounds(NamedTuple):
    """A solve under way."""

    round: Round
    inner: Solve
    first_residual: jax.Array  # of the round
    status: jax.Array

    @property
    def steps(self) -> jax.Array:
        return self.round.steps + self.inner.steps

    @property
    def residual(self) -> jax.Array:
        return self.inner.residual


class Lagrangian(NamedTuple):
    walker: Walker
    goal: Goal
    terms: Terms

    def begin(self, state: SolverState) -> Rounds:
        x, none, zero = state.params, self.terms.zero, jnp.int32(0)
        one = tree.scalar(1, x)
        outer = Outer(none, none, none + 1, one, one * jnp.inf, one, one, zero + _SETUP)
        if state.outer is not None:
            if state.outer.multipliers.shape != none.shape:
                raise ValueError("`state` comes from a problem with other `constraints`.")
            outer = tree.cast_like(state.outer, outer)
            outer = outer._replace(rounds=jnp.minimum(outer.rounds, _ROUNDS // 2))
        start = optax.tree.zeros_like(jax.eval_shape(self.walker.evaluate, x))._replace(x=x)
        first = Round(
            outer=outer,
            start=start,
            known=jnp.array(False),
            steps=zero,
            evaluations=zero,
            scales=none,
            safest=(x, none + jnp.inf),
            relaxations=zero,
        )
        return Rounds(first, self._open(first, state.carried), one, zero + RUNNING)

    def turn(self, solve: Rounds, reviewing: Any = True) -> Rounds:
        opening = solve.inner.phase == START
        inner = self._solver(solve.round, opening).turn(solve.inner, reviewing)
        first = jnp.where(opening, inner.residual, solve.first_residual)
        solve = solve._replace(inner=inner, first_residual=first)
        over = reviewing & (inner.status != RUNNING) & (solve.status == RUNNING)
        return when(over, self._next_round, solve)

    def resting(self, solve: Rounds) -> jax.Array:
        between = self._solver(solve.round).resting(solve.inner) & (solve.inner.status == RUNNING)
        return between | (solve.status != RUNNING)

    def waiting(self, solve: Rounds) -> jax.Array:
        return self._solver(solve.round).waiting(solve.inner)

    def result(self, solve: Rounds) -> Result:
        return self._result(solve, self._solver(solve.round).result(solve.inner))

    def glimpse(self, solve: Rounds) -> Result:
        return self._result(solve, self._solver(solve.round).glimpse(solve.inner))

    def conditions(self) -> Conditions:
        """The KKT conditions."""
        walker, terms = self.walker, self.terms

        def field(z: Tree) -> Tree:
            c, pull = terms.linearise(z[0])
            return tree.add(walker.evaluate(z[0]).grad, pull(tree.ravel(z[1])[0])), terms.unravel(
                -c
            )

        def prox(z: Tree, step: jax.Array) -> Tree:
            v = step * tree.ravel(z[1])[0]
            return walker.shrink(z[0], step), terms.unravel((v - terms.prox(v, step)) / step)

        def outputs(z: Tree) -> tuple[jax.Array, Tree]:
            value, aux = walker.outputs(z[0])
            return value + terms.value(terms.c(z[0])).astype(value.dtype), aux

        def envelope(z: Tree, moved: Tree, step: jax.Array) -> jax.Array:
            x, s = walker.shrink(moved[0], step), terms.prox(step * tree.ravel(moved[1])[0], step)
            value, priced = walker.outputs(x)[0], tree.dot(tree.ravel(z[1])[0], terms.c(x) - s)
            return value + (terms.value(s) + priced).astype(value.dtype)

        return Conditions(field, outputs, prox, envelope=envelope)

    def _result(self, solve: Rounds, inner: Result) -> Result:
        parts, outer = inner.aux, solve.round.outer
        value = self.walker.value(parts.objective._replace(x=inner.x))
        # A solve that has had its verdict leaves the next one only the multipliers of a success.
        paused = (solve.status == RUNNING) | (solve.status == Status.MAX_STEPS)
        kept = jnp.where(solve.status == Status.CONVERGED, parts.multipliers, 0.0)
        outer = tree.where(
            paused, outer, outer._replace(multipliers=kept, rounds=jnp.int32(_SETUP))
        )
        return dataclasses.replace(
            inner,
            value=value + self.terms.value(parts.c).astype(value.dtype),
            steps=solve.steps,
            evaluations=solve.round.evaluations + inner.evaluations,
            status=solve.status,
            tol=jnp.where(inner.at_floor, inner.tol, self._final_tol(outer, inner.x)),
            aux=parts.objective.aux,
            state=inner.state._replace(tolerance=None, outer=outer),
            multipliers=self.terms.unravel(parts.multipliers),
            violation=tree.quick_norm(self.terms.excess(parts.c), jnp.inf),
            at_floor=inner.at_floor & (solve.status == Status.CONVERGED),
        )

    def _final_tol(self, outer: Outer, x: Tree) -> jax.Array:
        if self.goal.tol is None:
            return precision(x) * jnp.minimum(outer.slope, 1)
        return tree.scalar(self.goal.tol, x)

    def _shift(self, outer: Outer, c: jax.Array) -> tuple[jax.Array, jax.Array]:
        """s, and the next multipliers."""
        # ρ itself may overflow where a constraint is in small units.
        step = 1 / outer.weights / outer.penalty / outer.weights
        shifted = c + outer.multipliers * step
        s = self.terms.prox(shifted, step)
        return s, jnp.where(s == shifted, 0.0, outer.multipliers + (c - s) / step)

    def _stray(self, round: Round, x: Tree, gap: jax.Array) -> jax.Array:
        """How far x is from feasible, as a share of what a round allows.

        A penalty too weak to bound f would let x run away. A length at which rounding hides the
        violation counts as far too.
        """
        weights = round.outer.weights
        reach = jnp.maximum(*map(tree.quick_norm, (weights * round.outer.gap, round.start.x)))
        far = jnp.maximum(tree.quick_norm(weights * gap), tree.eps(x) * tree.quick_norm(x))
        return jnp.where(round.outer.rounds == _SETUP, 0.0, far / _FENCE / jnp.maximum(reach, 1))

    def _solver(self, round: Round, opening: Any = False) -> Solver:
        """The solver of a round."""
        outer = round.outer

        def evaluate(x: Tree) -> Point:
            f = jax.lax.cond(opening & round.known, lambda _: round.start, self.walker.evaluate, x)
            c, pull = self.terms.linearise(x)
            s, multipliers = self._shift(outer, c)
            extra = self.terms.value(s) + jnp.sum((c - s) * (outer.multipliers + multipliers)) / 2
            value = tree.scalar(f.value, x) + extra
            value = jnp.where(self._stray(round, x, c - s) > 1, jnp.inf, value)
            parts = _Parts(f._replace(x=None), c, c - s, multipliers)
            return Point(x, value, tree.add(f.grad, pull(multipliers)), parts)

        budget = jnp.asarray(self.goal.max_steps, jnp.int32) - round.steps
        budget = budget if self.walker.rule.searches else jnp.minimum(budget, _PATIENCE)
        tol = jnp.maximum(outer.inner_tol, self._final_tol(outer, round.start.x))
        return Solver(
            self.walker._replace(evaluate=evaluate),
            dataclasses.replace(self.goal, max_steps=budget),
            preset=jnp.where(outer.rounds == _SETUP, jnp.inf, tol),
        )

    def _open(self, round: Round, carried: Tree, last: Solve | None = None) -> Solve:
        """The inner solve of a round. Only one that may be the last is examined."""
        solve = self._solver(round).begin(SolverState(round.start.x, carried))
        if solve.evidence is None:
            return solve
        evidence = solve.evidence if last is None or last.evidence is None else last.evidence
        trusting = (round.outer.inner_tol > 0) | (round.outer.rounds == _SETUP)
        return solve._replace(
            evidence=solve.evidence._replace(seen=evidence.seen, trusting=trusting)
        )

    def _next_round(self, solve: Rounds) -> Rounds:
        """Give a status, or begin another round."""
        round, terms, searches = solve.round, self.terms, self.walker.rule.searches
        outer, inner = round.outer, self._solver(round).result(solve.inner)
        x, parts, setup = inner.x, inner.aux, outer.rounds == _SETUP
        lengths, sizes = terms.rows(x)
        scales, rounding = jnp.maximum(round.scales, sizes), 4 * tree.eps(x) * terms.shared(sizes)
        # Where a gradient vanishes, the distance from the limit gives the units of a constraint.
        units = jnp.minimum(terms.margin(parts.c) / jnp.maximum(tree.norm(x), 1), 1)
        units = terms.shared(jnp.maximum(lengths, units))
        weights = tree.ratio(1.0, units, outer.weights)
        drift = _DRIFT
        weights = jnp.where(
            setup, weights, jnp.clip(weights, outer.weights / drift, drift * outer.weights)
        )

        limit = self._final_tol(outer, x)
        if self.goal.tol is None:
            size = terms.shared(sizes + accuracy(x, True) * scales)
            limit = precision(x) * jnp.minimum(size, 1) + rounding
        feasible, excess = jnp.all(abs(parts.gap) <= limit), terms.excess(parts.c)
        gap, last_gap, now, least = (
            tree.norm(weights * v) for v in (parts.gap, outer.gap, excess, round.safest[1])
        )
        slow = ~feasible & (gap > last_gap / _SLOW)

        # With a fixed step, a penalty that is too stiff makes x run away or swing.
        swings = (not searches) & ~(solve.inner.residual <= solve.first_residual)
        unfit = (
            (self._stray(round, x, parts.gap) > 0.5) | swings | (inner.status == Status.NONFINITE)
        )
        unfit &= ~inner.success & (inner.steps > 0)
        suspect = ~setup & ~unfit & ~feasible & (gap > 0.9 * last_gap)
        trapped = when(
            suspect, lambda _: violation.is_least(terms, self.walker, x, weights), jnp.array(False)
        )
        lost = trapped & (least < now / 2)  # it has been nearer to feasible, so go back there

        # Rounding in c, times ρ, must stay small beside the slope that the multipliers balance.
        slope = tree.norm(parts.objective.grad, self.goal.norm)
        finest = accuracy(x, True) * slope / tree.quick_norm(weights * rounding, jnp.inf)
        relax = feasible & (inner.at_floor | (inner.status == Status.STALLED)) & ~setup
        relax &= (outer.penalty > 2 * finest) & (round.relaxations < _RELAXATIONS)

        final = outer.inner_tol == 0 if self.goal.tol is None else inner.residual <= limit
        last = final & feasible & ~relax & ~setup
        status = first_status(
            (last & (inner.success | (self.goal.tol is not None)), Status.CONVERGED),
            ((inner.status == Status.NONFINITE) & ~unfit, Status.NONFINITE),
            (
                ~setup & (solve.steps >= jnp.asarray(self.goal.max_steps, jnp.int32)),
                Status.MAX_STEPS,
            ),
            (trapped & ~lost & (outer.rounds >= 4), Status.INFEASIBLE),
            ((outer.rounds >= _ROUNDS), Status.STALLED),
        )

        stiffen = slow & (inner.status != Status.MAX_STEPS)
        penalty = jnp.minimum(jnp.where(stiffen, _STIFF, 1.0) * outer.penalty, outer.stiffest)
        eased = jnp.where(inner.status == Status.STALLED, 0.1, 1.0) * penalty
        penalty = jnp.where(
            relax, jnp.maximum(finest, penalty / 1000), jnp.where(feasible, eased, penalty)
        )
        bound = outer.slope * weights / tree.eps(x) ** 2
        following = outer._replace(
            multipliers=jnp.clip(parts.multipliers, -bound, bound),
            gap=parts.gap,
            weights=weights,
            penalty=penalty,
            inner_tol=jnp.where(
                feasible,
                0.0,
                jnp.minimum(outer.inner_tol / _TDIV, _TGAP * outer.penalty * gap),
            ),
        )
        following = tree.where(unfit | lost, self._retry(outer, lost), following)
        following = tree.where(setup, self._first(outer, weights, excess, slope), following)
        following = following._replace(rounds=outer.rounds + 1)

        start = tree.where(unfit, round.start, parts.objective._replace(x=x))
        known = jnp.where(unfit, round.known, ~lost)
        new = Round(
            outer=following,
            start=start._replace(x=tree.where(lost, round.safest[0], start.x)),
            known=known,
            steps=solve.steps,
            evaluations=round.evaluations + inner.evaluations - known.astype(jnp.int32),
            scales=scales,
            safest=tree.where(~unfit & ~(least < now), (x, excess), round.safest),
            relaxations=round.relaxations + relax.astype(jnp.int32),
        )
        carried = self.walker.rule.init(new.start.x)
        change = terms.linearise(x)[1](self._shift(following, parts.c)[1] - parts.multipliers)
        if (kept := self.walker.rule.tilted(inner.state.carried, change)) is not None:
            carried = tree.where(unfit | lost | relax | (stiffen & bool(_FORGET)), carried, kept)
        going = solve._replace(round=new, inner=self._open(new, carried, solve.inner))
        chosen: Rounds = tree.where(status == RUNNING, going, solve._replace(status=status))
        return chosen

    def _first(
        self, outer: Outer, weights: jax.Array, excess: jax.Array, slope: jax.Array
    ) -> Outer:
        """Balance the penalty against the slope of f."""
        slope = jnp.where((slope > 0) & jnp.isfinite(slope), slope, 1.0)
        return outer._replace(
            gap=excess,
            weights=weights,
            penalty=_PEN * slope / jnp.maximum(tree.norm(weights * excess), 1),
            stiffest=jnp.full_like(slope, jnp.inf),
            inner_tol=slope / _TOL0,
            slope=slope,
        )

    def _retry(self, outer: Outer, lost: jax.Array) -> Outer:
        """A round again, with a penalty that may suit the method and the constraints."""
        stiffer = outer._replace(penalty=10 * outer.penalty)
        if self.walker.rule.searches:
            return stiffer
        softer = outer._replace(penalty=outer.penalty / 4, stiffest=outer.penalty / 4)
        retry: Outer = tree.where(lost, stiffer, softer)
        return retry

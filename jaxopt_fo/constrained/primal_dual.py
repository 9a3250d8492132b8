"""Yan's PD3O (2018) in Halpern's iteration, with the restarts of Lu and Yang (2024).

It minimises f(x) + g(x) + h(Kx + b). With the multipliers s and v = z + τKᵀs for Yan's z, the
parameters are x = prox(v − τKᵀs), and one step T of the pair (v, s) is

    v⁺ = x − τ∇f(x),    s⁺ = prox of σh* at s + σ·c(x + v⁺ − v).

The next pair is a mean of an anchor and of a step ρ times as long. Every tenth step also looks at
the error, and may restart with a new anchor and a new balance of τ and σ.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.constrained.equilibration import equilibrated
from jaxopt_fo.constrained.terms import Constraints, Penalties, Terms, check_terms, names_of
from jaxopt_fo.constrained.units import Units, weighted
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.linalg.estimates import geometric_mean
from jaxopt_fo.objective.oracle import Oracle, Point
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import HasTerms
from jaxopt_fo.rules.rule import Move, Proximal

PERIOD = 10  # steps from one look to the next
_EARLY = 4  # steps, each of which looks: L is not known yet
_SUFFICIENT, _NECESSARY = 0.2, 0.5  # shares of the first error: restart, or restart once it rises
_LONG = 0.2  # the share of all steps after which a restart is due anyway
_MARGIN = 1.05  # on a curvature or a norm that has been seen
_LEAP = 16  # the most by which one restart changes τ
_DRIFT = 2  # units in the last place, by which a step may round a move
_CLEAR = 64  # times its rounding, from which a move is real


class Iterate(NamedTuple):
    v: Tree
    s: jax.Array
    x: Tree


class Tuning(NamedTuple):
    """What only a look changes."""

    units: Units
    anchor: Iterate
    tau: jax.Array
    L: jax.Array  # the largest curvature of f that has been seen, in those units
    looked_at: tuple[Tree, Tree]  # the last such point, and its gradient
    first_error: jax.Array  # since the restart
    last_error: jax.Array


class PrimalDualState(NamedTuple):
    v: Tree
    s: jax.Array
    age: jax.Array  # the steps since the restart
    taken: jax.Array
    tuning: Tuning


@node
class PrimalDual(Proximal, HasTerms):
    L: Scalar | None
    prox: Prox | None
    given: Tree  # the terms, as `check_terms` returns them
    terms: Any = None  # and as `Terms`, once they have been read
    centre: Tree = None  # what has been taken off x, if anything

    needs_exact_gradients = needs_params = True

    def for_terms(self, terms: Tree, args: tuple[Any, ...], x: Tree, whole: Any) -> "PrimalDual":
        """With its own terms or a driver's, as they are now. They must be affine."""
        if terms is not None and self.given is not None:
            raise ValueError("Give `penalties` and `constraints` to primal_dual or to the driver.")
        given = self.given if terms is None else terms
        if given is None:
            raise ValueError("primal_dual needs `penalties` or `constraints`, and has neither.")
        if tree.is_narrow(x):
            raise TypeError("primal_dual needs parameters of at least 32 bits.")
        read = Terms.of(given, args, x, whole)
        if curved := curved_terms(read, x):
            raise ValueError(
                f"primal_dual needs terms that are affine in x, but {names_of(given)[curved[0]]} "
                "is not. Leave `method` out, and fo.minimize takes the Lagrangian method."
            )
        return dataclasses.replace(self, given=None, terms=read)

    def _read(self, x: Tree) -> "PrimalDual":
        return dataclasses.replace(self._ready(x), prox=self.prox and self.prox._read(x))

    def _ready(self, x: Tree) -> "PrimalDual":
        return self.for_terms(None, (), x, lambda x: x) if self.terms is None else self

    def initial_state(self, x: Tree) -> PrimalDualState:
        """The first step measures K."""
        s, zero = self._ready(x).terms.zero, tree.scalar(0, x)
        tuning = Tuning(Units.unmeasured(x, s), Iterate(x, s, x), zero, zero, (x, x), zero, zero)
        return PrimalDualState(x, s, jnp.int32(0), jnp.int32(0), tuning)

    def step(self, state: PrimalDualState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        rule = self._ready(x)
        state = rule.tuned(state, x, g, state.tuning.tau == 0)
        look, advance = (functools.partial(step, state, x, g) for step in (rule.look, rule.advance))
        return Move(*flow.one_or_other(is_looking(state), look, advance, (x, state)))

    def with_terms(self, state: PrimalDualState, point: Point) -> Point:
        c, pull = self.terms.linearise(point.x)
        value = point.value + self.terms.value(c).astype(point.value.dtype)
        return point._replace(value=value, grad=tree.add(point.grad, pull(state.s)))

    def tuned(self, state: PrimalDualState, x: Tree, g: Tree, is_due: Any) -> PrimalDualState:
        """If that `is_due`, a fresh state that has its units and its first τ."""

        def prepare() -> PrimalDualState:
            units = equilibrated(self.terms, self.prox, x, g)
            L = tree.scalar(0 if self.L is None else self.L, x)
            L *= tree.quick_norm(units.columns, jnp.inf)
            tau = jnp.where(L > 0, tree.ratio(1.0, L), self._first_tau(units, x, g))
            # As if the last step had been from x too. Else the first would extrapolate by all of g.
            v = tree.add_scaled(x, -tau, weighted(units.columns, g))
            fresh = self.initial_state(x)
            tuning = fresh.tuning._replace(
                units=units, anchor=Iterate(v, fresh.s, x), tau=tau, L=L, looked_at=(x, g)
            )
            return fresh._replace(v=v, tuning=tuning)

        # In lockstep a loop is skipped if no lane needs it, and a branch is not.
        first = state, is_due
        return flow.while_loop(lambda c: c[1], lambda c: (prepare(), ~c[1]), first)[0]

    def _first_tau(self, units: Units, x: Tree, g: Tree) -> jax.Array:
        """That for which the usual slope moves c about as far as its limits usually are."""
        margins, slopes = units.scales(self.terms, x, g)
        are_known = jnp.any(margins > 0) & jnp.any(slopes > 0)
        balance = jnp.where(are_known, geometric_mean(margins) / geometric_mean(slopes), 1.0)
        return balance / units.norm

    def dual_steps(self, tuning: Tuning) -> jax.Array:
        """σ, for each entry of c."""
        return tuning.units.rows * (1 / (tuning.tau * tuning.units.norm**2))

    def arguments(self, state: PrimalDualState, x: Tree, g: Tree) -> tuple[Tree, jax.Array]:
        """v⁺, and the argument of the prox that gives s⁺."""
        tuning = state.tuning
        v = tree.add_scaled(x, -tuning.tau, weighted(tuning.units.columns, g))
        ahead = tree.add(x, self._change(state.v, v, x))
        return v, state.s + self.dual_steps(tuning) * self.terms.c(ahead)

    def multipliers(self, state: PrimalDualState, x: Tree, g: Tree) -> jax.Array:
        """s⁺. Unlike the mean that the state holds, it is a subgradient of h."""
        return self._stepped(state, x, g)[1]

    def _change(self, old: Tree, new: Tree, x: Tree) -> Tree:
        """v⁺ − v, without the rounding of an entry that a huge cost put far past its bound."""
        if self.prox is None or not self.prox.exact_mapping:
            return tree.sub(new, old)

        def change(old: jax.Array, new: jax.Array, inside: jax.Array) -> jax.Array:
            is_rounding = abs(new - old) < _CLEAR * tree.eps(x) * abs(new - inside)
            return jnp.where(is_rounding, 0, new - old)

        return jax.tree.map(change, old, new, self.prox.project(new))

    def advance(self, state: PrimalDualState, x: Tree, g: Tree) -> tuple[Tree, PrimalDualState]:
        """The next parameters and state, with no look."""
        return self._averaged(state, *self._stepped(state, x, g))

    def look(self, state: PrimalDualState, x: Tree, g: Tree) -> tuple[Tree, PrimalDualState]:
        """The next parameters and state with a look, which takes two more products with Kᵀ."""
        tuning, units, (v, s) = state.tuning, state.tuning.units, self._stepped(state, x, g)
        pulled = self.terms.linearise(x)[1](s - state.s)
        dv = self._change(state.v, v, x)
        dz = tree.add_scaled(dv, -tuning.tau, weighted(units.columns, pulled))
        dual, coupling = units.of_multipliers(s - state.s), units.of_slope(pulled)
        slack = jnp.maximum(units.norm * dual - coupling, 0) * (units.norm * dual + coupling)
        error = jnp.sqrt(units.of_move(dz) ** 2 / tuning.tau + tuning.tau * slack)

        curvature, norm = self._curvature(tuning, x, g, error), tree.ratio(coupling, dual)
        is_steeper, is_longer = curvature > tuning.L, norm > units.norm
        has_run_away = is_steeper & (tuning.tau * curvature > 2)
        first = jnp.where(state.age == 0, error, tuning.first_error)
        is_due = _restart_is_due(state, error, first) & (state.taken % PERIOD == PERIOD - 1)
        seen = tuning._replace(looked_at=(x, g), first_error=first, last_error=error)

        def restart() -> tuple[Tree, PrimalDualState]:
            end = Iterate(v, s, self._parameters(tuning, v, s))
            L = jnp.where(is_steeper, _MARGIN * curvature, tuning.L)
            tau = jnp.where(
                is_due & ~has_run_away,
                _balanced(tuning, end, state.age, self._whole(x)),
                tuning.tau,
            )
            tau = jnp.where(L > 0, jnp.where(tuning.L > 0, jnp.minimum(tau, 1 / L), 1 / L), tau)
            at = tree.where(has_run_away, tuning.anchor, end)
            at = at._replace(v=tree.add_scaled(at.x, tau / tuning.tau, tree.sub(at.v, at.x)))
            longer = units._replace(norm=jnp.where(is_longer, _MARGIN * norm, units.norm))
            new = seen._replace(units=longer, anchor=at, tau=tau, L=L)
            return at.x, PrimalDualState(at.v, at.s, jnp.int32(0), state.taken + 1, new)

        def go_on() -> tuple[Tree, PrimalDualState]:
            return self._averaged(state._replace(tuning=seen), v, s)

        return flow.one_or_other(is_due | is_steeper | is_longer, restart, go_on, (x, state))

    def _curvature(self, tuning: Tuning, x: Tree, g: Tree, error: jax.Array) -> jax.Array:
        """A lower bound on L, from the last look. A step that is too long soon makes it sharp."""
        if self.L is not None:
            return tuning.L
        units, (old_x, old_g) = tuning.units, tuning.looked_at
        move, change = units.of_move(tree.sub(x, old_x)), units.of_slope(tree.sub(g, old_g))
        is_clear = (move > _CLEAR * tree.eps(x) * units.of_move(self._whole(x))) & jnp.isfinite(
            move + change
        )
        is_clear &= change > _CLEAR * tree.eps(x) * units.of_slope(g)
        has_overflowed = ~jnp.isfinite(error) & ~tree.equal(x, tuning.anchor.x)
        return jnp.where(
            has_overflowed, _LEAP / tuning.tau, jnp.where(is_clear, change / move, 0.0)
        )

    def _whole(self, x: Tree) -> Tree:
        """The point that f sees, and whose rounding counts."""
        return x if self.centre is None else tree.add(self.centre, x)

    def _stepped(self, state: PrimalDualState, x: Tree, g: Tree) -> tuple[Tree, jax.Array]:
        v, argument = self.arguments(state, x, g)
        return v, self.terms.conjugate(argument, self.dual_steps(state.tuning))

    def _averaged(
        self, state: PrimalDualState, v: Tree, s: jax.Array
    ) -> tuple[Tree, PrimalDualState]:
        tuning = state.tuning
        back = 1 / (tree.scalar(state.age, s) + 2)
        forth = (1 - back) * (2 - tuning.tau * tuning.L / 2)

        def mean(old: jax.Array, new: jax.Array, anchor: jax.Array) -> jax.Array:
            return old + (
                forth.astype(old.dtype) * (new - old) + back.astype(old.dtype) * (anchor - old)
            )

        v, s = jax.tree.map(mean, (state.v, state.s), (v, s), tuple(tuning.anchor[:2]))
        new = PrimalDualState(v, s, state.age + 1, state.taken + 1, tuning)
        return self._parameters(tuning, v, s), new

    def _parameters(self, tuning: Tuning, v: Tree, s: jax.Array) -> Tree:
        steps = tree.scale(tuning.tau, tuning.units.columns)
        z = tree.sub(v, weighted(steps, self.terms.linearise(v)[1](s)))
        return z if self.prox is None else self.prox._with_steps(z, steps)


def is_looking(state: PrimalDualState) -> jax.Array:
    """Whether the next step is a look."""
    return (state.taken % PERIOD == PERIOD - 1) | (state.age == 0) | (state.taken < _EARLY)


def _restart_is_due(state: PrimalDualState, error: jax.Array, first: jax.Array) -> jax.Array:
    has_turned = (error <= _NECESSARY * first) & (error > state.tuning.last_error)
    is_long = tree.scalar(state.age + 1, error) >= _LONG * tree.scalar(state.taken + 1, error)
    return (state.age > 0) & ((error <= _SUFFICIENT * first) | has_turned | is_long)


def _balanced(tuning: Tuning, end: Iterate, age: jax.Array, x: Tree) -> jax.Array:
    """τ, halfway to that for which x and s have come equally far since the anchor.

    Each move counts as at least its rounding, or one that is lost in it would shrink for ever.
    """
    units, rounding = tuning.units, _DRIFT * tree.eps(end.s) * tree.scalar(age + 1, end.s)
    primal = units.of_move(tree.sub(end.x, tuning.anchor.x)) + rounding * units.of_move(end.x)
    sizes = weighted(jax.tree.map(jax.lax.rsqrt, units.columns), jax.tree.map(abs, x))
    usual = geometric_mean(sizes) * tree.sums(lambda a: (jnp.sign(a),), sizes)[0] ** 0.5
    primal += tree.eps(x) * usual
    dual = units.of_multipliers(end.s - tuning.anchor.s) + rounding * units.of_multipliers(end.s)
    dual *= units.norm
    factor = jnp.clip(jnp.sqrt(primal / dual / tuning.tau), 1 / _LEAP, _LEAP)
    return tuning.tau * jnp.where(jnp.isnan(factor), 1.0, factor)


@node
class _Curved:
    places: tuple[int, ...] = static()


def _curved(terms: Terms, x: Tree) -> _Curved:
    return _Curved(tuple(terms.curved(x)))


def curved_terms(terms: Terms, x: Tree) -> tuple[int, ...]:
    """`terms.curved`. It is compiled only so that a second call need not work it out again."""
    found: _Curved = Arguments(terms, x, place=list).call(_curved)
    return found.places


def suits_primal_dual(terms: Terms, prox: Prox | None, x: Tree) -> bool:
    """Whether the method can take these terms and this prox."""
    is_convex = terms.are_convex and (prox is None or prox.is_convex)
    return is_convex and not tree.is_narrow(x) and not curved_terms(terms, x)


@factory
def primal_dual(
    *,
    L: Scalar | None = None,
    prox: Prox | None = None,
    penalties: Penalties | None = None,
    constraints: Constraints | None = None,
) -> Method:
    """A primal-dual method for convex f(x) + g(x) + h(c(x)), where c(x) = Kx + b is affine.

    A step takes one gradient, one product with K and one with its transpose, which comes from
    autodiff. It finds its own steps, and the units of the variables and of the entries of c. The
    method is Yan's PD3O (2018) in Halpern's iteration, with restarts after Lu and Yang (2024).

    Args:
        L: The Lipschitz constant of the gradient of f. By default the largest curvature seen.
        prox: g, a set or penalty from `fo.prox`.
        penalties: A `Penalty`, or a list of them. `minimize` can also pass its own.
        constraints: A `Constraint`, or a list of them. `minimize` can also pass its own.

    >>> budget = fo.Constraint(lambda x: x[0] + 2 * x[1], upper=4)
    >>> profit = lambda x: -x[0] - 3 * x[1]
    >>> result = fo.minimize(profit, [0, 0], fo.primal_dual(), bounds=(0, None), constraints=budget)
    >>> result.x.round(3).tolist(), round(float(result.multipliers), 3)
    ([0.0, 2.0], 1.5)
    """
    terms = check_terms(constraints, penalties, None)
    return Method(PrimalDual(checks.finite_size("L", L), check_prox(prox), terms))

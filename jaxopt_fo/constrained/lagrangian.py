"""The bound-constrained Lagrangian method, for lower ≤ c(x) ≤ upper.

Each round minimises f(x) + λᵀ(c − s) + ½ Σ ρᵢ(cᵢ − sᵢ)², with s = clip(c + λ/ρ, lower, upper), by
the user's method and within its prox. Then λ ← λ + ρ(c − s). The gradient of that function is the
gradient of the Lagrangian at the new λ, so the inner residual is the KKT residual, and c − s
measures feasibility and complementarity at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Evaluate, Point
from jaxopt_fo.core.result import RUNNING, Result, Status, first_status
from jaxopt_fo.engine.progress import Bar
from jaxopt_fo.engine.solver import Solver
from jaxopt_fo.engine.stopping import Goal, Tolerance, precision, rounding_ceiling
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions
from jaxopt_fo.prox.base import spread
from jaxopt_fo.prox.bounds import clip

_ROUNDS = 100
_PATIENCE = 1000  # steps in a round of a method that has no search to keep it stable
_SCALED = 256  # with more constraints than this, one sample stands for the size of their gradients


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


class _Terms(NamedTuple):
    """The aux of a round's objective."""

    value: jax.Array
    aux: Tree
    c: jax.Array
    gap: jax.Array  # c − s
    multipliers: jax.Array  # the next ones


def _stray(outer: Outer, x: Tree, gap: jax.Array) -> jax.Array:
    """How far x is from feasible. A length at which rounding hides that counts as far too."""
    return jnp.maximum(tree.quick_norm(outer.weights * gap), tree.eps(x) * tree.quick_norm(x))


class Lagrangian(NamedTuple):
    walker: Walker
    goal: Goal
    c: Callable[[Tree], jax.Array]  # all constraints as one vector
    lower: jax.Array
    upper: jax.Array
    unravel: Callable[[jax.Array], Tree]

    @classmethod
    def of(cls, walker: Walker, goal: Goal, constraints: Any, args: Any, x: Tree) -> Self:
        functions, lower, upper = constraints

        @jax.jit
        def values(x: Tree) -> Tree:
            listed = isinstance(functions, list)
            output = [c(x, *args) for c in functions] if listed else functions(x, *args)
            if tree.is_complex(output):
                raise TypeError("The function `c` of a Constraint must return real numbers.")
            return jax.tree.map(lambda leaf: tree.scalar(leaf, x), output)

        zero = optax.tree.zeros_like(jax.eval_shape(values, x))
        low, high = (
            tree.ravel(spread(*pair, zero))[0] for pair in (("lower", lower), ("upper", upper))
        )
        return cls(walker, goal, lambda x: tree.ravel(values(x))[0], low, high, tree.ravel(zero)[1])

    def conditions(self) -> Conditions:
        """The KKT conditions."""

        def field(z: Tree) -> Tree:
            c, pull = self._linearise(z[0])
            grad = tree.add(self.walker.evaluate(z[0]).grad, pull(tree.ravel(z[1])[0]))
            return grad, self.unravel(-c)

        def prox(z: Tree, step: jax.Array) -> Tree:
            x = z[0] if self.walker.prox is None else self.walker.prox(z[0], step)
            v = step * tree.ravel(z[1])[0]
            return x, self.unravel((v - clip(v, self.lower, self.upper)) / step)

        return Conditions(field, lambda z: self.walker.outputs(z[0]), prox)

    def solve(self, state: SolverState, bar: Bar | None) -> Result:
        """Run rounds until there is a status."""
        point = self.walker.evaluate(state.params)
        outer = self._first_round(point) if state.outer is None else state.outer
        far, zero = tree.scalar(jnp.inf, point.x), jnp.int32(0)
        start = Result(
            *(point.x, self.walker.value(point), far, zero, zero + 1, zero + RUNNING),
            tol=far,
            aux=point.aux,
            state=SolverState(state.params, state.carried, None, outer),
            multipliers=self.unravel(outer.multipliers),
            violation=far,
        )
        return jax.lax.while_loop(
            lambda r: r.status == RUNNING, lambda r: self._round(r, bar), start
        )

    def _linearise(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """c(x), and the map from v to the gradient of vᵀc."""
        c, vjp = jax.vjp(self.c, x)
        return c, lambda v: optax.tree.conj(vjp(v)[0])

    def _excess(self, c: jax.Array) -> jax.Array:
        return c - clip(c, self.lower, self.upper)

    def _sizes(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        """Weights that bring the constraints' gradients down to length one, and their roundings."""
        c, pull = self._linearise(x)

        def sizes(v: jax.Array) -> list[jax.Array]:
            return tree.sums(lambda g, x: (tree.product(g, g), jnp.abs(g * x)), pull(v), x)

        if c.size <= _SCALED:
            squares, terms = jax.lax.map(sizes, jnp.eye(c.size, dtype=c.dtype))
        else:
            signs = jnp.sign(jnp.cos(jnp.arange(c.size, dtype=c.dtype) ** 2))
            squares, terms = (jnp.full_like(c, total / c.size) for total in sizes(signs))
        usable = jnp.isfinite(squares)
        weights = jnp.where(usable, jnp.maximum(squares, 1) ** -0.5, 1.0)
        return weights, 4 * tree.eps(x) * (jnp.abs(c) + jnp.where(usable, terms, 0.0))

    def _first_round(self, point: Point) -> Outer:
        """Balance the penalty against the slope of f."""
        weights, excess = self._sizes(point.x)[0], self._excess(self.c(point.x))
        slope = tree.quick_norm(point.grad, self.goal.norm)
        slope = jnp.where((slope > 0) & jnp.isfinite(slope), slope, 1.0)
        penalty = 10 * slope / jnp.maximum(tree.quick_norm(weights * excess), 1)
        far, rounds = jnp.full_like(slope, jnp.inf), jnp.int32(0)
        return Outer(0 * weights, excess, weights, penalty, far, slope / 100, slope, rounds)

    def _augmented(self, outer: Outer, fence: jax.Array) -> Evaluate:
        """The objective of a round."""
        rho = outer.penalty * outer.weights**2

        def evaluate(x: Tree) -> Point:
            point, (c, pull) = self.walker.evaluate(x), self._linearise(x)
            shifted = c + outer.multipliers / rho
            s = clip(shifted, self.lower, self.upper)
            multipliers = jnp.where(s == shifted, 0.0, outer.multipliers + rho * (c - s))
            extra = jnp.sum((c - s) * (outer.multipliers + multipliers)) / 2
            beyond = _stray(outer, x, c - s) > fence
            value = jnp.where(beyond, jnp.inf, tree.scalar(point.value, x) + extra)
            aux = _Terms(self.walker.value(point), point.aux, c, c - s, multipliers)
            return Point(x, value, tree.add(point.grad, pull(multipliers)), aux)

        return evaluate

    def _inner_solve(self, last: Result, tol: jax.Array) -> tuple[Result, jax.Array]:
        """Minimise the objective of a round, and say whether its penalty has proved unfit.

        A penalty too weak to bound f lets x run away, so a round ends at a fence around the
        feasible set. With a fixed step, one too stiff makes x run away or swing.
        """
        outer, searches = last.state.outer, self.walker.rule.searches
        reach = map(tree.quick_norm, (outer.weights * outer.gap, last.state.params))
        fence = 100 * jnp.maximum(jnp.maximum(*reach), 1)
        tol = jnp.maximum(outer.inner_tol, tol)
        budget = jnp.asarray(self.goal.max_steps, jnp.int32) - last.steps
        budget = budget if searches else jnp.minimum(budget, _PATIENCE)
        goal = Goal(None if self.goal.tol is None else tol, None, budget, self.goal.norm)
        solver = Solver(self.walker._replace(evaluate=self._augmented(outer, fence)), goal)
        tolerance = Tolerance.of(tol, rounding_ceiling(outer.slope, last.x))
        start = solver.begin(last.state._replace(tolerance=tolerance))
        # Under vmap, a lane that has its status still comes here while others run.
        end = solver.finish(start._replace(status=last.status))
        inner = solver.result(end)
        fenced = _stray(outer, inner.x, inner.aux.gap) > fence / 2
        swings = (not searches) & ~(end.residual <= start.residual)
        unfit = fenced | swings | (inner.status == Status.NONFINITE)
        return inner, unfit & ~inner.success & (inner.steps > 0)

    def _hopeless(self, x: Tree, weights: jax.Array) -> jax.Array:
        """Whether x is a stationary point of the violation."""
        c, pull = self._linearise(x)
        excess, radius = weights * self._excess(c), jnp.maximum(tree.quick_norm(x), 1)
        g = pull(weights * excess / tree.dot(excess, excess))  # of the violation's logarithm
        if self.walker.prox is not None:
            step = tree.ratio(radius / 100, tree.quick_norm(g), 1.0)
            g = tree.scale(
                1 / step, tree.sub(x, self.walker.prox.project(tree.add_scaled(x, -step, g)))
            )
        return tree.quick_norm(g) * radius <= tree.eps(x) ** 0.4

    def _round(self, last: Result, bar: Bar | None) -> Result:
        outer, default = last.state.outer, self.goal.tol is None
        limit = tree.scalar(precision(last.x) if default else self.goal.tol, last.x)
        tol = limit * jnp.minimum(outer.slope, 1) if default else limit
        inner, unfit = self._inner_solve(last, tol)
        x, terms, steps = inner.x, inner.aux, last.steps + inner.steps
        weights, rounding = self._sizes(x)
        if bar is not None:
            bar.report(steps, self.goal.max_steps, inner.residual)
        if default:
            limit += rounding
            tol = jnp.where(inner.tol > jnp.maximum(outer.inner_tol, tol), inner.tol, tol)

        feasible = jnp.all(jnp.abs(terms.gap) <= limit)
        slow = tree.quick_norm(weights * terms.gap) > tree.quick_norm(weights * outer.gap) / 4
        stuck = ~feasible & slow & (outer.rounds >= 4)
        status = first_status(
            (feasible & (inner.residual <= tol) & jnp.isfinite(terms.value), Status.CONVERGED),
            ((inner.status == Status.NONFINITE) & ~unfit, Status.NONFINITE),
            (steps >= jnp.asarray(self.goal.max_steps, jnp.int32), Status.MAX_STEPS),
            (stuck & self._hopeless(x, weights), Status.INFEASIBLE),
            (outer.rounds >= _ROUNDS, Status.STALLED),
        )

        following = self._following(outer, inner, weights, feasible, slow)
        x0, following = tree.choose(unfit, (last.state.params, self._retry(outer)), (x, following))
        going = SolverState(x0, self.walker.rule.init(x0), None, following)
        paused = inner.state._replace(tolerance=None, outer=outer)
        evaluations = last.evaluations + inner.evaluations
        return Result(
            *(x, terms.value, inner.residual, steps, evaluations, status, tol, terms.aux),
            state=tree.choose(status == RUNNING, going, paused),
            multipliers=self.unravel(terms.multipliers),
            violation=tree.quick_norm(self._excess(terms.c), jnp.inf),
        )

    def _following(
        self, outer: Outer, inner: Result, weights: jax.Array, feasible: jax.Array, slow: jax.Array
    ) -> Outer:
        """Stiffen the penalty while feasibility lags, and relax it once it only adds rounding."""
        relax = feasible & (inner.status == Status.STALLED)
        stiffen = ~feasible & slow & (inner.status != Status.MAX_STEPS)
        penalty = outer.penalty * jnp.where(relax, 0.1, jnp.where(stiffen, 10.0, 1.0))
        bound = outer.slope / tree.eps(inner.x) ** 2
        return outer._replace(
            multipliers=jnp.clip(inner.aux.multipliers, -bound, bound),
            gap=inner.aux.gap,
            weights=weights,
            penalty=jnp.minimum(penalty, outer.stiffest),
            inner_tol=jnp.where(feasible, 0.0, outer.inner_tol / 10),
            rounds=outer.rounds + 1,
        )

    def _retry(self, outer: Outer) -> Outer:
        """The same round, with a penalty that may suit the method."""
        outer = outer._replace(rounds=outer.rounds + 1)
        if self.walker.rule.searches:
            return outer._replace(penalty=10 * outer.penalty)
        return outer._replace(penalty=outer.penalty / 4, stiffest=outer.penalty / 4)

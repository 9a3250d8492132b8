"""Whether some parameters of a fit stand in for each other at x, and not at multiples of x.

A redundant parameter is redundant everywhere. So a Jacobian that is singular at x, and of full rank
at such another point, shows a plateau.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.linalg.orthogonal import orthogonalised
from jaxopt_fo.objective.oracle import Evaluate, Residuals
from jaxopt_fo.objective.padding import unpadded
from jaxopt_fo.objective.squares import jacobian
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.stopping.probes.site import FRESH

# The rank is tried at x, and at x times two to these powers: for its even entries, and the odd.
# A curve shows its shape over about two decades of a width, which sets the step. Unequal factors
# change the ratio of a position to its width, which equal ones cannot. The far tail of a peak that
# is also far too wide needs both.
_SMALLER = range(-5, -45, -6)
_EQUAL = [(power, power) for power in (*_SMALLER, 10)]
_UNEQUAL = [(5, 0), (10, 0), *((power, power - 4) for power in _SMALLER)]
_ELSEWHERE = 2.0 ** np.array([(0, 0), *_EQUAL, *_UNEQUAL, *(pair[::-1] for pair in _UNEQUAL)])
_REGULAR = 1e-2  # the sine of each column's angle to those before it, in a Jacobian of clear rank
_DEPENDENT = 4  # times eps: such a sine that is only rounding


class _RankSearch(NamedTuple):
    tried: jax.Array
    is_flat: jax.Array  # some parameters stand in for each other at x
    is_regular: jax.Array  # and none do at the last point tried
    null: jax.Array  # the move in which they do at x


class RankTest(NamedTuple):
    """That question, about a point whose Jacobian is singular."""

    x: Tree
    sizes: Tree  # of the variables
    prox: Prox | None
    has_null: jax.Array  # the probes have found a direction with next to no curvature
    is_stationary: jax.Array

    def put_to(self, objective: Evaluate) -> jax.Array:
        objective, question = unpadded(objective, self)
        assert objective.residuals is not None
        return question._has_lost_rank(objective.residuals)

    def _has_lost_rank(self, residuals: Residuals) -> jax.Array:
        x = tree.real(self.x)
        parity = np.arange(x.size).reshape(x.shape) % 2
        factors = tree.scalar(_ELSEWHERE[:, parity], x)

        def look(search: _RankSearch) -> _RankSearch:
            factor = jnp.take(factors, search.tried, axis=0, mode="clip")
            sine, move = _weakest_direction(jacobian(residuals, self._feasible(factor * x)))
            is_here, is_regular = search.tried == 0, sine > _REGULAR
            # The probes have few directions, and may miss one in which J is all rounding.
            is_dependent = self.is_stationary & (sine <= _DEPENDENT * tree.eps(x))
            return _RankSearch(
                tried=search.tried + 1,
                is_flat=search.is_flat & (~is_here | (self.has_null & ~is_regular) | is_dependent),
                is_regular=~is_here & is_regular,
                null=jnp.where(is_here, move.reshape(x.shape), search.null),
            )

        def going(search: _RankSearch) -> jax.Array:
            return search.is_flat & (search.tried < len(_ELSEWHERE)) & ~search.is_regular

        first = _RankSearch(jnp.int32(0), jnp.array(True), jnp.array(False), 0 * x)
        end = flow.while_loop(going, look, flow.like(first, x))
        return flow.cond(
            end.is_regular & ~self.has_null,
            lambda: ~self._is_held_by_residuals(residuals, end.null),
            lambda: end.is_regular,
        )

    def _is_held_by_residuals(self, residuals: Residuals, move: jax.Array) -> jax.Array:
        """Whether the term Σ rᵢ∇²rᵢ of the Hessian is clearly positive along a null move of J.

        So it is where two rates merge at a true minimum. Along a valley the residuals bend only in
        ways that other parameters can undo, and those are orthogonal to r.
        """
        x, sizes = tree.real(self.x), tree.real(self.sizes)
        lengths = tree.scalar([0, FRESH], x) * tree.ratio(1.0, jnp.max(abs(move) / sizes))
        r, near = jax.lax.map(lambda t: residuals(unpacked(self._feasible(x + t * move))), lengths)
        bend = near - r
        is_real = tree.norm(bend) > tree.eps(x) ** 0.5 * tree.norm(r)
        return is_real & (tree.dot(r, bend) > _REGULAR * tree.norm(r) * tree.norm(bend))

    def _feasible(self, target: jax.Array) -> Tree:
        point = tree.real_form(self.x)[1](target)
        return point if self.prox is None else self.prox.project(point)


def _weakest_direction(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least sine of a column's angle to those before it, and the move in which they cancel."""
    largest = jnp.max(abs(columns), axis=1)
    units = tree.ratio(columns, largest[:, None])
    triangle = orthogonalised(units)[1]
    sines = tree.ratio(jnp.diagonal(triangle), jnp.linalg.norm(units, axis=1))
    is_weakest = tree.only_first(sines == jnp.min(sines))
    regular = triangle + jnp.diag((is_weakest | (sines == 0)).astype(triangle.dtype))
    move = jax.scipy.linalg.solve_triangular(regular, is_weakest.astype(triangle.dtype))
    return jnp.min(sines), tree.ratio(move, largest, move)

"""Linear solves whose answer is right in every component, or NaN."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.linalg.minres import Operator

Solver: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]  # of b, and whether it is the first

_SAMPLES = 3  # products with random signs that stand for one with absolute values
_BALANCINGS = 5  # each halves the orders of magnitude between the rows
_REFINEMENTS = 6
_DOUBT = 1e-2  # the share of the solution by which rounding may move it


def _magnitudes(apply: Operator, v: jax.Array) -> jax.Array:
    """An estimate of |A|·|v|."""
    seeds = jnp.arange(_SAMPLES, dtype=jnp.uint32)
    return jnp.max(jax.lax.map(lambda seed: abs(apply(v * tree.signs(v, seed))), seeds), axis=0)


def balance(apply: Operator, like: jax.Array) -> jax.Array:
    """Ruiz's units u for a symmetric A: the rows of diag(u)·A·diag(u) have one size."""

    def improve(_: int, units: jax.Array) -> jax.Array:
        rows = units * _magnitudes(apply, units)
        return units * jnp.where(rows > 0, rows, 1.0) ** -0.5

    units: jax.Array = flow.fori_loop(0, _BALANCINGS, improve, jnp.ones_like(like))
    return units


class _Refinement(NamedTuple):
    x: jax.Array
    rest: jax.Array
    fault: jax.Array
    rounds: jax.Array


def refined(
    solve: Solver, units: jax.Array, eps: float, system: Operator, b: jax.Array
) -> jax.Array:
    """Solve with iterative refinement, until each equation holds relative to its own terms."""
    length = tree.norm(b)
    b = tree.ratio(b, length)
    # Only in low precision is it worth a second solve to see how much rounding moves the first.
    checks_rounding = eps**0.25 > _DOUBT

    def refine(last: _Refinement) -> _Refinement:
        size = tree.norm(last.rest)
        correction = size * solve(tree.ratio(last.rest, size), last.rounds == 0)
        solved = (
            tree.norm(units * (last.rest - system(correction))) <= tree.norm(units * last.rest) / 2
        )
        x = jnp.where(solved, last.x + correction, last.x)
        rest, whole = b - system(x), tree.norm(x / units)
        # An entry of A that is zero only by cancellation leaves the rounding of the whole row.
        allowed = eps**0.4 * (abs(b) + _magnitudes(system, x)) + eps**0.8 * whole / units
        # Each test is a share of what is allowed, and a sound answer has all below 1.
        left = tree.ratio(tree.norm(units * rest), tree.norm(units * b))
        moved = jnp.where(solved, tree.ratio(tree.norm(correction / units), _DOUBT * whole), 0.0)
        moved = jnp.where(last.rounds > 0, moved, jnp.inf if checks_rounding else left / eps**0.7)
        error = jnp.max(tree.ratio(abs(rest), allowed), initial=0)
        return _Refinement(
            x, rest, jnp.max(jnp.stack([error, left / eps**0.2, moved])), last.rounds + 1
        )

    start = _Refinement(jnp.zeros_like(b), b, tree.scalar(jnp.inf, b), jnp.int32(0))
    end = flow.while_loop(lambda r: (r.fault > 1) & (r.rounds < _REFINEMENTS), refine, start)
    return jnp.where(end.fault <= 1, length * end.x, jnp.nan)

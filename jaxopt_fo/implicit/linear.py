"""Linear solves whose answer is right in every component, or NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.implicit.minres import Operator

_SAMPLES = 3  # products with random signs that stand for one with absolute values
_BALANCINGS = 5  # each halves the orders of magnitude between the rows
_REFINEMENTS = 5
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

    units: jax.Array = jax.lax.fori_loop(0, _BALANCINGS, improve, jnp.ones_like(like))
    return units


class _Refinement(NamedTuple):
    x: jax.Array
    rest: jax.Array
    sound: jax.Array
    rounds: jax.Array


def refined(
    solve: Operator, units: jax.Array, eps: float, system: Operator, b: jax.Array
) -> jax.Array:
    """Solve with iterative refinement, until each equation holds relative to its own terms."""
    length = tree.norm(b)
    b = tree.ratio(b, length)
    # Only in low precision is it worth a second solve to see how much rounding moves the first.
    least = 2 if eps**0.25 > _DOUBT else 1

    def refine(last: _Refinement) -> _Refinement:
        size = tree.norm(last.rest)
        correction = size * solve(tree.ratio(last.rest, size))
        solved = (
            tree.norm(units * (last.rest - system(correction))) <= tree.norm(units * last.rest) / 2
        )
        x = jnp.where(solved, last.x + correction, last.x)
        rest, whole = b - system(x), tree.norm(x / units)
        allowed = eps**0.4 * (abs(b) + _magnitudes(system, x)) + eps**1.3 * whole / units
        steady = ~solved | (tree.norm(correction / units) <= _DOUBT * whole)
        holds = jnp.all(abs(rest) <= allowed) & (
            tree.norm(units * rest) <= eps**0.2 * tree.norm(units * b)
        )
        first = last.rounds == 0
        precise = (least == 1) & (tree.norm(units * rest) <= eps**0.7 * tree.norm(units * b))
        return _Refinement(x, rest, holds & jnp.where(first, precise, steady), last.rounds + 1)

    start = _Refinement(jnp.zeros_like(b), b, jnp.array(False), jnp.int32(0))
    end = jax.lax.while_loop(lambda r: ~r.sound & (r.rounds < _REFINEMENTS), refine, start)
    return jnp.where(end.sound, length * end.x, jnp.nan)

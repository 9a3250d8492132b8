"""Verdicts on programs in raw units, by both methods, against their planted solutions.

Each program is built around a KKT point in units of one, and then put in a disguise that leaves its
answer as it is. A success is false if it is off by a hundredth in the units of one, and so is
INFEASIBLE for a program that is feasible.
"""

import collections
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

VARIABLES, ROWS, BASIC = 10, 7, 4
OFF = 1e-2
METHODS = {"`primal_dual`": fo.primal_dual(), "the default": None}


class Program(NamedTuple):
    """The least of xᵀPx/2 + qᵀx, with low ≤ Ax ≤ high and x ≥ lower, is at `solution`."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    solution: np.ndarray | None  # None if there is none
    units: np.ndarray  # of the variables, in which an error is measured
    is_feasible: bool = True


def planted(rng, is_quadratic):
    """Its first rows are active and its first variables off their bounds: one answer only."""
    A = rng.normal(size=(ROWS, VARIABLES)) * (rng.random((ROWS, VARIABLES)) < 0.7)
    A[:BASIC, :BASIC] = np.linalg.qr(rng.normal(size=(BASIC, BASIC)))[0]
    is_basic, is_active = np.arange(VARIABLES) < BASIC, np.arange(ROWS) < BASIC
    x, prices = is_basic * rng.uniform(1, 3, VARIABLES), is_active * rng.uniform(1, 3, ROWS)
    high = A @ x + ~is_active * rng.uniform(1, 3, ROWS)
    low = np.where(np.arange(ROWS) == 0, high, -np.inf)
    root = is_quadratic * rng.normal(size=(3, VARIABLES))
    q = ~is_basic * rng.uniform(1, 3, VARIABLES) - A.T @ prices - root.T @ root @ x
    return Program(root.T @ root, q, A, low, high, 0 * x, x, np.ones(VARIABLES))


def factors(rng, *shape):
    return 10 ** rng.uniform(-6, 6, shape)


def in_other_rows(p, rng):
    r = factors(rng, len(p.A))
    return p._replace(A=r[:, None] * p.A, low=r * p.low, high=r * p.high)


def in_other_variables(p, rng):
    d = factors(rng, len(p.q))
    scaled = p._replace(P=p.P / np.outer(d, d), q=p.q / d, A=p.A / d, lower=d * p.lower)
    return scaled._replace(solution=d * p.solution, units=d * p.units)


def in_other_money(p, rng):
    w = factors(rng)
    return p._replace(P=w * p.P, q=w * p.q)


def in_all_other_units(p, rng):
    return in_other_money(in_other_variables(in_other_rows(p, rng), rng), rng)


def about_another_origin(p, rng):
    origin = 10 ** rng.uniform(1, 3, len(p.q))
    shift = p.A @ origin
    moved = p._replace(q=p.q - p.P @ origin, low=p.low + shift, high=p.high + shift)
    return moved._replace(lower=p.lower + origin, solution=p.solution + origin)


def with_a_forbidding_cost(p, rng):
    return p._replace(q=p.q + (np.arange(len(p.q)) == len(p.q) - 1) * 10 ** rng.uniform(3, 18))


def with_an_empty_row(p, rng):
    A = np.vstack([p.A[:-1], 0 * p.q])  # the last row is idle
    return p._replace(A=A, low=np.r_[p.low[:-1], 0], high=np.r_[p.high[:-1], 0])


def beside_another(p, rng):
    other = in_other_money(planted(rng, p.P.any()), rng)
    size = 10 ** rng.uniform(-3, 3)
    other = other._replace(P=other.P / size, low=size * other.low, high=size * other.high)
    other = other._replace(solution=size * other.solution, units=size * other.units)
    parts = zip(p[:-1], other[:-1], strict=True)
    return Program(
        *(scipy.linalg.block_diag(a, b) if a.ndim == 2 else np.r_[a, b] for a, b in parts)
    )


def made_infeasible(p, rng):
    """Its last row demands what its second forbids."""
    A, low = np.vstack([p.A[:-1], p.A[1]]), np.r_[p.low[:-1], p.high[1] + rng.uniform(0.1, 1)]
    conflicting = p._replace(A=A, low=low, high=np.r_[p.high[:-1], np.inf], is_feasible=False)
    return in_all_other_units(conflicting, rng)._replace(solution=None)


def made_unbounded(p, rng):
    """Its last two variables earn money if they rise together, which changes no row."""
    A, q, P = p.A.copy(), p.q.copy(), p.P.copy()
    A[:, -1], q[-1], P[-2:], P[:, -2:] = -A[:, -2], -q[-2] - rng.uniform(0.1, 1), 0, 0
    return in_all_other_units(p._replace(A=A, q=q, P=P), rng)._replace(solution=None)


DISGUISES = {
    "none": lambda p, rng: p,
    "units of the rows": in_other_rows,
    "units of the variables": in_other_variables,
    "unit of the objective": in_other_money,
    "all units": in_all_other_units,
    "another origin": about_another_origin,
    "a forbidding cost": with_a_forbidding_cost,
    "an empty row": with_an_empty_row,
    "an independent block": beside_another,
    "infeasible": made_infeasible,
    "unbounded": made_unbounded,
}


def solve(p, method):
    def objective(x):
        return x @ jnp.asarray(p.P) @ x / 2 + jnp.asarray(p.q) @ x

    rows = fo.Constraint(lambda x: jnp.asarray(p.A) @ x, p.low, p.high)
    return fo.minimize(objective, p.lower, method, bounds=(p.lower, None), constraints=rows)


def outcome(p, result):
    """A failure is right where there is no solution."""
    if result.status == fo.Status.INFEASIBLE and p.is_feasible:
        return "false"
    if p.solution is None:
        return "false" if result.success else "right"
    if not result.success:
        return "failed"
    return "right" if np.max(abs(np.asarray(result.x) - p.solution) / p.units) <= OFF else "false"


def tally(disguise, method, dtype, draws=20):
    counts = collections.Counter()
    with enable_x64(dtype == "float64"):
        for draw in range(draws):
            rng = np.random.default_rng([7, draw])
            p = disguise(planted(rng, is_quadratic=draw % 2), rng)
            counts[outcome(p, solve(p, method))] += 1
    return counts


def main():
    columns = list(itertools.product(METHODS, ("float32", "float64")))
    print("\n### Programs in raw units: right, failed and false of 20\n")
    print("| Disguise |", " | ".join(f"{name}, {dtype}" for name, dtype in columns), "|")
    print("|---|" + "--:|" * len(columns))
    for name, disguise in DISGUISES.items():
        tallies = (tally(disguise, METHODS[method], dtype) for method, dtype in columns)
        cells = (f"{c['right']}, {c['failed']}, {c['false']}" for c in tallies)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)

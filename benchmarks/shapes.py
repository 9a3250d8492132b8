"""Sweeps of other shapes, and of methods with a line search."""

import numpy as np

import jaxopt_fo as fo
from benchmarks.measure import heading, race
from benchmarks.peers import optax_nesterov
from benchmarks.sweeps import MAX_STEPS, TOL, agree, contenders, diagonal, grid, tuned


def main():
    heading("Sweeps of other shapes")
    many = np.geomspace(10, 1e3, 10_000)
    shapes = {
        "1 × 10,000, n = 2": (np.array([100.0]), 10_000, 2),
        "1 × 10,000, n = 100": (np.array([100.0]), 10_000, 100),
        "10,000 × 1, n = 2": (many, 1, 2),
        "10,000 × 1, n = 100": (many, 1, 100),
        "32 × 32 of equal cost, n = 100": (np.full(32, 1e3), 32, 100),
    }
    peer = optax_nesterov(diagonal, TOL, MAX_STEPS)
    for name, shape in shapes.items():
        starts, cases = grid(*shape)
        race(name, contenders(diagonal, starts, tuned, cases, peer, "optax"), agree)

    searching = {
        "backtracking Nesterov": fo.nesterov(restart="gradient"),
        "conjugate gradients": fo.conjugate_gradient(),
        "L-BFGS": fo.lbfgs(),
    }
    starts, cases = grid(np.geomspace(10, 1e3, 32), 32, 100)
    for name, method in searching.items():

        def lane(x, case):
            result = fo.minimize(diagonal, x, method, args=(case,), tol=TOL, max_steps=MAX_STEPS)
            return result.x, result.steps

        race(
            f"32 × 32, {name}",
            contenders(diagonal, starts, method, cases, lane, "`minimize`"),
            agree,
        )

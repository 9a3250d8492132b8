"""The time to the first answer, each in a new process."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fo as fo
from benchmarks import fits, sweeps
from benchmarks.peers import optax_lbfgs, optax_nesterov
from benchmarks.proximal import first_layers, poisson
from benchmarks.solvers import TOL, rosenbrock
from benchmarks.timing import duration, timed


def calls():
    x0, layers = np.zeros(10), first_layers(0)
    starts, cases = sweeps.grid(np.geomspace(10, 100, 32), 32, 100)
    lane = optax_nesterov(sweeps.diagonal, sweeps.TOL, sweeps.MAX_STEPS)
    nested = jax.vmap(jax.vmap(lane, (0, None)), (None, 0))
    y = fits.peaks(1)[0]
    return {
        "optax": lambda: optax_lbfgs(rosenbrock)(x0, TOL),
        "with `tol`": lambda: fo.minimize(rosenbrock, x0, tol=TOL),
        "the default": lambda: fo.minimize(rosenbrock, x0),
        "bounds": lambda: fo.minimize(rosenbrock, x0, bounds=(-2, 2)),
        "a prox": lambda: fo.minimize(rosenbrock, x0, prox=fo.prox.l1(0.1)),
        "constraints": lambda: fo.minimize(
            rosenbrock, x0, constraints=fo.Constraint(jnp.sum, 0, 1)
        ),
        "a sweep of the default": lambda: fo.sweep(rosenbrock, np.zeros((8, 10))),
        "optax, a network": lambda: optax_lbfgs(poisson, max_steps=50)(layers, TOL),
        "a network": lambda: fo.minimize(poisson, layers, max_steps=50),
        "optimistix, a fit": lambda: jax.jit(fits.by_optimistix)(y),
        "a fit": lambda: fo.minimize(fits.squares, fits.START, args=(y,)),
        "optax, nested `vmap`": lambda: jax.jit(nested)(starts, cases),
        "a sweep of Nesterov": lambda: fo.sweep(
            sweeps.diagonal, starts, sweeps.tuned, cases, tol=sweeps.TOL
        ),
    }


def main():
    print("\n### First calls\n\n| Call | Time |\n|---|--:|")
    names = list(calls())
    command = [sys.executable, "-m", "benchmarks.first_calls"]
    rounds = [[float(subprocess.check_output([*command, n])) for n in names] for _ in range(3)]
    for name, seconds in zip(names, np.min(rounds, axis=0), strict=True):
        print(f"| {name} | {duration(seconds)} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    call = calls()[sys.argv[1]]
    jax.jit(jnp.negative)(1.0)  # starts the compiler
    print(timed(call)[0])

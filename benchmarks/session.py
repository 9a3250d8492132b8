"""How long a notebook waits, compilation included. Each session is a new process, in float32."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxopt_fo as fo
from benchmarks import fits, sweeps
from benchmarks.peers import optax_lbfgs, optax_nesterov, scipy_solver
from benchmarks.proximal import first_layers, poisson
from benchmarks.solvers import rosenbrock
from benchmarks.timing import duration, timed

TOL, ROUNDS, REPEATS, FRESH = 1e-4, 3, 600, 30
RNG = np.random.default_rng(1)
X, HOURS = RNG.normal(size=(150, 40)), np.linspace(0.5, 12, 48)
Y = X[:, :3] @ [1.0, -2.0, 0.5] + RNG.standard_t(3, 150)
WAITS, LEVELS = RNG.weibull(1.5, 300), 4 * HOURS / (2 + HOURS) + RNG.normal(size=48) / 20


class Cell(NamedTuple):
    fun: Any
    start: Any
    bounds: Any = None
    is_fit: bool = False

    def value(self, x):
        return jnp.sum(self.fun(x) ** 2) if self.is_fit else self.fun(x)


def weibull(p):
    z = jnp.exp(p["shape"]) * (np.log(WAITS) - p["scale"])
    return jnp.mean(jnp.exp(z) - z) - p["shape"]


def low_rank(p):
    return jnp.mean((p["left"] @ p["right"] - X[:6, :5]) ** 2) + optax.tree.norm(p) ** 2 / 100


def probit(w):
    return w @ w / 50 - jnp.mean(jax.scipy.stats.norm.logcdf(np.sign(Y) * (X[:, :7] @ w)))


CELLS = {
    "Beale's function": Cell(
        lambda x: jnp.sum(
            (np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2
        ),
        np.array([1.0, 0.8]),
    ),
    "Huber regression": Cell(lambda w: optax.huber_loss(X @ w, Y).mean(), np.zeros(40)),
    "a Weibull likelihood": Cell(weibull, {"shape": 0.0, "scale": 0.0}),
    "a probit model": Cell(probit, np.zeros(7)),
    "two factors of a matrix": Cell(low_rank, {"left": X[:6, :2], "right": X[:2, 5:10]}),
    "a hanging chain": Cell(
        lambda u: jnp.sum(jnp.hypot(jnp.diff(jnp.pad(u, 1)), 0.2)) + jnp.mean(u), np.zeros(20)
    ),
    "weights within bounds": Cell(
        lambda w: jnp.mean((X[:, :10] @ w - Y) ** 4), np.zeros(10), (0, 2)
    ),
    "a smooth curve within bounds": Cell(
        lambda u: jnp.sum((u - LEVELS) ** 2) + 9 * jnp.sum(jnp.diff(u) ** 2), np.ones(48), (1, 3)
    ),
    "a fit: saturation": Cell(
        lambda p: p[0] * HOURS / (p[1] + HOURS) - LEVELS, np.ones(2), None, True
    ),
    "a fit: growth": Cell(
        lambda p: p[0] - p[1] * jnp.exp(-p[2] * HOURS[:40]) - LEVELS[:40], np.ones(3), None, True
    ),
}


def ours(cell):
    fun = fo.sum_of_squares(cell.fun) if cell.is_fit else cell.fun
    result = fo.minimize(fun, cell.start, bounds=cell.bounds)
    assert result.success, result
    return result.value


def by_optax(cell):
    """It has no bounds, and is timed without them."""
    return optax_lbfgs(cell.value, 200)(jax.tree.map(np.float32, cell.start), TOL)[1]


def by_scipy(cell):
    flat, unravel = ravel_pytree(jax.tree.map(np.float32, cell.start))
    pair = jax.jit(jax.value_and_grad(lambda v: cell.value(unravel(v))))
    call = lambda v: tuple(np.asarray(a, float) for a in pair(np.float32(v)))
    bounds = cell.bounds and [cell.bounds] * flat.size
    return scipy.optimize.minimize(
        call, np.array(flat), jac=True, bounds=bounds, method="L-BFGS-B"
    ).fun


def single_calls():
    x0, layers = np.zeros(10, "float32"), jax.tree.map(np.float32, first_layers(0))
    starts, cases = sweeps.grid(np.geomspace(10, 100, 32), 32, 100)
    lane = optax_nesterov(sweeps.diagonal, TOL, sweeps.MAX_STEPS)
    nested = jax.vmap(jax.vmap(lane, (0, None)), (None, 0))
    total, peak = fo.Constraint(jnp.sum, 0, 1), fits.peaks(1)[0]
    return {
        "`optax.lbfgs`": lambda: optax_lbfgs(rosenbrock)(x0, TOL),
        "with `tol`": lambda: fo.minimize(rosenbrock, x0, tol=TOL),
        "the default": lambda: fo.minimize(rosenbrock, x0),
        "bounds": lambda: fo.minimize(rosenbrock, x0, bounds=(-2, 2)),
        "a prox": lambda: fo.minimize(rosenbrock, x0, prox=fo.prox.l1(0.1)),
        "a constraint": lambda: fo.minimize(rosenbrock, x0, constraints=total),
        "`optax.lbfgs`, a network": lambda: optax_lbfgs(poisson, max_steps=50)(layers, TOL),
        "a network": lambda: fo.minimize(poisson, layers, max_steps=50),
        "optimistix, a fit": lambda: jax.jit(lambda y: fits.by_optimistix(y, TOL))(peak),
        "a fit": lambda: fo.minimize(fits.squares, fits.START, args=(peak,)),
        "optax, nested `vmap`": lambda: jax.jit(nested)(starts, cases),
        "a sweep of Nesterov": lambda: fo.sweep(
            sweeps.diagonal, starts, sweeps.tuned, cases, tol=TOL
        ),
    }


def repeated():
    """The same small solve again and again, by us and by SciPy."""
    x0, peer = np.array([-1.2, 1.0]), scipy_solver(rosenbrock)
    calls = lambda: fo.minimize(rosenbrock, x0), lambda: peer(x0, TOL).x
    return [[timed(call)[0] for call in calls] for _ in range(REPEATS)]


def fresh_lambdas():
    """The same formula over new data, in a new function each time."""

    def logistic(seed):
        signs = np.sign(Y + np.random.default_rng(seed).logistic(size=len(Y)))
        return Cell(lambda w: jnp.mean(jnp.logaddexp(0, -signs * (X[:, :8] @ w))), np.zeros(8))

    cells = map(logistic, range(FRESH))
    return [[timed(functools.partial(solve, c))[0] for solve in (ours, by_scipy)] for c in cells]


SERIES = {"One small solve, repeated": repeated, "A fresh lambda over new data": fresh_lambdas}


def run_session(kind, name=None):
    jax.jit(jnp.negative)(1.0)  # starts the compiler
    if kind == "single":
        return timed(single_calls()[name])[0]
    if kind in SERIES:
        return SERIES[kind]()
    solve = {solve.__name__: solve for solve in (ours, by_optax, by_scipy)}[kind]
    cells = [CELLS[name]] if name else CELLS.values()
    return [[float(a) for a in timed(lambda cell=cell: solve(cell))] for cell in cells]


def in_new_process(*words, cache=None):
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    if cache is not None:
        settings["JAX_COMPILATION_CACHE_DIR"] = cache
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "benchmarks.session", *words]
    return np.array(json.loads(subprocess.check_output(command, env=settings)))


def least_of(*sessions):
    """For each, over rounds in which they take turns."""
    return np.min([[in_new_process(*words) for words in sessions] for _ in range(ROUNDS)], axis=0)


def main():
    times, values = np.moveaxis(least_of(["ours"], ["by_optax"], ["by_scipy"]), -1, 0)
    assert np.all(values[0] <= values[2] + 1e-4 * (1 + abs(values[2])))
    print("\n### A session: a new formula in each cell\n")
    print("| Cell | Ours | `optax.lbfgs` | SciPy, with a jitted gradient |\n|---|--:|--:|--:|")
    for name, row in zip([*CELLS, "all"], [*times.T, times.sum(1)], strict=True):
        print(f"| {name} | {' | '.join(map(duration, row))} |")

    print("\n### The first call of a process\n\n| Call | Time |\n|---|--:|")
    names = list(single_calls())
    for name, seconds in zip(names, least_of(*(["single", n] for n in names)), strict=True):
        print(f"| {name} | {duration(seconds)} |")
    with tempfile.TemporaryDirectory() as cache:
        _, (cached,) = (in_new_process("ours", name, cache=cache) for name in list(CELLS)[:2])
    print(f"| the default, for a new formula, with the persistent cache | {duration(cached[0])} |")

    for title in SERIES:
        times = in_new_process(title)
        print(f"\n### {title}\n\n| Calls | Ours | SciPy |\n|---|--:|--:|")
        for first in range(2, len(times), REPEATS - 100):
            medians = np.median(times[first : first + 25], axis=0)
            print(f"| each from call {first} on | {' | '.join(map(duration, medians))} |")
        print(f"| all {len(times)} | {' | '.join(map(duration, times.sum(0)))} |")


if __name__ == "__main__":
    print(json.dumps(run_session(*sys.argv[1:])))

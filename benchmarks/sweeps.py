"""Sweeps against optax in each of its plain forms, and against C."""

import ctypes
import pathlib
import shutil
import subprocess
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fo as fo
from benchmarks.measure import heading, race
from benchmarks.peers import optax_lbfgs, optax_nesterov
from benchmarks.solvers import rosenbrock

TOL, MAX_STEPS = 1e-8, 100_000


def diagonal(x, case):
    return jnp.sum(case["A"] * x**2) / 2


def dense(x, case):
    return x @ case["A"] @ x / 2


def tuned(case):
    return fo.nesterov(L=1.0, mu=case["mu"])


def grid(kappas, starts, n, rotated=False):
    rng = np.random.default_rng(0)
    A = np.geomspace(1 / kappas, 1, n).T
    if rotated:
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = Q * A[:, None, :] @ Q.T
    return jax.device_put((rng.normal(size=(starts, n)), {"A": A, "mu": 1 / kappas}))


def in_c(starts, cases):
    with tempfile.TemporaryDirectory() as folder:
        source, flags = pathlib.Path(__file__).with_name("nesterov.c"), ["gcc", "-fopenmp"]
        fast = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
        subprocess.run([*flags, *fast, source, "-o", "a.o"], cwd=folder, check=True)
        subprocess.run([*flags, "-shared", "a.o", "-o", "a.so"], cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/a.so")
    data = [np.ascontiguousarray(a) for a in (cases["A"], cases["mu"], starts)]
    shape = len(data[1]), *starts.shape

    def sweep():
        outputs = np.empty(shape), np.empty(shape[:2], ctypes.c_long)
        given, found = ([a.ctypes for a in part] for part in (data, outputs))
        library.sweep(*map(ctypes.c_long, shape), *given, ctypes.c_double(TOL), *found)
        return outputs

    return sweep


def contenders(fun, starts, method, cases, lane, label):
    """Our sweep, and a solver of one lane with the starts in turn or side by side."""
    rows = {
        "`vmap` of the starts": lambda starts, case: jax.vmap(lane, (0, None))(starts, case),
        "`lax.map`": lambda starts, case: jax.lax.map(lambda x: lane(x, case), starts),
    }

    def ours():
        result = fo.sweep(fun, starts, method, cases, tol=TOL, max_steps=MAX_STEPS)
        return result.x, result.steps

    def peer(row):
        grid = jax.jit(lambda starts, cases: jax.lax.map(lambda case: row(starts, case), cases))
        return lambda: grid(starts, cases)

    return {"ours": ours} | {f"{label}, {form}": peer(row) for form, row in rows.items()}


def agree(ours, theirs):
    """optax stops at Nesterov's y, and we go on until x has followed."""
    assert np.max(ours[1]) < MAX_STEPS
    np.testing.assert_allclose(ours[0], theirs[0], atol=2e-3)
    np.testing.assert_allclose(np.mean(ours[1]), np.mean(theirs[1]), rtol=0.01, atol=3)


def searching():
    scaled = lambda x, a: rosenbrock(x) + (a - 100) * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)
    starts = jnp.asarray(np.random.default_rng(0).uniform(-0.5, 0.5, (512, 10)))
    solve = optax_lbfgs(scaled)
    lane = lambda x, a: (solve(x, TOL, a)[0], 0)

    def mostly_solved(_, theirs):
        assert np.mean(abs(theirs[0] - 1) < 1e-4) > 0.9  # the others are at a local minimum

    racers = contenders(scaled, starts, None, jnp.array([1.0, 10, 100, 300]), lane, "`optax.lbfgs`")
    race("the default method, 2,048 lanes, n = 10", racers, mostly_solved, 0)


def main():
    heading("Nesterov over 32 condition numbers from 10 to 1e6, and the default method")
    for fun, n, count in (
        (diagonal, 2, 256),
        (diagonal, 100, 32),
        (diagonal, 1000, 8),
        (dense, 100, 32),
    ):
        starts, cases = grid(np.geomspace(10, 1e6, 32), count, n, rotated=fun is dense)
        racers = contenders(fun, starts, tuned, cases, optax_nesterov(fun, TOL, MAX_STEPS), "optax")
        if fun is diagonal and shutil.which("gcc"):
            racers["C on all cores"] = in_c(starts, cases)
        race(f"{fun.__name__}, n = {n:,}, {count} starts", racers, agree, 0)
    searching()

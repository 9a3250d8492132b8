"""What the drivers add to a bare loop of the same steps."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix

import jaxopt_fo as fo
from benchmarks.measure import heading, race, same_point

SIZES = {100: 50_000, 10_000: 1000, 1_000_000: 50}  # variables and steps


def fun(x, d):
    return jnp.sum(d * x**2) / 2


def problem(n):
    return jnp.asarray(np.random.default_rng(0).normal(size=n)), jnp.geomspace(1e-6, 1, n)


def bare_scan(tx, steps):
    @jax.jit
    def scan(x, d):
        def step(carry, _):
            updates, state = tx.update(jax.grad(fun)(carry[0], d), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (x, tx.init(x)), length=steps)[0][0]

    return scan


def runs():
    heading("`run` with `record=()`")
    pairs = {
        "descent": (fo.gradient_descent(0.9), optax.sgd(0.9)),
        "heavy ball": (fo.heavy_ball(0.9, 0.99), optax.sgd(0.9, 0.99)),
        "Nesterov": (fo.nesterov(0.9, 0.99), optax.sgd(0.9, 0.99, nesterov=True)),
    }
    for n, steps in SIZES.items():
        x0, d = problem(n)
        for name, (method, tx) in pairs.items():
            scan = bare_scan(tx, steps)
            plain = lambda x0, d: fo.run(fun, x0, method, steps, args=(d,), record=()).state.params
            jitted = jax.jit(plain)
            contenders = {
                "ours": lambda: plain(x0, d),
                "ours, under `jit`": lambda: jitted(x0, d),
                "optax in `lax.scan`": lambda: scan(x0, d),
            }
            race(f"{name}, n = {n:,}, {steps:,} steps", contenders, same_point, 1.5)


def fixed_steps():
    heading("`minimize` with a fixed step")
    for n, steps in SIZES.items():
        x0, d = problem(n)
        method = fo.gradient_descent(0.9)
        by_jaxopt = jax.jit(
            jaxopt.GradientDescent(
                fun, stepsize=0.9, maxiter=steps, tol=1e-30, acceleration=False
            ).run
        )
        solver = optimistix.GradientDescent(0.9, rtol=1e-30, atol=1e-30)
        contenders = {
            "ours": lambda: fo.minimize(fun, x0, method, args=(d,), tol=1e-30, max_steps=steps).x,
            "jaxopt": lambda: by_jaxopt(x0, d).params,
            # Its first step only evaluates the start.
            "optimistix": lambda: (
                optimistix.minimise(fun, solver, x0, d, max_steps=steps + 1, throw=False).value
            ),
        }
        race(f"descent, n = {n:,}, {steps:,} steps", contenders, same_point)


def tiny_call():
    heading("A warm call on a tiny problem")
    x0, d = jnp.ones(2), jnp.array([1.0, 2.0])
    for name, method in (("default", None), ("Nesterov", fo.nesterov(L=2.0, mu=1.0))):
        solve = lambda x0, method, d, tol: fo.minimize(fun, x0, method, args=(d,), tol=tol)
        bare = jax.jit(solve)
        contenders = {
            "ours": lambda: solve(x0, method, d, 1e-6),
            "the same under `jax.jit`": lambda: bare(x0, method, d, 1e-6),
        }
        race(f"{name}, n = 2", contenders, lambda a, b: same_point(a.x, b.x), 1.0)


def main():
    runs()
    fixed_steps()
    tiny_call()

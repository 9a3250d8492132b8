"""The 32 × 32 condition sweep, against optax's Nesterov in a `while_loop`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_fo as fo
from benchmarks.measure import heading, race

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


def optax_lane(fun):
    def solve(x, case):
        root = jnp.sqrt(case["mu"])
        tx = optax.sgd(1.0, (1 - root) / (1 + root), nesterov=True)

        def step(carry):
            """It carries only the gradient's norm, which is the fastest plain form."""
            x, _, state, count = carry
            grad = jax.grad(fun)(x, case)
            updates, state = tx.update(grad, state)
            return optax.apply_updates(x, updates), jnp.linalg.norm(grad), state, count + 1

        going = lambda carry: (carry[1] > TOL) & (carry[3] < MAX_STEPS)
        x, *_, count = jax.lax.while_loop(going, step, (x, jnp.inf, tx.init(x), -1))
        return x, count

    return solve


def contenders(fun, starts, method, cases, lane, label):
    """Our sweep, and a solver of one lane under nested `vmap` and under `lax.map` of the cases."""
    row = jax.vmap(lane, (0, None))
    nested = jax.jit(jax.vmap(row, (None, 0)))
    mapped = jax.jit(lambda starts, cases: jax.lax.map(lambda case: row(starts, case), cases))

    def ours():
        result = fo.sweep(fun, starts, method, cases, tol=TOL, max_steps=MAX_STEPS)
        return result.x, result.steps

    return {
        "ours": ours,
        f"{label}, nested `vmap`": lambda: nested(starts, cases),
        f"{label}, `lax.map`": lambda: mapped(starts, cases),
    }


def agree(ours, theirs):
    """optax stops at Nesterov's y, and we go on until x has followed."""
    assert np.max(ours[1]) < MAX_STEPS
    np.testing.assert_allclose(ours[0], theirs[0], atol=2e-3)
    np.testing.assert_allclose(np.mean(ours[1]), np.mean(theirs[1]), rtol=0.01, atol=3)


def main():
    heading("32 condition numbers from 10 to 1e6, by 32 starts, n = 100")
    for fun in (diagonal, dense):
        starts, cases = grid(np.geomspace(10, 1e6, 32), 32, 100, rotated=fun is dense)
        racers = contenders(fun, starts, tuned, cases, optax_lane(fun), "optax")
        race(fun.__name__, racers, agree)

        def steps(x, case):
            return fo.minimize(
                fun, x, tuned(case), args=(case,), tol=TOL, max_steps=MAX_STEPS
            ).steps

        exact = jax.lax.map(lambda case: jax.vmap(steps, (0, None))(starts, case), cases)
        np.testing.assert_array_equal(racers["ours"]()[1], exact)

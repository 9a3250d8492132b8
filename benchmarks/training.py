"""An update beside `optax.sgd`, and a sweep of a small network beside plain JAX. In float32."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxopt_fo as fo
from benchmarks.measure import heading, race

STEPS, BATCH, SEEDS = 300, 32, 8


def updates():
    heading("One update of ten million weights, in 20 leaves")
    keys = jax.random.split(jax.random.key(0), 20)
    grads = [jax.random.normal(key, (500, 1000)) for key in keys]

    def contender(tx):
        def step(carry, grads):
            updates, state = tx.update(grads, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        params = optax.tree.ones_like(grads)
        carry = [(params, tx.init(params))]
        compiled = jax.jit(step, donate_argnums=0).lower(carry[0], grads).compile()
        sizes = compiled.memory_analysis()

        def call():
            carry[0] = compiled(carry[0], grads)
            return carry[0][0][0][0]

        return call, (sizes.argument_size_in_bytes + sizes.temp_size_in_bytes) / 1e6

    for name, nesterov in (("heavy_ball", False), ("nesterov", True)):
        ours, own = contender(getattr(fo, name)(0.01, 0.9))
        theirs, other = contender(optax.sgd(0.01, 0.9, nesterov))
        race(
            f"`{name}`",
            {f"ours, {own:.0f} MB": ours, f"`optax.sgd`, {other:.0f} MB": theirs},
            agree,
        )


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-2, atol=1e-5)


def sweep():
    heading(f"8 learning rates × 4 momenta × {SEEDS} seeds, {STEPS} steps on the digits")
    digits = load_digits()
    X, y = jnp.asarray(digits.data / 16), jnp.asarray(digits.target)
    rates, momenta = np.array(
        [*itertools.product(np.geomspace(1e-3, 0.1, 8), [0, 0.5, 0.8, 0.9])]
    ).T
    rng, key = np.random.default_rng(0), jax.random.key(0)
    starts = jax.device_put(
        (rng.normal(size=(SEEDS, 64, 32)) / 8, rng.normal(size=(SEEDS, 32, 10)) / 6)
    )

    def loss(w, *_, key):
        rows = jax.random.randint(key, (BATCH,), 0, len(y))
        logits = jnp.tanh(X[rows] @ w[0]) @ w[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    def lane(case, w, seed):
        tx, own = optax.sgd(*case), jax.random.fold_in(key, seed)

        def step(carry, k):
            updates, state = tx.update(
                jax.grad(loss)(carry[0], key=jax.random.fold_in(own, k)), carry[1]
            )
            return (optax.apply_updates(carry[0], updates), state), None

        w = jax.lax.scan(step, (w, tx.init(w)), jnp.arange(STEPS))[0][0]
        return loss(w, key=jax.random.fold_in(own, STEPS))

    def peer(over_cases, over_seeds):
        row = lambda case: over_seeds(lambda start: lane(case, *start), (starts, jnp.arange(SEEDS)))
        return jax.jit(lambda: over_cases(row, (rates, momenta)))

    vmap = lambda f, xs: jax.vmap(f)(xs)
    method = lambda case: optax.sgd(*case)
    contenders = {
        "ours": lambda: (
            fo.sweep(loss, starts, method, (rates, momenta), steps=STEPS, key=key).value
        ),
        "`vmap`": peer(vmap, vmap),
        "`lax.map` of `vmap`": peer(jax.lax.map, vmap),
        "`lax.map`": peer(jax.lax.map, jax.lax.map),
    }
    race("a network of 64 × 32 × 10", contenders, agree, 0)


def main():
    updates()
    sweep()

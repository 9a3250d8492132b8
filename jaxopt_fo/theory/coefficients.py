"""The coefficients of a fixed-step method, read off its `update`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.core.states import solution
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.core.rule import prox_of
from jaxopt_fo.engine.foreign import as_rule

_AGREEMENT = 1e-6  # of a replay with the coefficients: optax computes some of its own in float32
_SIZES = 1e-6, 1.0, 1e6  # of the gradients in those replays


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"`method` is not one whose steps are fixed combinations of past gradients: {reason}."
    )


def coefficients(method: Any, steps: int) -> np.ndarray:
    """H with x_k = x₀ − Σ H[k, j]·g_j: where each gradient is taken, and last the solution."""
    with enable_x64(True):
        rule = as_rule(method, evaluator(jnp.sum, ()), jnp.zeros(steps))
        if rule.searches:
            raise _refusal("it looks at values, in a line search or a restart")
        if prox_of(rule) is not None:
            raise _refusal("it has a prox")

        def replay(x: jax.Array, gradients: jax.Array) -> jax.Array:
            state, points = method.init(x), []
            for j in range(steps):
                points.append(x)
                updates, state = method.update(gradients[j], state, x)
                x = optax.apply_updates(x, updates)
            return jnp.stack([*points, solution(state, x)])

        zero, rng = jnp.zeros(steps), np.random.default_rng(0)
        H = -np.asarray(replay(zero, jnp.eye(steps)))

        def agrees(x: np.ndarray, gradients: np.ndarray) -> bool:
            expected = x[None, :] - H @ gradients
            error = np.asarray(replay(jnp.asarray(x), jnp.asarray(gradients))) - expected
            return bool(np.max(abs(error)) <= _AGREEMENT * np.max(abs(expected)))

        gradients = rng.normal(size=(steps, steps))
        if not all(agrees(np.zeros(steps), size * gradients) for size in _SIZES):
            raise _refusal("its steps are not linear in them, as with Adam, clipping or a restart")
        if not agrees(rng.normal(size=steps), gradients):
            raise _refusal("its steps depend on where x is, as with weight decay")
        try:  # a branch that these gradients happened not to take
            jax.eval_shape(jax.linear_transpose(lambda g: replay(zero, g), gradients), H)
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise _refusal("it branches on them, as a restart or clipping does") from error
    return H

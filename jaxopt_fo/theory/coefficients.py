"""The coefficients of a fixed-step method, read off its `update`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.objective.oracle import Oracle, Point, evaluator
from jaxopt_fo.optax_bridge.foreign import as_rule
from jaxopt_fo.optax_bridge.states import solution
from jaxopt_fo.prox.base import penalty
from jaxopt_fo.rules.rule import prox_of, solution_of

_AGREEMENT = 1e-6  # of a replay with the coefficients: optax computes some of its own in float32
_SIZES = 1e-6, 1.0, 1e6  # of the gradients in those replays


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"`method` is not one whose steps are fixed combinations of past gradients: {reason}."
    )


class Steps(NamedTuple):
    """Each is an H with x_k = x₀ − Σ H[k, j]·g_j. With a prox, g_j includes a subgradient."""

    points: np.ndarray  # where each gradient is taken, and last the solution
    landings: np.ndarray | None = None  # the outputs of the prox


def _require_linear(replay: Callable[[jax.Array, jax.Array], Any], H: np.ndarray) -> np.ndarray:
    """Raise unless `replay(x₀, gradients)` follows H on random gradients, which are returned."""

    def agrees(x: np.ndarray, gradients: np.ndarray) -> bool:
        expected = x[None, :] - H @ gradients
        error = np.asarray(replay(jnp.asarray(x), jnp.asarray(gradients))) - expected
        return bool(np.max(abs(error)) <= _AGREEMENT * np.max(abs(expected)))

    steps, rng = H.shape[1], np.random.default_rng(0)
    gradients: np.ndarray = rng.normal(size=(steps, steps))
    if not all(agrees(np.zeros(steps), size * gradients) for size in _SIZES):
        raise _refusal("its steps are not linear in them, as with Adam, clipping or a restart")
    if not agrees(np.asarray(rng.normal(size=steps)), gradients):
        raise _refusal("its steps depend on where x is, as with weight decay")
    return gradients


def coefficients(method: Any, steps: int) -> np.ndarray:
    """H with x_k = x₀ − Σ H[k, j]·g_j: where each gradient is taken, and last the solution."""
    with enable_x64(True):
        rule = as_rule(method, evaluator(jnp.sum, ()), jnp.zeros(steps))
        if rule.searches:
            raise _refusal("it looks at values, in a line search or a restart")
        if prox_of(rule) is not None:
            raise _refusal(
                "it has a prox, which only worst_case takes, and with no chain around it"
            )

        def replay(x: jax.Array, gradients: jax.Array) -> jax.Array:
            state, points = method.init(x), []
            for j in range(steps):
                points.append(x)
                updates, state = method.update(gradients[j], state, x)
                x = optax.apply_updates(x, updates)
            return jnp.stack([*points, solution(state, x)])

        zero = jnp.zeros(steps)
        H = -np.asarray(replay(zero, jnp.eye(steps)))

        gradients = _require_linear(replay, H)
        try:  # a branch that these gradients happened not to take
            jax.eval_shape(jax.linear_transpose(lambda g: replay(zero, g), gradients), H)
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise _refusal("it branches on them, as a restart or clipping does") from error
    return H


def proximal_coefficients(rule: Any, steps: int) -> Steps:
    """For a rule with a prox, whose j-th call is made to return v − t·sⱼ."""
    if rule.needs_exact_gradients:
        raise _refusal("it searches, restarts or adapts its step")
    rng = np.random.default_rng(0)

    def replay(x: jax.Array, slopes: jax.Array) -> jax.Array:
        """Each slope is split anew, which shows if the prox has the step of the gradient."""
        state, points, landings = rule.initial_state(x), [], []
        for slope, share in zip(slopes, rng.random(steps).tolist(), strict=True):

            def operator(v: jax.Array, t: jax.Array, s: jax.Array) -> jax.Array:
                if t == 0:  # a projection onto the domain, which is all of space
                    return v
                landings.append(v - t * s)
                return landings[-1]

            given = dataclasses.replace(rule, prox=penalty(jnp.vdot, operator, share * slope))
            g = (1 - share) * slope
            points.append(x)
            x, state = given.step(state, x, g, Oracle(evaluator(jnp.sum, ()), Point(x, x[0], g)))[
                :2
            ]
        return jnp.stack([*points, solution_of(state, x), *landings])

    with enable_x64(True):
        H = -np.asarray(replay(jnp.zeros(steps), jnp.eye(steps)))
        _require_linear(replay, H)
    points, landings = H[: steps + 1], H[steps + 1 :]
    if len(landings) != steps or not np.allclose(points[-1], landings[-1], _AGREEMENT, 0):
        raise _refusal("each of its steps must end in one call of the prox")
    return Steps(points, landings)

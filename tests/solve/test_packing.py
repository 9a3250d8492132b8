"""Drivers lay small leaves end to end, and the user sees nothing of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import equations

rng = np.random.default_rng(0)
SHAPES = {"bias": (3,), "gain": (), "large": (70, 60), "none": (0,), "weights": (2, 3)}
CENTRE = {name: rng.normal(size=shape) for name, shape in SHAPES.items()}
LOWER = {"bias": np.array([-9, 0.5, 0]), "gain": 1.0, "large": 0.0, "none": 0.0, "weights": -0.1}


def distance(x, centre):
    return sum(
        jnp.sum((a - b) ** 2) for a, b in zip(*map(jax.tree.leaves, (x, centre)), strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("prox", ["box", "l1"])
def test_each_leaf_keeps_its_shape_and_its_own_bound_or_weight(prox):
    if prox == "box":
        prox, expected = fo.prox.box(LOWER), jax.tree.map(np.maximum, CENTRE, LOWER)
    else:
        weights = jax.tree.map(np.abs, LOWER)
        shrunk = lambda c, w: np.sign(c) * np.maximum(abs(c) - w / 2, 0)
        prox, expected = fo.prox.l1(weights), jax.tree.map(shrunk, CENTRE, weights)
    x0, method = jax.tree.map(jnp.ones_like, CENTRE), fo.lbfgs(prox=prox)
    first = fo.run(distance, x0, method, 1, args=(CENTRE,), record="x")
    result = fo.minimize(distance, x0, method, args=(CENTRE,), state=first.state, tol=1e-3)
    assert result.success
    for name, shape in SHAPES.items():
        assert first.history.x[name].shape == (2, *shape)
        np.testing.assert_allclose(result.x[name], expected[name], atol=1e-3)
    shapes = [
        jax.tree.map(jnp.shape, s) for s in (result.state.carried, method.rule.initial_state(x0))
    ]
    assert shapes[0] == shapes[1]


@pytest.mark.slow
@pytest.mark.parametrize("squares", [False, True])
def test_a_constraint_sees_the_leaves(squares):
    centre = {"a": np.array([3.0, 1.0]), "b": 2.0}
    fun = fo.sum_of_squares(lambda x: jax.tree.map(jnp.subtract, x, centre))
    plane = fo.Constraint(lambda x: x["a"][0] + x["b"], upper=1)
    method = fo.levenberg_marquardt() if squares else None
    result = fo.minimize(fun, {"a": np.zeros(2), "b": 0.0}, method, constraints=plane, tol=1e-4)
    assert result.success
    np.testing.assert_allclose([*result.x["a"], result.x["b"]], [1, 1, 0], atol=1e-3)


def test_the_loop_of_a_solve_does_not_grow_with_the_leaves():
    def products(leaves):
        solve = lambda x: fo.minimize(distance, x, args=([1.0] * leaves,), tol=1e-3).x
        program = jax.make_jaxpr(solve)([jnp.zeros(60 // leaves)] * leaves).jaxpr
        return sum(e.primitive.name == "dot_general" for e in equations(program))

    assert products(20) == products(1) > 0

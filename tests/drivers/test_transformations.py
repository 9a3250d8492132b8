"""Each driver inside each of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, bowl, close, each
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxopt_fo as fo

X0, C, D = np.zeros(3), np.array([2.0, -3.0]), np.array([1.0, 2, 4])
MESH = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))


def shifted(x, c):
    return bowl(x + 1 - c)


def squares(c):
    return fo.sum_of_squares(lambda x: D * (x - c))


# Each returns c.
DRIVERS = {
    "default": lambda c: fo.minimize(shifted, X0, args=(c,), record="value", max_steps=50).x[0],
    "fit": lambda c: fo.minimize(squares(c), X0, bounds=(-9, 9), tol=1e-5).x[0],
    "bound": lambda c: fo.minimize(jnp.sum, X0, fo.nesterov(1.0), bounds=(c, None), tol=1e-5).x[0],
    "constraint": lambda c: fo.minimize(
        bowl,
        X0,
        fo.gradient_descent(),
        constraints=fo.Constraint(lambda x: x[0] - c, 0, 0),
        tol=1e-5,
    ).x[0],
    "run": lambda c: fo.run(shifted, X0, fo.nesterov(L=4, mu=1), 60, args=(c,)).x[0],
    "linear_cg": lambda c: fo.linear_cg(lambda v: c**-2 * D * v, D / c).x[0],
    "errors": lambda c: fo.standard_errors(lambda x: x @ x / c**2 / 2, X0)[0] * jnp.sign(c),
}


def on_devices(function):
    body = lambda c: function(c[0])[None]
    return jax.jit(jax.shard_map(body, mesh=MESH, in_specs=P("i"), out_specs=P("i")))


def debugged(function):
    with jax.debug_nans(True):
        return jnp.stack([function(C[0]), jax.vmap(function)(C)[1]])


AROUND = {
    "jit": lambda f: jnp.stack(list(map(jax.jit(f), C))),
    "vmap": lambda f: jax.vmap(f)(C),
    "grad": lambda f: jnp.stack(list(map(jax.grad(lambda c: f(c) ** 2 / 2), C))),
    "scan": lambda f: jax.lax.scan(lambda _, c: (None, f(c)), None, C)[1],
    "shard_map": lambda f: on_devices(f)(C),
    "debug_nans": debugged,
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("around", AROUND)
def test_each_driver_works_inside_each_transformation(driver, around):
    close(AROUND[around](DRIVERS[driver]), C, 1e-4)


@pytest.mark.slow_cases
@each(METHODS | {"optax": lambda L, mu: optax.sgd(0.2, 0.3)})
def test_each_method_and_its_derivative_have_the_types_of_shard_map(make):
    solve = lambda c: fo.minimize(shifted, X0, make(4.0, 1.0), args=(c,)).x[0]
    assert jax.eval_shape(on_devices(jax.grad(solve)), C).shape == (2,)


@pytest.mark.slow
def test_devices_may_share_the_data_of_one_solve_but_not_its_variables():
    def solve(x0, y):
        return fo.minimize(lambda x: jax.lax.psum(jnp.sum((x - y) ** 2), "i"), x0).x

    shared = jax.shard_map(solve, mesh=MESH, in_specs=(P(), P("i")), out_specs=P())
    close(shared(np.zeros(1), C), [C.mean()], 1e-5)
    with pytest.raises(ValueError, match="all of `x0`"):
        jax.shard_map(solve, mesh=MESH, in_specs=P("i"), out_specs=P("i"))(0 * C, C)


def test_a_padded_history_is_no_fault_to_debug_nans():
    solve = lambda x0: fo.minimize(jnp.square, x0, fo.gradient_descent(0.5), record="value", tol=0)
    with jax.debug_nans(True):
        assert jax.jit(solve)(3.0).history.value[:3].tolist() == [9, 0, np.inf]

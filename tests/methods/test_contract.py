"""What holds for every method."""

import pickle

import battery
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import (
    METHODS,
    SEARCHING,
    Spy,
    close,
    each,
    identical,
    no_compilation,
    optax_step,
    train,
)
from jax import export

import jaxopt_fo as fo


def errors(x, scale=1.0):
    roots = lambda a: (np.linspace(1, 4, a.size) / 2) ** 0.5
    return jax.tree.map(lambda a: jnp.asarray(roots(a) * scale**0.5, a.dtype) * (a.ravel() - 1), x)


FITTING = {"levenberg_marquardt": lambda L, mu: fo.levenberg_marquardt()}
ALL = METHODS | FITTING


@pytest.fixture
def bowl(make):
    """The same function for every method, with its residuals for one that needs them."""
    return fo.sum_of_squares(errors) if make in FITTING.values() else battery.bowl


def start():
    return jnp.array([3.0, -2.0, 0.5, 0.0, 7.0])


@each(ALL)
def test_is_an_optax_transformation_and_a_pytree_of_numbers(make):
    method = make(4.0, 1.0)
    init, update = method
    assert isinstance(method, optax.GradientTransformationExtraArgs)
    assert (init, update) == (method.init, method.update)
    assert all(isinstance(leaf, float | int) for leaf in jax.tree.leaves(method))
    assert repr(pickle.loads(pickle.dumps(method))) == repr(method)


@pytest.mark.slow_cases
@each(ALL)
def test_a_chain_with_injected_numbers_takes_the_steps_of_run(make, bowl):
    tx = optax.chain(optax.identity(), optax.inject_hyperparams(make)(L=4.0, mu=1.0))
    params, state = train(tx, bowl, start(), 4)
    trace = fo.run(bowl, start(), make(4.0, 1.0), 4, record="params")
    close(params, trace.history.params[-1])
    close(fo.solution(state, params), trace.x)


@pytest.mark.slow
@each(ALL)
def test_solves_a_mixed_tree_and_keeps_its_dtypes(make, bowl):
    x0 = {
        "narrow": jnp.zeros((2, 2), "float32"),
        "wide": jnp.zeros(3),
        "complex": jnp.full(2, 2j, "complex64"),
        "nothing": None,
        "empty": jnp.zeros(0),
    }
    with jax.numpy_dtype_promotion("strict"):
        result = fo.minimize(bowl, x0, make(4.0, 1.0), tol=1e-4)
        tx = make(4.0, 1.0)
        before = jax.eval_shape(lambda: (x0, tx.init(x0)))
        assert jax.eval_shape(optax_step(tx, bowl), *before) == before
    assert result.success
    close(result.x, optax.tree.ones_like(x0), 1e-4)
    assert jax.tree.map(jnp.result_type, result.x) == jax.tree.map(jnp.result_type, x0)


@pytest.mark.slow_cases
@each(METHODS)
def test_counts_its_evaluations_repeats_none_resumes_and_compiles_once(make, bowl):
    spy = Spy(bowl)
    fun = jax.jit(spy)
    whole = fo.minimize(fun, start(), make(4.0, 1.0), tol=1e-3)
    assert whole.success
    assert whole.evaluations == len(spy.points) == len(set(spy.points))
    close(whole.value, bowl(whole.x))
    close(whole.residual, jnp.linalg.norm(jax.grad(bowl)(whole.x)))

    x0 = start() + 1
    with no_compilation():
        jax.block_until_ready(fo.minimize(fun, x0, make(5.0, 0.5), tol=1e-2, max_steps=77))
        part = fo.minimize(fun, start(), make(4.0, 1.0), tol=1e-3, max_steps=3)
    rest = fo.minimize(fun, start(), make(4.0, 1.0), tol=1e-3, state=part.state)
    assert part.status == fo.Status.MAX_STEPS
    assert part.steps + rest.steps == whole.steps
    close(rest.x, whole.x)


@pytest.mark.slow_cases
@each(ALL)
def test_lowers_for_accelerators_without_callbacks(make, bowl):
    solve = jax.jit(lambda x, L: fo.minimize(bowl, x, make(L, 1.0)).x)
    exported = export.export(solve, platforms=["cuda", "tpu"])(start().astype("float32"), 4.0)
    text = exported.mlir_module()
    assert "custom_call" not in text
    assert text.count("dot_general %") == text.count("precision = [HIGHEST, HIGHEST]")


@pytest.mark.slow_cases
@each(ALL)
def test_stays_at_an_optimal_start(make, bowl):
    params, state = train(make(4.0, 1.0), bowl, jnp.ones(5), 40)
    identical(fo.solution(state, params), np.ones(5))


@each(SEARCHING | FITTING)
def test_names_the_extras_that_it_lacks(make):
    tx = make(4.0, 1.0)
    with pytest.raises(ValueError, match=r"lacks `value` and `value_fn`.*minibatches"):
        tx.update(start(), tx.init(start()), start())


@pytest.mark.slow_cases
@each(SEARCHING | FITTING)
def test_eager_updates_compile_once_and_forward_only_known_extras(make, bowl):
    tx = make(4.0, 1.0)

    def step(params, state):
        value, grad = jax.value_and_grad(bowl)(params, 2.0)
        extras = {"value": value, "grad": grad, "value_fn": bowl, "scale": 2.0, "unknown": "?"}
        updates, state = tx.update(grad, state, params, **extras)
        return optax.apply_updates(params, updates), state

    carry = step(*step(start(), tx.init(start())))
    with no_compilation():
        for _ in range(8):
            carry = step(*carry)
    assert bowl(carry[0]) < bowl(start()) / 100


@pytest.mark.slow_cases
@each(ALL)
def test_traces_under_strict_dtype_promotion(make):
    solve = lambda x: fo.minimize(fo.sum_of_squares(jnp.sin), x, make(4.0, 1.0)).value
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(solve, np.ones(2, "float32")).dtype == "float32"

"""Our methods among optax, flax, equinox and orbax."""

import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from battery import (
    GRADIENT_ONLY,
    METHODS,
    bowl,
    close,
    each,
    identical,
    no_compilation,
    optax_step,
    rosenbrock,
    train,
)
from flax import nnx
from flax.training.train_state import TrainState

import jaxopt_fo as fo

X = np.random.default_rng(0).normal(size=(30, 3)).astype("float32")
Y = X @ np.array([1, -2, 3], "float32") + 4
STORED = sorted((pathlib.Path(__file__).parents[1] / "stored").glob("method-states-*.npz"))


def params():
    return {"w": jnp.array([3.0, -2.0, 0.5]), "b": jnp.array([7.0, 0.0])}


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "tx", [fo.nesterov(0.2, restart="gradient"), fo.lbfgs(), fo.nesterov(prox=fo.prox.box(-9, 9))]
)
def test_nnx_optimizer(tx):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    loss = lambda model: jnp.mean((model(X)[:, 0] - Y) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grads = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grads, value=value, grad=grads, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(80):
        step(model, optimizer)
    close(model.kernel[:, 0], [1, -2, 3], 1e-3)
    best = fo.solution(nnx.as_pure(optimizer.opt_state), nnx.as_pure(nnx.state(model, nnx.Param)))
    close(best["bias"], [4], 1e-3)


@pytest.mark.slow
def test_an_equinox_model_with_none_leaves():
    model = eqx.nn.MLP(3, "scalar", 6, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(model, eqx.is_array)
    loss = lambda weights: jnp.mean((jax.vmap(eqx.combine(weights, rest))(X) - Y) ** 2)
    trained, _ = train(fo.lbfgs(), loss, weights, 60)
    assert (
        max(loss(trained), fo.minimize(loss, weights, tol=0, max_steps=60).value)
        < loss(weights) / 300
    )


@pytest.mark.slow_cases
@each(GRADIENT_ONLY)
def test_multi_steps_and_masks(make):
    tx = make(4.0, 1.0)
    alone = fo.run(bowl, params()["w"], tx, 3).x
    wrapped = optax.MultiSteps(optax.masked(tx, {"w": True, "b": False}), 2)
    trained, state = train(wrapped, bowl, params(), 6)
    best = fo.solution(state, trained)
    close(best["w"], alone, 1e-5)  # MultiSteps averages in float32
    identical(best["b"], trained["b"])


def test_multi_transform_with_a_method_for_each_part():
    methods = {
        "w": fo.nesterov(L=4),
        "b": fo.gradient_descent(L=4, prox=fo.prox.box(2, 3)),
        "none": fo.nesterov(1),
    }
    tx = optax.multi_transform(methods, {"w": "w", "b": "b"})
    trained, state = train(tx, bowl, params(), 5)
    close(
        fo.solution(state, trained),
        {"w": fo.run(bowl, params()["w"], methods["w"], 5).x, "b": np.full(2, 2)},
    )
    with pytest.raises(ValueError, match="per_leaf"):
        fo.minimize(bowl, params(), tx)
    with pytest.raises(ValueError, match="needs all the parameters"):
        train(optax.masked(fo.lbfgs(), {"w": True, "b": False}), bowl, params(), 1)


def test_injected_hyperparameters_follow_a_schedule():
    schedule = optax.linear_schedule(0.2, 0.1, 5)
    tx = optax.inject_hyperparams(fo.nesterov, static_args="prox")(
        schedule, restart=3, prox=fo.prox.l1(0.1)
    )
    direct = fo.nesterov(schedule, restart=3, prox=fo.prox.l1(0.1))
    close(train(tx, bowl, params(), 8)[0], train(direct, bowl, params(), 8)[0], 1e-6)
    assert fo.minimize(
        bowl, params(), optax.inject_hyperparams(fo.lbfgs, "memory")(memory=4), tol=1e-4
    ).success


@pytest.mark.slow_cases
@pytest.mark.parametrize("search", [fo.backtracking(), fo.wolfe(), fo.exact_line_search()])
def test_a_search_after_any_direction_never_lets_the_value_rise(search):
    tx = optax.chain(optax.rmsprop(5.0), search)
    values = np.asarray(fo.run(rosenbrock, [-1.2, 1], tx, 30).history.value)
    assert np.all(np.diff(values) <= 1e-5) and values[-1] < 5
    x, state = train(tx, rosenbrock, jnp.array([-1.2, 1]), 3)
    cached = optax.value_and_grad_from_state(lambda x: 0 * x[0])(x, state=state)
    close(cached, jax.value_and_grad(rosenbrock)(x), 1e-3)
    with pytest.raises(ValueError, match="`grad=grads`"):
        tx.update(x, state, x, value=1.0, value_fn=rosenbrock)


def test_optax_reuses_the_last_evaluation_of_a_method_that_keeps_a_gradient():
    x, state = train(fo.lbfgs(), rosenbrock, jnp.array([-1.2, 1]), 3)
    cached = optax.value_and_grad_from_state(lambda x: 0 * x[0])(x, state=state.search)
    close(cached, jax.value_and_grad(rosenbrock)(x), 1e-3)


def by_path(tree, prefix):
    return {
        prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def stored_form(method):
    """What users keep: the state of a training loop, and that of a solve."""
    return train(method, bowl, params(), 3), fo.minimize(
        bowl, params(), method, tol=0, max_steps=3
    ).state


@pytest.mark.slow_cases
@pytest.mark.x64
@each(METHODS)
def test_saved_states_go_on(make, tmp_path, request):
    method, name = make(4.0, 1.0), request.node.callspec.id
    current = stored_form(method)
    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", current)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "state", optax.tree.zeros_like(current))
    step = jax.jit(optax_step(method, bowl))
    go_on = lambda loop, state: (
        step(*loop),
        fo.minimize(bowl, params(), method, tol=0, max_steps=2, state=state).x,
    )
    identical(go_on(*restored), go_on(*current))

    # Releases wrote these files. Never write them again: add a migration.
    paths, compared = by_path(current, f"{name}:"), 0
    # Conjugate gradients have all but solved the problem by now, so rounding decides how many
    # trials their next search takes. Compare where it ends.
    outcome = lambda loop, x: (loop[0], fo.solution(loop[1], loop[0]), x)
    for path in STORED:
        with np.load(path) as file:
            stored = {key: file[key] for key in file if key.startswith(f"{name}:")}
        if stored:
            assert paths.keys() == stored.keys()
            released = jax.tree.structure(current).unflatten(stored[key] for key in paths)
            close(outcome(*go_on(*released)), outcome(*go_on(*current)), 1e-7)
            compared += 1
    assert compared


def test_a_failed_search_of_optax_leaves_no_value_of_its_trial():
    fun, search = (lambda x: 1e5 * (x - jnp.log(x))), optax.scale_by_backtracking_linesearch
    method = optax.chain(optax.sgd(1.0), search(15, store_grad=True))
    for result in (fo.minimize(fun, 2.0, method, tol=1e-3), fo.run(fun, 2.0, method, 2)):
        assert (result.status, result.x) == (fo.Status.STALLED, 2)
        close((result.value, result.residual), (fun(2.0), 5e4))


@pytest.mark.slow_cases
@each(GRADIENT_ONLY)
def test_trains_in_flax_without_extras(make):
    state = TrainState.create(
        apply_fn=None, params={"w": jnp.array([3.0, -2.0, 0.5, 0.0, 7.0])}, tx=make(4.0, 1.0)
    )
    step = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(bowl)(s.params)), donate_argnums=0)
    for _ in range(60):
        state = step(state)
    close(fo.solution(state.opt_state, state.params)["w"], np.ones(5), 1e-4)


def test_an_equinox_model_passes_through():
    model, X = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)), np.eye(3, 1)
    loss = lambda model: jnp.sum((jax.vmap(model)(X) - X[:, 0]) ** 2)
    for result in (
        fo.minimize(loss, model, optax.adam(0.05), max_steps=200, tol=0),
        fo.run(loss, model, optax.adam(0.05), 200),
    ):
        assert result.x.activation is jnp.tanh and loss(result.x) < 1e-3 and repr(result)


@pytest.mark.x64
def test_a_fitted_model_keeps_its_functions():
    t = np.linspace(0, 4, 30)[:3]
    model = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    fun = fo.sum_of_squares(lambda m: jax.vmap(m)(t[:, None])[:, 0] - t**2)
    fitted = fo.minimize(fun, model, target=1e-12)
    assert fitted.success and fitted.steps < 100 and fitted.x.activation is jnp.tanh


def with_equinox(t):
    layer = eqx.nn.Lambda(jax.nn.relu), eqx.nn.Linear(1, 1, key=jax.random.key(int(t)))
    model = eqx.tree_at(lambda m: m[1].bias, eqx.nn.Sequential(layer), jnp.array([t]))
    return lambda x: (x - model(-jnp.ones(1))[0]) ** 2


def with_flax(t):
    model = nnx.Linear(1, 1, bias_init=jax.nn.initializers.constant(t), rngs=nnx.Rngs(int(t)))
    return lambda x: (x - model(jnp.zeros(1))[0]) ** 2


@pytest.mark.parametrize("make", [with_equinox, with_flax])
def test_fresh_models_are_read_and_compile_nothing(make):
    solve = lambda t: fo.minimize(make(t), 0.0, fo.gradient_descent(0.5), tol=1e-5).x
    answers = [solve(1.0), solve(2.0)]
    with no_compilation():
        answers += [solve(3.0), solve(4.0)]
    close(answers, [1, 2, 3, 4], 1e-3)


@pytest.mark.slow
def test_stacked_models_are_starts_of_a_sweep():
    import equinox as eqx

    models = [eqx.nn.MLP(2, "scalar", 3, 1, key=jax.random.key(seed)) for seed in range(2)]
    fun, method = lambda model: (model(jnp.ones(2)) - 1) ** 2, optax.sgd(0.05)
    options = {"monitor": {"output": lambda model: model(jnp.zeros(2))}}
    lanes = fo.sweep(fun, fo.problems.stack(models), method, steps=5, **options)
    alone = fo.run(fun, models[1], method, 5, **options)
    close((fun(lanes[1].x), lanes[1].history.monitor), (alone.value, alone.history.monitor))
    close(fun(lanes.best().x), lanes.value.min())

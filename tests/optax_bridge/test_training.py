"""Whatever optax's own optimizers can do in a training loop, ours can."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, SEARCHING, bowl, close, each, identical, optax_step, rosenbrock, train
from sklearn.linear_model import Lasso

import jaxopt_fo as fo
from jaxopt_fo.rules.rule import with_prox

IDLE = fo.prox.box(-100, 100)
DTYPES = ["float32", "bfloat16", "float16"]
TWINS = {  # each is the same as its peer, while its prox is idle
    "descent": (lambda **prox: fo.gradient_descent(0.05, **prox), optax.sgd(0.05)),
    "heavy_ball": (lambda **prox: fo.heavy_ball(0.05, 0.5, **prox), optax.sgd(0.05, 0.5)),
    "nesterov": (lambda **prox: fo.nesterov(0.05, 0.5, **prox), optax.sgd(0.05, 0.5, True)),
    "adam": (lambda **prox: fo.proximal_adam(0.05, **prox), optax.adam(0.05)),
}
MASK = {"w": True, "b": False}
WRAPPERS = {
    "chain": lambda tx: optax.chain(optax.clip_by_global_norm(5.0), tx),
    "named_chain": lambda tx: optax.named_chain(
        ("decay", optax.add_decayed_weights(0.1)), ("z", tx)
    ),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 3),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 2),
    "masked": lambda tx: optax.chain(
        optax.masked(optax.scale(-0.1), {"w": False, "b": True}), optax.masked(tx, MASK)
    ),
    "partition": lambda tx: optax.partition({True: tx, False: optax.sgd(0.1)}, MASK),
    "selective_transform": lambda tx: optax.selective_transform(tx, freeze_mask=MASK),
    "flatten": optax.flatten,
    "conditionally_mask": lambda tx: optax.conditionally_mask(tx, lambda k: k % 2 == 0),
    "conditionally_transform": lambda tx: optax.conditionally_transform(tx, lambda k: k >= 0),
    "with_extra_args_support": optax.with_extra_args_support,
    "ema": lambda tx: optax.chain(tx, optax.ema(0.5)),
    "split_real_and_imaginary": optax.contrib.split_real_and_imaginary,
    "lookahead": lambda tx: optax.lookahead(tx, 3, 0.5),
    "lookahead, reset": lambda tx: optax.lookahead(tx, 3, 0.5, reset_state=True),
}


def weights(dtype=float):
    return {"w": jnp.array([3.0, -2.0, 0.5], dtype), "b": jnp.array([[4.0], [0.0]], dtype)}


def loop(tx, gradient, params, steps, state=None):
    def step(carry, _):
        updates, state = tx.update(gradient(getattr(carry[0], "fast", carry[0])), *carry[::-1])
        return (optax.apply_updates(carry[0], updates), state), None

    carry = step((params, tx.init(params) if state is None else state), None)[0]
    return jax.lax.scan(step, carry, length=steps - 1)[0]


@pytest.mark.slow_cases
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_wrapper_does_with_our_methods_what_it_does_with_their_twins(wrapper, dtype):
    wrap, params = WRAPPERS[wrapper], weights(dtype)
    exact = weights("float32")
    if "lookahead" in wrapper:
        params, exact = map(optax.LookaheadParams.init_synced, (params, exact))

    def ends(params):
        methods = [make(**prox) for make, _ in TWINS.values() for prox in ({}, {"prox": IDLE})]
        return [loop(wrap(tx), jax.grad(bowl), params, 7)[0] for tx in methods]

    try:
        jax.eval_shape(lambda: loop(wrap(optax.sgd(0.1, 0.5)), jax.grad(bowl), params, 7))
    except TypeError:
        pytest.skip("optax's own optimizers cannot do it")
    peers = jax.jit(
        lambda: [loop(wrap(p), jax.grad(bowl), exact, 7)[0] for _, p in TWINS.values()]
    )()
    for place, ours in enumerate(jax.jit(ends)(params)):
        assert jax.tree.map(jnp.result_type, ours) == jax.tree.map(jnp.result_type, params)
        close(
            optax.tree.cast(ours, "float32"),
            peers[place // 2],
            max(4 * float(jnp.finfo(dtype).eps), 2e-5),
        )


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "wrapper", ["chain", "apply_if_finite", "flatten", "with_extra_args_support"]
)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_search_solves_within_each_wrapper_that_passes_it_the_extras(wrapper, dtype):
    wrap = optax.chain if wrapper == "chain" else WRAPPERS[wrapper]
    for prox in (None, IDLE):
        tx, params = wrap(fo.lbfgs(memory=3, prox=prox)), weights(dtype)
        step = optax_step(tx, bowl)
        params, state = jax.lax.fori_loop(0, 20, lambda _, c: step(*c), (params, tx.init(params)))
        found = optax.tree.cast(fo.solution(state, params), "float32")
        close(found, optax.tree.ones_like(found), 2e-2)


@pytest.mark.slow_cases
@pytest.mark.parametrize("step", [1e-3, 3e-3])
def test_an_idle_box_changes_nothing_in_bfloat16(step):
    one, ends = jnp.ones((), "bfloat16"), []
    for prox in (None, IDLE):
        tx = fo.nesterov(step, 0.9, prox=prox)
        ends.append(float(fo.solution(*loop(tx, lambda w: w - 3, one, 500)[::-1])))
        ends.append(float(fo.run(lambda w: (w - 3) ** 2 / 2, one, tx, 500).x))
    # The steps stop where the velocity, 10·step·(3 − w), is half a unit in the last place.
    close(ends, 4 * [3 - 2**-7 / (10 * step)], 0.06)


@pytest.mark.slow_cases
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", TWINS)
def test_zeros_and_bounds_are_exact_at_every_step(name, dtype):
    prox = fo.prox.per_leaf({"w": fo.prox.l1(3.0), "b": fo.prox.box(1.1, 3.3)})
    tx, params = TWINS[name][0](prox=prox), weights(dtype)

    def step(carry, _):
        carry = optax_step(tx, bowl)(*carry)
        return carry, fo.solution(*carry[::-1])

    seen = jax.lax.scan(step, (params, tx.init(params)), length=150)[1]
    assert np.all(seen["b"] >= jnp.array(1.1, dtype)) and np.all(seen["b"] <= jnp.array(3.3, dtype))
    assert np.all(seen["w"][-20:, :2] == 0)
    assert np.all((seen["w"] == 0) | (abs(seen["w"]) > 1e-4))


def test_a_velocity_does_not_underflow_in_float16():
    tx, zero = fo.heavy_ball(1e-4, 0.9), jnp.zeros((), "float16")
    w = loop(tx, lambda w: jnp.full_like(w, 2e-4), zero, 100)[0]
    close(float(w) / 2e-7, -90.0, 0.15)


@pytest.mark.slow_cases
@each(METHODS)
def test_training_starts_from_weights_that_are_loaded_after_init(make):
    best = jnp.ones(2)
    for prox in (None, IDLE, fo.prox.simplex(2)):
        tx = make(4.0, 1.0)
        if prox is not None:
            try:
                tx = fo.Method(with_prox(tx.rule, prox))
            except ValueError:
                continue
        state = tx.init(jnp.array([0.0, -1.0]))
        if prox is None or prox is IDLE:
            identical(fo.solution(state, best), best)
        params, state = jax.jit(optax_step(tx, bowl))(best, state)
        close((params, fo.solution(state, params)), (best, best))


@pytest.mark.slow_cases
@each(SEARCHING)
def test_the_documented_loop_of_optax_lbfgs_reuses_each_evaluation(make):
    tx, x = make(4.0, 1.0), jnp.array([-1.2, 1.0])
    value_and_grad = optax.value_and_grad_from_state(rosenbrock)

    @jax.jit
    def step(x, state):
        value, grad = value_and_grad(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    x, state = step(*step(x, tx.init(x)))
    cached = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
    close(cached, jax.value_and_grad(rosenbrock)(x), 1e-3)


@each(METHODS | {"prox": lambda L, mu: fo.heavy_ball(0.1, 0.5, prox=IDLE)})
def test_the_tree_utilities_find_what_is_like_the_parameters(make):
    tx, params = make(4.0, 1.0), weights()
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), params)
    state = jax.eval_shape(lambda: tx.init(shapes))
    assert state == jax.eval_shape(tx.init, params)
    names = optax.tree_map_params(
        tx, lambda _, name: name, state, {"w": "w", "b": "b"}, transform_non_params=lambda _: ""
    )
    for path, name in jax.tree.leaves_with_path(names):
        assert name == getattr(path[-1], "key", "")


def test_a_step_of_zero_is_a_step():
    schedule = optax.join_schedules([optax.linear_schedule(0, 0.1, 1), lambda _: 0.0], [2])
    ends = []
    for factory in (fo.heavy_ball, optax.sgd):
        tx, params = optax.inject_hyperparams(factory)(schedule, 0.0), weights()
        state = tx.init(params)
        for _ in range(4):
            params, state = optax_step(tx, bowl)(params, state)
        ends.append(params)
    close(*ends, 1e-6)


@pytest.mark.parametrize("name", TWINS)
def test_integers_and_gradients_of_none_stay_as_they_are(name):
    params = {"w": jnp.ones(2), "frozen": jnp.ones(3), "count": jnp.int32(7)}
    grads = {"w": jnp.ones(2), "frozen": None, "count": jnp.int32(0)}
    for prox in ({}, {"prox": fo.prox.l1(1.0)}):
        tx = TWINS[name][0](**prox)
        updates, state = tx.update(grads, tx.init(params), params if prox else None)
        assert updates["frozen"] is None and updates["count"] == 0 and np.all(updates["w"] < 0)
        found = fo.solution(state, params | {"w": params["w"] + updates["w"]})
        identical((found["frozen"], found["count"]), (params["frozen"], params["count"]))


def test_a_search_passes_an_integer_leaf_to_the_objective():
    fun = lambda p: jnp.sum((p["w"] - p["count"]) ** 2)
    params, tx = {"w": jnp.zeros(2), "count": jnp.int32(7)}, fo.lbfgs()
    state = tx.init(params)
    for _ in range(3):
        value, grad = jax.value_and_grad(fun, allow_int=True)(params)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        params = optax.apply_updates(params, updates)
    close(params, {"w": np.full(2, 7.0), "count": 7})


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", TWINS)
def test_wide_gradients_of_narrow_weights(name):
    wide = lambda params: jax.grad(bowl)(optax.tree.cast(params, "float32"))
    for prox in ({}, {"prox": IDLE}):
        tx = optax.apply_if_finite(TWINS[name][0](**prox), 3)
        found = loop(tx, wide, weights("bfloat16"), 5)[0]
        expected = loop(TWINS[name][1], wide, weights("float32"), 5)[0]
        close(optax.tree.cast(found, "float32"), expected, 0.03)


@pytest.mark.parametrize("later", [optax.freeze(MASK), optax.add_decayed_weights(-0.1)])
def test_no_solution_is_given_where_a_later_link_may_have_changed_the_updates(later):
    tx = optax.chain(fo.nesterov(0.1, 0.9), later)
    with pytest.raises(ValueError, match="Put the method last"):
        fo.solution(tx.init(weights()), weights())
    tx = optax.selective_transform(fo.nesterov(0.1, 0.9), freeze_mask=MASK)
    identical(fo.solution(*loop(tx, jax.grad(bowl), weights(), 3)[::-1])["w"], weights()["w"])


def test_the_advice_for_adam_with_a_prox_solves_the_problem():
    fun, l1 = (lambda x: jnp.sum((x - jnp.array([3, 0.5, -2])) ** 2) / 2), fo.prox.l1(1.0)
    with pytest.raises(ValueError, match=r"fo\.proximal_adam\(step\)"):
        fo.minimize(fun, np.zeros(3), optax.adam(0.1), prox=l1)
    result = fo.minimize(fun, np.zeros(3), fo.proximal_adam(0.1), prox=l1, tol=1e-5)
    assert result.success
    close(result.x, [2, 0, -1], 1e-4)


RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 6)) * np.geomspace(0.5, 3, 6), 3 * RNG.normal(size=30)
PROXES = {
    "l1": fo.prox.l1(0.4),
    "box": fo.prox.box(-0.1, 0.2),
    "simplex": fo.prox.simplex(),
    "rows": fo.prox.l2_ball(0.2, axis=1),
    "groups": fo.prox.group_lasso(0.8, [[0, 0, 1], [1, 2, 2]]),
    "columns": fo.prox.group_lasso(0.8, [0, 1, 2]),
    "nuclear_norm": fo.prox.nuclear_norm(0.8),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", PROXES)
def test_the_fixed_point_is_the_solution_of_the_problem(name):
    fun, prox = (lambda x: jnp.mean((A @ x.ravel() - B) ** 2) / 2), PROXES[name]
    decay = optax.cosine_decay_schedule(0.05, 3000)
    for method in (fo.heavy_ball(0.03, 0.8), fo.proximal_adam(decay)):
        x = fo.run(fun, np.ones((2, 3)), method, 3000, prox=prox, record=()).x
        close(prox(x - jax.grad(fun)(x)), x, 1e-4)
        if name == "l1":
            peer = Lasso(0.4, fit_intercept=False, tol=1e-12).fit(A, B).coef_
            close(x.ravel(), peer, 1e-4)
            identical(x.ravel() == 0, peer == 0)


@pytest.mark.parametrize(
    "prox", [fo.prox.l1(1e-4), fo.prox.group_lasso(1e-4, np.arange(20)[:, None])]
)
def test_rows_of_a_table_that_no_batch_has_met_are_not_wiped_out(prox):
    target = 1 + np.random.default_rng(0).random((20, 4)) / 10
    fun = fo.mean_loss(
        lambda table, i: jnp.sum((table[i] - jnp.asarray(target)[i]) ** 2, 1), np.arange(20)
    )
    best = prox(target, 20 / 2)  # each row counts for a twentieth
    trace = fo.run(fun, best, fo.proximal_adam(1e-3, prox), 2000, batch_size=1, record="x")
    errors = np.max(abs(trace.history.x - best[None]), axis=(1, 2))
    assert errors[1] <= 1.1e-3 and errors.max() < 0.03
    assert np.median(errors[-500:]) < 0.005  # with a constant step, the iterates hover


def test_a_link_of_a_named_chain_that_may_change_the_updates_is_noticed():
    params, ours = {"w": jnp.ones(2), "b": jnp.ones(2)}, ("z", fo.nesterov(0.1, 0.9))
    frozen = optax.named_chain(ours, ("a", optax.freeze(MASK)))
    with pytest.raises(ValueError, match="may change the updates"):
        fo.solution(train(frozen, bowl, params, 2)[1], params)
    x, state = train(optax.named_chain(("a", optax.identity()), ours), bowl, jnp.zeros(2), 3)
    close(fo.solution(state, x), fo.run(bowl, jnp.zeros(2), ours[1], 3).x)


@each(METHODS)
@pytest.mark.slow_cases
def test_a_leaf_that_init_has_not_seen_and_that_has_no_gradient_is_left_out(make):
    tx, some = make(4.0, 1.0), {"w": jnp.zeros(3), "b": None}
    params, fun = some | {"b": jnp.ones(2)}, lambda p: bowl(p["w"]) * p["b"][0]
    value, grad = jax.value_and_grad(bowl)(some)
    updates, state = tx.update(grad, tx.init(some), params, value=value, grad=grad, value_fn=fun)
    assert updates["b"] is None
    close(updates["w"], fo.run(bowl, some, tx, 1).state.params["w"])
    identical(fo.solution(state, params)["b"], params["b"])


@pytest.mark.slow
@pytest.mark.x64
def test_a_search_of_optax_from_a_float32_start_with_x64_on():
    result = fo.minimize(rosenbrock, np.array([-1.2, 1], "float32"), optax.lbfgs(), tol=1e-3)
    assert result.success and result.x.dtype == "float32"
    close(result.x, [1, 1], 1e-2)


def test_the_evaluations_of_a_users_own_search_are_visibly_not_counted():
    def update(g, state, x, *, value_fn, **_):
        sizes = 0.5 ** jnp.arange(5.0)
        return -sizes[jnp.argmin(jax.lax.map(lambda t: value_fn(x - t * g), sizes))] * g, state

    search = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    lanes, trace = (
        fo.sweep(bowl, np.zeros((2, 3)), search, tol=1e-3),
        fo.run(bowl, np.zeros(3), search, 3, record="evaluations"),
    )
    assert lanes.success.all() and "not counted" in repr(lanes)
    assert np.all(lanes.evaluations == -1) and np.all(trace.history.evaluations == -1)
    with pytest.raises(ValueError, match="not counted"):
        fo.plot.profile({"mine": lanes})

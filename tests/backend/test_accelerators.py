"""What matters on an accelerator, as far as a CPU can show it."""

import os
import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto
import tqdm.notebook
from battery import Spy, close, identical

import jaxopt_fo as fo
from jaxopt_fo.backend import memory
from jaxopt_fo.sweeps import devices, execution, plan

ACCELERATOR = plan.Platform.accelerator(2**33)
DESCENT = fo.gradient_descent(0.25)
DRIVERS = {
    "minimize": lambda fun: fo.minimize(fun, np.ones(2), DESCENT, tol=1e-3),
    "sweep": lambda fun: fo.sweep(fun, np.ones((1, 2)), DESCENT, tol=1e-3),
    "covariance": lambda fun: fo.covariance(fun, np.zeros(2)),
    "run": lambda fun: fo.run(fun, np.ones(2), DESCENT, 1),
}


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_verdict_has_full_precision_unless_the_user_has_chosen(driver, chosen):
    seen = set()

    def fun(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return x @ x

    with jax.default_matmul_precision(chosen):
        DRIVERS[driver](fun)
    assert seen == {chosen or (None if driver == "run" else "highest")}


def test_products_keep_their_own_precision_and_their_derivatives_get_it_too():
    X = np.ones((5, 3), "float32")

    def precisions(fun, platform="cuda"):
        solve = jax.jit(lambda x: fo.minimize(fun, x, DESCENT, tol=1e-3).x)
        program = solve.trace(X[0]).lower(lowering_platforms=(platform,))
        products = re.findall(r"dot_general.*", program.as_text())
        return {"HIGHEST" in line for line in products if "5x3" in line}

    assert precisions(lambda w: jnp.sum((X @ w) ** 2)) == {True}
    assert precisions(lambda w: jnp.sum((X @ w) ** 2), "cpu") == {False}  # which needs no telling
    assert precisions(lambda w: jnp.sum(jnp.matmul(X, w, precision="bfloat16") ** 2)) == {False}


def planned(platform, *args, **keywords):
    """The first plan that a sweep makes on one worker."""

    class Planned(Exception):
        pass

    def stop(*args):
        raise Planned(plan.make_plan(*args))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as caught:
        patch.setattr(devices, "platform_and_workers", lambda _: (platform, 1))
        patch.setattr(execution, "make_plan", stop)
        fo.sweep(*args, **keywords)
    return caught.value.args[0]


@pytest.mark.parametrize("platform", [plan.CPU, ACCELERATOR])
@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (1, 10**5), (10**4, 1), (37, 4099)])
def test_plans_cover_each_lane_once_in_bounded_batches(platform, shape):
    fun = lambda x, c: jnp.sum((x - c) ** 2)
    made = planned(platform, fun, np.zeros((shape[1], 100)), DESCENT, np.ones(shape[0]))
    lanes = [made.lanes(batch) for batch in made.batches()]
    identical(np.sort(np.concatenate(lanes)), np.arange(shape[0] * shape[1]))
    assert max(map(len, lanes)) * 100 * 4 <= platform.batch


def test_batches_get_equal_shares_of_a_trend_in_cost():
    made = planned(plan.CPU, lambda x, c: c * jnp.sqrt(x), np.ones(32), DESCENT, np.ones(64))
    costs = [np.sum(batch.cases) for batch in made.batches()]
    assert len(costs) > 1 and len(set(costs)) == 1


def test_slots_are_sized_by_the_intermediates_of_the_objective():
    fun = lambda x, X: jnp.sum(jnp.tanh(X @ x))
    made = planned(plan.CPU, fun, np.ones((8192, 2)), args=(np.ones((200_000, 2)),))
    assert 1 < made.slots <= plan.CPU.working / (200_000 * 4)


def test_a_multistart_over_matrices_runs_all_lanes_at_once():
    fun = lambda x, A: x @ A @ x
    assert planned(ACCELERATOR, fun, np.ones((2, 64)), None, np.ones((1000, 64, 64))).slots == 2000


def test_a_checkpoint_gets_parts_as_they_come(tmp_path):
    made = planned(ACCELERATOR, jnp.square, np.ones(100_000), checkpoint=tmp_path)
    assert len(list(made.batches())) >= 16 and made.slots >= 4096


def test_the_jacobians_of_fits_are_counted():
    fit = fo.sum_of_squares(lambda p, X: jnp.tanh(X @ p))
    made = planned(ACCELERATOR, fit, np.ones((999, 64)), args=(np.ones((100_000, 64)),))
    assert 1 < made.slots <= ACCELERATOR.working / (3 * 100_000 * 64 * 4)


def test_a_record_costs_one_evaluation_a_step(accelerator):
    spy = Spy(jnp.square)
    result = fo.sweep(spy, [1.0, 1.0], fo.gradient_descent(0.01), tol=0, max_steps=150, record="x")
    close(result.history.x[0], 0.98 ** np.arange(151))
    assert 150 <= len(spy.points) / 2 <= 170


def test_room_is_that_of_the_device_that_will_hold_the_result(monkeypatch):
    asked = []
    monkeypatch.setattr(memory, "_capacity", lambda holders: asked.append(holders) or 1e9)
    with jax.default_device(jax.devices()[2]):
        fo.run(jnp.square, 1.0, DESCENT, 1234)
    assert asked and all(holders == {jax.devices()[2]} for holders in asked)


def test_a_card_holds_what_it_reports():
    card = lambda: type("Card", (), {"process_index": 0, "memory_stats": stats})()
    stats = types.MethodType(lambda _: {"bytes_limit": 2**30}, object())
    assert memory._capacity({card()}) == 2**30 and memory._capacity({card(), card()}) == 2**31


def test_leaves_as_groups_are_plain_sums():
    x = {"a": jnp.array([3.0, 4.0]), "b": jnp.array([0.3, 0.4])}
    shrink = lambda x: fo.prox.group_lasso(1.0)(x, 1.0)
    assert "scatter" not in str(jax.make_jaxpr(shrink)(x))
    close(shrink(x), {"a": np.array([2.4, 3.2]), "b": np.zeros(2)})


def test_a_success_leaves_a_finished_bar_in_jupyter(monkeypatch):
    bars = []

    def widget(**options):
        bars.append(tqdm.notebook.tqdm(display=False, **options))
        return bars[-1]

    monkeypatch.setattr(tqdm.auto, "tqdm", widget)
    assert fo.minimize(jnp.square, 1.0, DESCENT, tol=1e-3, progress=True).success
    shown = bars[0].container.children[1]
    assert shown.bar_style == "success" and shown.value == shown.max


DEAD_DECAY = """
import jax, jax.numpy as jnp, numpy as np, jaxopt_fo as fo
t = np.linspace(1, 100, 50, dtype="float32")
y = 2 + t / 10 + np.random.default_rng(0).normal(size=(10, 50)).astype("float32") / 10
fit = fo.sum_of_squares(lambda p, y, rate: p[0] + p[1] * t + p[2] * jnp.exp(-rate * t) - y)
print(int(jax.jit(jnp.square)(1e-20) > 0))
for rate in 1.0, 45.0, 87.0, 95.0:  # subnormal: the last rows; the squares; the slopes; all rows
    print(int(fo.sweep(fit, np.ones((1, 3)), None, y, args=(rate,)).success.sum()))
"""


@pytest.mark.slow
@pytest.mark.own_precision
def test_subnormal_numbers_change_no_verdict():
    settings = os.environ | {"XLA_FLAGS": "--xla_cpu_ftz=false", "JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", DEAD_DECAY], env=settings, timeout=300)
    are_kept, *successes = map(int, output.split())
    if not are_kept:
        pytest.skip("this JAX flushes them whatever it is asked; `make test-newest` runs the test")
    assert successes == [10] * 4


@pytest.mark.parametrize(
    "around",
    [jax.checkpoint, lambda f: lambda w: jax.lax.scan(lambda v, _: (f(v), None), w, length=2)[0]],
)
def test_only_an_accelerator_is_asked_for_the_bits_of_a_product_in_a_loop(around, single):
    fun = lambda w: jnp.sum(around(lambda v: jnp.tanh(v @ v))(w))
    solve = jax.jit(lambda w: fo.minimize(fun, w, DESCENT, tol=1e-3).x)
    for platform, share in ("cpu", 0), ("cuda", 1):
        text = solve.trace(np.eye(3)).lower(lowering_platforms=(platform,)).as_text()
        assert "dot_general" in text
        assert text.count("[HIGHEST, HIGHEST]") == share * text.count("dot_general %")


@pytest.mark.slow_cases
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_lanes_with_keys_that_cannot_be_batched_draw_what_run_draws(impl, accelerator):
    fun, key = (lambda x, key: (x - jax.random.normal(key)) ** 2), jax.random.key(3, impl=impl)
    lanes = fo.sweep(fun, np.zeros(3), DESCENT, steps=4, key=key)
    close(
        lanes.x, [fo.run(fun, 0.0, DESCENT, 4, key=jax.random.fold_in(key, j)).x for j in range(3)]
    )


def test_each_host_asks_its_own_device_for_its_memory():
    own = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
    mesh = types.SimpleNamespace(
        devices=np.array([None, own]), local_devices=[own], size=2, is_multi_process=True
    )
    assert devices.platform_and_workers(mesh) == (plan.Platform.accelerator(2**34), 2)

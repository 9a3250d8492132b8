"""A function means to us what it means to `jax.jit`, under any of JAX's settings."""

import dataclasses
import itertools
import re

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from battery import METHODS, close, identical, no_compilation
from jax import lax
from jax.experimental import checkify, io_callback
from jax.experimental.ode import odeint

import jaxopt_fo as fo
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.traces import read, split
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.objective.oracle import read_objective

DESCENT = fo.gradient_descent(0.25)
NUMBER = r"(?<==)[-\d.e]+"
KEY = lambda: jax.random.key(3)


def spd(x):
    return x @ x.T + 3 * jnp.eye(3)


def halving(row):
    """A loop whose length depends on the row."""
    start = lax.stop_gradient(abs(row[0]) + 1)
    return row * lax.while_loop(lambda a: a > 0.3, lambda a: a / 2, start)


def root(x):
    return lax.custom_root(lambda r: r**2 - x, x, lambda *_: jnp.sqrt(x), lambda g, y: y / g(1.0))


@jax.custom_vjp
def clipped(x):
    return x


clipped.defvjp(lambda x: (x, None), lambda _, dy: (jnp.clip(3 * dy, -0.5, 0.5),))

# Each maps a matrix x, and one of data, to an array.
TERMS = {
    "powers": lambda x, d: (x - d) ** 2.0 + abs(x) ** 1.7 + (2 + x**2) ** -0.5 + 2.0**x,
    "einsum": lambda x, d: jnp.einsum("ij,jk,kl->il", x, d, x),
    "sort": lambda x, d: jnp.sort(x * d, 1) + jnp.median(x) + lax.top_k(x, 2)[0].sum(),
    "index": lambda x, d: x[jnp.argsort(d[0])].at[np.array([0, 0])].add(x[:2]),
    "cumulative": lambda x, d: jnp.cumprod(x, 0) + lax.cumlogsumexp(x * d, 1) + lax.cummax(x),
    "fft": lambda x, d: abs(jnp.fft.rfft2(x + d)),
    "polynomial": lambda x, d: jnp.polyval(x[0], d) + jnp.interp(x, jnp.sort(d[0]), d[1]),
    "pad": lambda x, d: jnp.diff(jnp.pad(x * d, 1, "reflect"), 2),
    "piecewise": lambda x, d: jnp.piecewise(x, [x < d], [jnp.sinc, jnp.exp]),
    "integers": lambda x, d: x * (jnp.round(9 * d).astype("int8") * 100 % 7).astype(x.dtype),
    "solve": lambda x, d: jnp.linalg.solve(spd(x), d) + jnp.linalg.slogdet(spd(x))[1],
    "spectra": lambda x, d: jnp.linalg.eigvalsh(spd(x)) + jnp.linalg.svd(x + d)[1],
    "qr": lambda x, d: jnp.linalg.qr(x + d)[1] + jnp.linalg.pinv(spd(x)),
    "cholesky": lambda x, d: jsp.linalg.cho_solve(jsp.linalg.cho_factor(spd(x)), d),
    "cg": lambda x, d: jsp.sparse.linalg.cg(lambda v: spd(x) @ v, d[0])[0],
    "special": lambda x, d: jsp.special.gammaln(1 + x**2) + jsp.special.xlogy(d, 1 + x**2),
    "tails": lambda x, d: jsp.special.log_ndtr(x * d) + jsp.stats.norm.logpdf(x, d),
    "softmax": lambda x, d: jax.nn.softmax(x * d) + jsp.special.logsumexp(x) + jax.nn.gelu(x),
    "convolution": lambda x, d: jsp.signal.convolve2d(x, d),
    "resampling": lambda x, d: jsp.ndimage.map_coordinates(d, [x[0], x[1]], 1, "nearest"),
    "normal": lambda x, d: x * jax.random.normal(KEY(), (3, 3)),
    "shuffle": lambda x, d: (
        jax.random.permutation(KEY(), x) * jax.random.bernoulli(KEY(), 0.7, (3, 3))
    ),
    "rbg": lambda x, d: x * jax.random.uniform(jax.random.key(1, impl="rbg"), (3, 3)),
    "scan": lambda x, d: lax.scan(lambda s, r: (jnp.tanh(s @ d + r), s), x[0], x, reverse=True)[1],
    "fori": lambda x, d: lax.fori_loop(0, 3, lambda i, s: jax.nn.relu(s @ d + i), x, unroll=2),
    "batched while": lambda x, d: jax.vmap(halving)(x * d),
    "switch": lambda x, d: lax.switch(jnp.argmax(d[0]), [jnp.sin, jnp.cos, jax.nn.softplus], x),
    "batched cond": lambda x, d: jax.vmap(lambda r: lax.cond(r[0] > 0, jnp.sin, jnp.exp, r))(x * d),
    "platform": lambda x, d: lax.platform_dependent(x * d, cpu=jnp.sin, default=jnp.sin),
    "checkpoint": lambda x, d: jax.checkpoint(
        lambda x: jax.nn.relu(x @ d) @ d, policy=jax.checkpoint_policies.save_only_these_names("a")
    )(x),
    "window": lambda x, d: lax.reduce_window(x * d, -np.inf, lax.max, (2, 2), (1, 1), "VALID"),
    "prefix": lambda x, d: lax.associative_scan(jnp.multiply, x + d),
    "root": lambda x, d: jax.vmap(root)(1 + (x * d).ravel() ** 2),
    "rule": lambda x, d: clipped(x * d) + lax.stop_gradient(x) * x,
    "odeint": lambda x, d: jax.vmap(
        lambda y: odeint(lambda y, t, k: -k * y, y, jnp.array([0.0, 1.0]), x[0, 0] ** 2)
    )(d[0]),
}
DRAWS = np.random.default_rng(0).permutation(list(TERMS)).reshape(7, -1).tolist()


def objective(names, data):
    return lambda x: sum(jnp.sum(jnp.sin(TERMS[name](x, jnp.asarray(data)))) for name in names)


@pytest.mark.slow_cases
@pytest.mark.parametrize("names", DRAWS, ids="+".join)
def test_a_step_is_that_of_jit_and_new_data_compile_nothing(names):
    x, first, second = np.random.default_rng(1).normal(size=(3, 3, 3))
    step = lambda data: fo.run(objective(names, data), x, DESCENT, 1, record=()).x
    gradient = jax.jit(lambda x, data: jax.grad(objective(names, data))(x))
    close(step(first), x - gradient(x, first) / 4)
    with no_compilation():
        later = step(second)
    close(later, x - gradient(x, second) / 4)


PROXES = {
    "l1_ball": fo.prox.l1_ball,
    "l2_ball": fo.prox.l2_ball,
    "linf_ball": fo.prox.linf_ball,
    "simplex": fo.prox.simplex,
    "l1": fo.prox.l1,
    "non_negative_l1": fo.prox.non_negative_l1,
    "squared_l2": fo.prox.squared_l2,
    "group_lasso": fo.prox.group_lasso,
    "nuclear_norm": fo.prox.nuclear_norm,
    "box": lambda t: fo.prox.box(-t, 2 * t),
    "halfspace": lambda t: fo.prox.halfspace(np.ones((2, 2)), t),
    "hyperplane": lambda t: fo.prox.hyperplane(np.ones((2, 2)), t),
}
RULES = [
    *(make(4.0, 1.0) for make in METHODS.values()),
    fo.conjugate_gradient(rule="fletcher_reeves"),
    fo.bfgs(self_scaled=False),
]


def test_sets_penalties_and_methods_that_differ_never_share_a_program():
    """A sweep gets each from a trace, whose key must know every class in it."""
    things = [*(make(1.0) for make in PROXES.values()), *RULES]
    traces = [read(lambda thing: thing, given=(thing,)) for thing in things]
    pairs = itertools.combinations(zip(things, traces, strict=True), 2)
    for (one, trace), (other, other_trace) in pairs:
        differ_in_numbers_alone = re.sub(NUMBER, "", repr(one)) == re.sub(NUMBER, "", repr(other))
        assert differ_in_numbers_alone or split(trace)[1:] != split(other_trace)[1:], (one, other)


@pytest.mark.slow
def test_each_ball_of_a_sweep_keeps_its_own_answer():
    fun = lambda x: jnp.sum((x - np.array([3.0, -4.0])) ** 2)
    for ball, nearest in (("l1_ball", [0, -1]), ("l2_ball", [0.6, -0.8]), ("linf_ball", [1, -1])):
        result = fo.sweep(fun, np.zeros((1, 2)), DESCENT, prox=PROXES[ball](1.0), tol=1e-5)
        close(result.x[0], nearest, 1e-4)


def test_a_result_has_the_class_of_its_own_start():
    def model():
        kind = type("Model", (), {"__annotations__": {"w": float, "b": float}})
        return jax.tree_util.register_dataclass(dataclasses.dataclass(kind))(0.0, 0.0)

    for start in (model(), model()):
        assert type(fo.run(lambda m: m.w**2 + m.b, start, DESCENT, 1).x) is type(start)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_an_objective_may_turn_x64_on_for_itself(wrap):
    def fun(x):
        with enable_x64(True):
            seconds = (jnp.asarray(1.7e9 + np.array([10, 20, 30])) - 1.7e9).astype("float32")
        return jnp.mean((seconds - x) ** 2)

    with enable_x64(False):
        close(fo.minimize(wrap(fun), 0.0, DESCENT, tol=1e-4).x, 20.0, 1e-5)


def gradient_program(fun, x, plainly):
    """Our gradient or JAX's own, compiled."""
    if not plainly:
        return jax.jit(jax.grad(fun)).lower(x).compile()
    objective = read_objective(fun, (), False, x)
    return jax.jit(lambda objective, x: objective(x).grad).lower(objective, x).compile()


@pytest.mark.parametrize(
    "power",
    [lambda r: r**2.0, lambda r: jax.nn.relu(r) ** 3.0, lambda r: jax.jit(jnp.power)(r, 2.0)],
)
def test_a_simple_power_is_compiled_to_products(power):
    text = gradient_program(lambda x: jnp.sum(power(x - 1)), jnp.ones(9), True).as_text()
    assert " multiply(" in text and " power(" not in text


def test_other_exponents_compile_nothing():
    step = lambda p: fo.run(lambda x: x**p, 1.0, DESCENT, 1).x.item()
    assert step(1.25) == 1 - 1.25 / 4
    with no_compilation():
        assert step(1.75) == 1 - 1.75 / 4


def test_a_checkpoint_keeps_what_tells_it_to_save_memory():
    def fun(w):
        layer = jax.checkpoint(lambda h: jax.nn.relu(jax.nn.relu(h @ w) @ w))
        return jnp.sum(layer(layer(jnp.ones((64, 8)))))

    def barriers(function):
        return jax.jit(function).lower(jnp.eye(8)).as_text().count("optimization_barrier")

    objective = read_objective(fun, (), False, jnp.eye(8))
    assert barriers(lambda w: objective(w).grad) == barriers(jax.grad(fun)) > 0


@pytest.mark.skipif("jax_custom_jvp3" not in jax.config.values, reason="this JAX lacks it")
@pytest.mark.parametrize(
    ("term", "slope"), [(jax.nn.relu, 0.0), (lambda x: jnp.logaddexp(x, 0), 0.5)]
)
def test_the_coming_form_of_custom_rules_compiles_once(term, slope):
    step = lambda t: fo.run(lambda x: term(x) - t * x, 0.0, DESCENT, 1).x.item()
    before = jax.config.values["jax_custom_jvp3"]
    jax.config.update("jax_custom_jvp3", True)
    try:
        step(1.0)
        with no_compilation():
            assert step(3.0) == (3 - slope) / 4
    finally:
        jax.config.update("jax_custom_jvp3", before)


def test_a_nested_solve_compiles_once():
    inner = lambda c: fo.minimize(lambda x: (x - c) ** 2, 0.0, DESCENT, tol=1e-6).x
    step = lambda t: fo.run(lambda c: (inner(c) - t) ** 2, 0.0, DESCENT, 1, record=()).x
    step(1.0)
    with no_compilation():
        later = step(3.0)
    close(later, 1.5, 1e-5)


def test_checkify_sees_into_a_solve():
    def fun(x):
        checkify.check(x < 5, "too large")
        return (x - 2) ** 2

    solve = jax.jit(checkify.checkify(lambda x0: fo.minimize(fun, x0, DESCENT, tol=1e-5).x))
    (fine, x), (broken, _) = solve(0.0), solve(9.0)
    assert fine.get() is None and "too large" in broken.get()
    close(x, 2.0, 1e-5)


def parabola(x, c=2.0):
    return jnp.sum((x - c) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [lambda: jax.numpy_dtype_promotion("strict"), lambda: jax.transfer_guard("disallow")],
    ids=["strict", "guard"],
)
def test_plain_calls_work_under_strict_settings(setting):
    x0 = jnp.zeros(2)
    with setting():
        solved, ran = fo.minimize(parabola, x0, DESCENT, tol=1e-5), fo.run(parabola, x0, DESCENT, 1)
        swept = fo.sweep(parabola, np.zeros((2, 2)), DESCENT, [1.0, 3.0], tol=1e-5).best()
        errors, succeeded = fo.standard_errors(parabola, x0), solved.success
    assert succeeded
    close((solved.x[0], ran.x[0], swept.x[1, 0], errors[0]), (2.0, 1.0, 3.0, 0.5**0.5), 1e-5)


def test_printing_changes_no_result():
    def loud(x):
        jax.debug.callback(lambda _: None, x)
        return parabola(x)

    solve = lambda fun: fo.minimize(fun, np.ones(300), fo.gradient_descent(900.0), tol=1e-6)
    quiet, noisy = solve(parabola), solve(loud)
    assert quiet.status == fo.Status.NONFINITE
    identical((noisy.x, noisy.steps, noisy.status), (quiet.x, quiet.steps, quiet.status))


@pytest.mark.parametrize("call", [jax.pure_callback, io_callback])
def test_a_sweep_takes_a_callback_that_cannot_be_batched(call, accelerator):
    fun = lambda x, c: (x - call(np.negative, c, c)) ** 2
    close(fo.sweep(fun, [0.0], DESCENT, [1.0, 2.0], tol=1e-5).x[:, 0], [-1, -2], 1e-5)


def test_a_matrix_that_two_functions_close_over_is_moved_once():
    A, x = np.ones((50, 2), jnp.result_type(float)), jnp.ones(2)
    both = read(lambda x: A @ x, x), read(lambda x: jnp.sum(A @ x), x)
    moved = [a for a in Arguments(both)._data if np.shape(a) == A.shape]
    assert len(moved) == 2 and moved[0] is moved[1]


@pytest.mark.slow_cases
@pytest.mark.parametrize(("spread", "axis"), [(False, None), (False, "rows"), (True, "rows")])
def test_a_sweep_within_a_mesh(spread, axis, accelerator):
    mesh = jax.make_mesh((4,), ("rows",))
    with jax.set_mesh(mesh):
        y = jax.device_put(jnp.arange(8.0), jax.P(axis))
        fun = lambda x, c: jnp.mean((x - c * y) ** 2)
        result = fo.sweep(fun, [0.0], DESCENT, [1.0, 2.0], tol=1e-5, mesh=mesh if spread else None)
    close(result.x[:, 0], [3.5, 7], 1e-5)


@pytest.mark.slow
def test_a_fit_on_sharded_data():
    t = np.linspace(0, 1, 8)
    y = 2 * t + 1 + np.sin(9 * t) / 9
    data = jax.device_put((t, y), jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows")))
    fun = fo.sum_of_squares(lambda p, t, y: p[0] * t + p[1] - y)
    x = fo.minimize(fun, np.zeros(2), args=data).x
    close((x, fo.covariance(fun, x, args=data)), tuple(np.polyfit(t, y, 1, cov=True)), 1e-4)

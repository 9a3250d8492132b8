"""The primal-dual method, against linear programming and duality."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import close, no_compilation
from sklearn.datasets import load_sample_image

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.x64
METHOD = fo.primal_dual()
SIGNAL = np.repeat([0.0, 2, -1, 1], 10) + np.random.default_rng(0).normal(size=40) / 3


def program(c, A, lower, upper, **options):
    rows = fo.Constraint(lambda x: A @ x, lower, upper)
    return fo.minimize(
        lambda x: c @ x, 0 * c, METHOD, bounds=(0, None), constraints=rows, **options
    )


@pytest.mark.slow_cases
@pytest.mark.parametrize("x64", [True, False])
def test_linear_programs_in_any_units(x64):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, b, c = rng.random((6, 10)), 1 + rng.random(6), -rng.random(10)
        peer = scipy.optimize.linprog(c, A, b)
        f, rows, columns = (10.0 ** (seed * rng.uniform(-1, 1, n)) for n in (1, 6, 10))
        with enable_x64(x64):
            result = program(f * c * columns, rows[:, None] * A * columns, None, rows * b)
        assert result.success, seed
        close(np.asarray(result.x) * columns, peer.x, 1e-5 if x64 else 3e-3)
        close(
            np.asarray(result.multipliers) * rows / f,
            -peer.ineqlin.marginals,
            1e-5 if x64 else 3e-3,
        )


def test_an_infeasible_or_unbounded_program_is_no_success():
    c, A, none = np.ones(2), np.array([[1.0, 1], [1, 1]]), np.inf
    assert program(c, A, np.array([2, -none]), np.array([none, 1])).status == fo.Status.INFEASIBLE
    assert not program(c, A, np.array([1e6 + 1, -none]), np.array([none, 1e6])).success
    for slopes in ([-1.0, 1], [-1e-7, 1]):
        assert not program(
            np.array(slopes), np.array([[0.0, 1], [0, 1]]), np.ones(2), np.full(2, none)
        ).success


@pytest.mark.slow
def test_optimal_transport_finds_the_assignment():
    cost = np.random.default_rng(0).random((12, 12))
    margins = [fo.Constraint(lambda P, axis=axis: P.sum(axis), 1, 1) for axis in (0, 1)]
    result = fo.minimize(
        lambda P: jnp.sum(cost * P), 0 * cost, METHOD, bounds=(0, None), constraints=margins
    )
    assert result.success
    close(result.x, np.eye(12)[scipy.optimize.linear_sum_assignment(cost)[1]], 1e-5)


def fused(weight):
    D = np.diff(np.eye(40), axis=0)
    dual = scipy.optimize.lsq_linear(D.T, SIGNAL, (-weight, weight), "bvls", 1e-14).x
    return SIGNAL - D.T @ dual, dual


def near(x, *_):
    return jnp.sum((x - SIGNAL) ** 2) / 2


def jumps(weight):
    return fo.Penalty(lambda x, *_: jnp.diff(x), fo.prox.l1(weight))


def test_states_records_and_a_given_tolerance():
    solve = lambda **more: fo.minimize(near, SIGNAL, METHOD, penalties=jumps(1.0), tol=1e-9, **more)
    whole, part = solve(), solve(max_steps=25)
    assert whole.success and whole.residual <= 1e-9 and part.status == fo.Status.MAX_STEPS
    close((whole.x, whole.multipliers), fused(1.0), 1e-7)
    close(whole.value, near(whole.x) + abs(np.diff(whole.x)).sum())
    with no_compilation():
        later = solve(max_steps=50)
    rest = solve(state=part.state, max_steps=25, record="value")
    close(
        (rest.x, rest.history.value[0], rest.history.value[-1]), (later.x, part.value, later.value)
    )


@pytest.mark.slow
def test_sweeps_vmap_and_derivatives():
    weights = np.array([0.3, 1.0])
    expected = np.array([fused(weight)[0] for weight in weights])
    scaled = fo.Penalty(lambda x, weight: weight * jnp.diff(x), fo.prox.l1())
    close(fo.sweep(near, SIGNAL[None], METHOD, weights, penalties=scaled).x[:, 0], expected, 1e-6)
    solve = lambda weight: fo.minimize(near, SIGNAL, METHOD, penalties=jumps(weight)).x
    x, dx = jax.vmap(lambda w: jax.jvp(solve, (w,), (1.0,)))(weights)
    close(x, expected, 1e-6)
    close(dx[1], (fused(1.001)[0] - fused(0.999)[0]) / 0.002, 1e-5)


@pytest.mark.slow
def test_with_its_terms_it_is_an_optax_transformation():
    tx, x = fo.primal_dual(penalties=jumps(1.0)), jnp.zeros(40)
    state = tx.init(x)

    def step(x, state):
        updates, state = tx.update(jax.grad(near)(x), state, x)
        return optax.apply_updates(x, updates), state

    carry = step(*step(x, state))
    with no_compilation():
        carry = step(*carry)
    close(jax.lax.fori_loop(0, 600, lambda _, c: step(*c), carry)[0], fused(1.0)[0], 1e-7)
    run = fo.run(near, x, tx, 600)
    close((run.value, run.residual), (near(run.x) + abs(np.diff(fused(1.0)[0])).sum(), 0.0), 1e-7)
    with pytest.raises(ValueError, match="no chain"):
        fo.minimize(near, SIGNAL, optax.chain(tx))


def test_a_term_that_is_not_affine_is_refused_by_its_name():
    def length(x):
        return x @ x

    with pytest.raises(ValueError, match=r"`constraints\[1\]` \(length\) is not"):
        terms = [fo.Constraint(jnp.sum, 0, 1), fo.Constraint(length, upper=1)]
        fo.minimize(near, SIGNAL, METHOD, constraints=terms, penalties=jumps(1.0))
    with pytest.raises(ValueError, match=r"`penalties` \(.*abs.*\) is not"):
        fo.minimize(near, SIGNAL, METHOD, penalties=fo.Penalty(jnp.abs, fo.prox.l1()))
    with pytest.raises(ValueError, match="has neither"):
        fo.minimize(near, SIGNAL, METHOD)


def edges(u):
    return jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, append=u[:, -1:])])


@pytest.mark.slow
def test_the_default_denoises_a_photograph_in_float32_and_any_units():
    photo = load_sample_image("china.jpg").mean(2)[100:164, 100:164] / 255
    noisy = photo + 0.1 * np.random.default_rng(0).normal(size=photo.shape)
    for unit, share in ((1.0, 1.0), (255.0, 1 / 4096), (1e-6, 1e9)):
        y, weight = unit * noisy, 0.1 * unit
        with enable_x64(False):
            variation = fo.prox.group_lasso(share * weight, np.arange(4096).reshape(64, 64))
            fun = lambda u: share * jnp.sum((u - y) ** 2) / 2
            result = fo.minimize(fun, y, penalties=fo.Penalty(edges, variation))
        assert result.success and result.steps < 2000
        # Multipliers within the weight give a lower bound, by duality.
        s = np.asarray(result.multipliers, float) / share
        assert np.linalg.norm(s, axis=0).max() <= weight * (1 + 1e-6)
        (pulled,) = jax.linear_transpose(edges, y)(s)
        bound = np.vdot(pulled, y) - np.vdot(pulled, pulled) / 2
        close(float(result.value) / share / bound, 1.0, 1e-4)


@pytest.mark.slow
def test_the_default_leaves_an_objective_that_is_not_quadratic_to_the_lagrangian_method():
    y = np.random.default_rng(0).normal(size=4096)
    fun, term = (lambda x: jnp.sum(jnp.cosh(x - y))), fo.Penalty(lambda x: x, fo.prox.l1(0.5))
    solve = lambda **more: fo.minimize(fun, 0 * y, penalties=term, **more)
    result = solve(state=solve(max_steps=5).state)
    assert result.success and not result.state.tolerance.is_running
    close(result.x, np.sign(y) * np.maximum(abs(y) - np.arcsinh(0.5), 0), 1e-6)


@pytest.mark.slow
def test_the_rounding_of_a_row_that_is_zero_is_not_taken_for_small_units(single):
    """At the last pixel both differences are u − u, where a fused product leaves its rounding."""
    edges = lambda u: jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, append=u[:, -1:])])
    variation = fo.Penalty(edges, fo.prox.group_lasso(0.1, np.arange(48**2).reshape(48, 48)))
    x0 = np.random.default_rng(0).random((48, 48))
    result = fo.minimize(jnp.sum, x0, fo.primal_dual(), penalties=variation, max_steps=0)
    units = result.state.carried.tuning.units
    assert np.all(units.columns == 1) and 7 < units.norm**2 < 8.5  # ‖K‖² is nearly 8

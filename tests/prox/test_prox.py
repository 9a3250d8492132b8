"""Sets and penalties."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import close, identical

import jaxopt_fo as fo
from jaxopt_fo import prox
from jaxopt_fo.backend.versions import enable_x64

NORMAL = np.arange(9.0).reshape(3, 3) - 3
ROWS = np.array([np.arange(9.0), np.ones(9), np.arange(9.0) + 1])  # of rank 2
norm, svdvals = np.linalg.norm, np.linalg.svdvals
none = lambda x: 0.0

# For a number r: the prox, how far a 3 x 3 array is from feasible, and the penalty.
CASES = {
    "box": (lambda r: prox.box(-r, 0.5), lambda x: max(x.max() - 0.5, -x.min() - 1.5), none),
    "non_negative": (lambda r: prox.non_negative(), lambda x: -x.min(), none),
    "simplex": (prox.simplex, lambda x: max(-x.min(), abs(x.sum() - 1.5)), none),
    "l1_ball": (prox.l1_ball, lambda x: abs(x).sum() - 1.5, none),
    "l2_ball": (prox.l2_ball, lambda x: norm(x) - 1.5, none),
    "linf_ball": (prox.linf_ball, lambda x: abs(x).max() - 1.5, none),
    "hyperplane": (
        lambda r: prox.hyperplane(NORMAL, r),
        lambda x: abs(np.vdot(NORMAL, x) - 1.5),
        none,
    ),
    "halfspace": (lambda r: prox.halfspace(NORMAL, r), lambda x: np.vdot(NORMAL, x) - 1.5, none),
    "affine": (
        lambda r: prox.affine(ROWS, r * jnp.array([1.0, 1, 2])),
        lambda x: norm(ROWS @ x.ravel() - [1.5, 1.5, 3]),
        none,
    ),
    "subspace": (lambda r: prox.subspace(ROWS.T), lambda x: norm(np.diff(x.ravel(), 2)), none),
    "cone": (lambda r: prox.second_order_cone(), lambda x: norm(x.ravel()[:-1]) - x[2, 2], none),
    "psd": (lambda r: prox.psd_cone(), lambda x: norm(x - x.T) - np.linalg.eigvalsh(x)[0], none),
    "l1": (prox.l1, none, lambda x: 1.5 * abs(x).sum()),
    "non_negative_l1": (prox.non_negative_l1, lambda x: -x.min(), lambda x: 1.5 * x.sum()),
    "squared_l2": (prox.squared_l2, none, lambda x: 0.75 * norm(x) ** 2),
    "elastic_net": (
        lambda r: prox.elastic_net(r, 2.0),
        none,
        lambda x: 1.5 * abs(x).sum() + norm(x) ** 2,
    ),
    "group_lasso": (
        lambda r: prox.group_lasso(r, [0, 1, 2]),
        none,
        lambda x: 1.5 * norm(x, axis=0).sum(),
    ),
    "nuclear_norm": (prox.nuclear_norm, none, lambda x: 1.5 * svdvals(x).sum()),
}
every = pytest.mark.parametrize("name", CASES)


@every
@pytest.mark.slow_cases
def test_nan_stays_nan(name):
    operator, x = CASES[name][0](1.5), jnp.zeros((3, 3))
    both = jax.jit(lambda g: (operator(g), operator.gradient_mapping(operator.project(x), g)))
    for result in both(x.at[1, 2].set(jnp.nan)):
        assert np.isnan(result[1, 2])


@every
@pytest.mark.slow_cases
def test_defining_properties(name):
    make, distance, penalty = CASES[name]
    operator, rng, step = make(1.5), np.random.default_rng(0), 0.7
    slack = 1e-9 if jax.config.jax_enable_x64 else 2e-3
    points = rng.normal(size=(60, 3, 3)) * rng.choice([0.1, 1, 5], (60, 1, 1))
    points[::7, 2, 2] *= 10
    apply = jax.jit(jax.vmap(lambda x: operator(x, step)))
    images = np.asarray(apply(points), float)
    values = np.array([penalty(z) for z in images])

    assert max(map(distance, images)) <= slack
    close(jax.jit(jax.vmap(operator.value))(images), values)
    if penalty is none:
        close(apply(images), images)
    for x, z, value in zip(points, images, values, strict=True):
        firm = np.sum((x - points) * (z - images), (1, 2)) - np.sum((z - images) ** 2, (1, 2))
        assert firm.min() >= -slack
        # (x − z)/step is a subgradient at z.
        assert np.all(values - value >= np.sum((x - z) / step * (images - z), (1, 2)) - slack)

    grads = rng.normal(size=points.shape)
    mapping = jax.jit(jax.vmap(lambda x, g: operator.gradient_mapping(x, g, step)))(images, grads)
    close(mapping, (images - apply(images - step * grads)) / step)


@pytest.mark.x64
@every
@pytest.mark.slow_cases
def test_derivatives_are_right_and_finite_at_ties(name):
    apply = jax.jit(lambda x, r: CASES[name][0](r)(x, 0.7))
    weights, x, dx = np.random.default_rng(1).normal(size=(3, 3, 3))
    gradient = jax.jit(jax.grad(lambda x, r: jnp.sum(weights * apply(x, r)), (0, 1)))
    by_x, by_r = gradient(2 * x, 1.5)
    difference = apply(2 * x + 1e-6 * dx, 1.5 + 1e-6) - apply(2 * x - 1e-6 * dx, 1.5 - 1e-6)
    close(np.vdot(by_x, dx) + by_r, np.vdot(weights, difference) / 2e-6, 1e-6)
    for tie in (np.zeros((3, 3)), np.ones((3, 3)), 2 * np.eye(3)):
        assert all(np.isfinite(part).all() for part in gradient(tie, 1.5))
    for dtype in ("float32", "bfloat16"):
        assert jax.eval_shape(apply, jnp.zeros((3, 3), dtype), 1.5).dtype == dtype


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", ["simplex", "l1_ball", "l2_ball", "subspace", "cone", "l1"])
def test_a_pytree_counts_as_one_vector(name):
    operator, x = jax.jit(lambda x: CASES[name][0](1.5)(x)), np.cos(np.arange(9.0))
    parts = operator({"a": x[:4].reshape(2, 2), "b": None, "c": (x[4:].astype("float32"), x[:0])})
    assert parts["c"][0].dtype == "float32"
    close(np.append(parts["a"], parts["c"][0]), operator(x), 1e-6)


@pytest.mark.parametrize("make", [prox.l1_ball, prox.l2_ball])
def test_balls_at_the_extremes(make):
    both = jax.jit(lambda x, r: (make(r)(x), jax.jacrev(lambda x, r: make(r)(x), (0, 1))(x, r)))
    outside = [0.6, 0.8] if make is prox.l2_ball else [0, 1]
    for x, radius, expected in [
        ([0.3, 0.4], 1.0, [0.3, 0.4]),
        ([0, 0], 1.0, [0, 0]),
        ([3, 4], 1.0, outside),
        ([1e20, 0], 1.0, [1, 0]),
        ([3, 4], 0.0, [0, 0]),
        ([0, 0], 0.0, [0, 0]),
        ([3, 4], np.inf, [3, 4]),
    ]:
        image, derivatives = both(np.array(x, "float32"), radius)
        close(image, expected, 1e-6)
        assert all(np.isfinite(part).all() for part in derivatives)


def test_simplex_of_large_float32_entries():
    x = prox.simplex()((1e4 + np.random.default_rng(0).normal(size=1000) / 100).astype("float32"))
    assert x.dtype == "float32" and x.min() == 0
    close(np.sum(x, dtype=float), 1.0, 1e-5)


def test_boxes():
    x = {"a": jnp.array([-2.0, 2.0]), "b": jnp.array(0.5)}
    identical(prox.box(0, 1)(x), {"a": np.array([0, 1]), "b": 0.5})
    identical(prox.box(-np.inf, {"a": 1, "b": None})(x), {"a": np.array([-2, 1]), "b": 0.5})
    identical(prox.box([None, 3], None)(x["a"]), np.array([-2, 3]))
    assert np.isnan(jax.jit(lambda lower: prox.box(lower, 1)(0.0))(2.0))


def test_weights_phases_and_parts():
    assert prox.l1([1, 2]).value([3.0, -1.0]) == 5
    identical(prox.l1([1, 2])([3.0, -1.0]), np.array([2, 0]))
    for operator in (prox.l1(2.5), prox.l1_ball(2.5), prox.linf_ball(2.5), prox.group_lasso(2.5)):
        close(operator(jnp.array([3 + 4j, 0])), [1.5 + 2j, 0])
    parts = prox.per_leaf({"w": prox.l1(2.0), "b": None, "c": prox.non_negative()})
    x = {"w": (3.0, -1.0), "b": 3.0, "c": -1.0}
    identical(parts(x), {"w": (1, 0), "b": 3, "c": 0})
    assert parts.value(x) == 8


@pytest.mark.slow
def test_a_projection_of_optax_serves_a_method():
    ball = prox.projection(optax.projections.projection_linf_ball, 0.25)
    assert fo.minimize(lambda x: (x - 1) ** 2, 0.0, fo.gradient_descent(0.1, prox=ball)).x == 0.25


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: prox.box(1, 0), "`lower` exceeds `upper`"),
        (lambda: prox.box({"a": 2}, 1), r"`lower\['a'\]`"),
        (lambda: prox.box(np.nan, 1), "`lower`"),
        (lambda: prox.box(0, 1)(1j), "real"),
        (lambda: prox.l1(-1), "`weight`"),
        (lambda: prox.l2_ball(-1), "`radius`"),
        (lambda: prox.hyperplane([0, 0]), "`normal`"),
        (lambda: prox.affine([[1, 1], [1, 1]], [0, 1]), "no solution"),
        (lambda: prox.psd_cone()(np.ones(3)), "square matrices"),
        (lambda: prox.group_lasso(1, [0.5]), "`groups`"),
        (lambda: prox.per_leaf({"w": None})({"w": 1.0, "b": 1.0}), "every branch"),
    ],
)
def test_misuse_names_the_argument(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_the_rank_of_an_affine_set_does_not_depend_on_scales():
    with enable_x64(False):
        rows = np.eye(2, 1000) * np.array([[1000], [1]])
        close(prox.affine(rows, [1000, 2])(np.zeros(1000))[:2], [1, 2])
        close(jax.jit(lambda A: prox.affine(A, [1000, 2])(np.zeros(1000)))(rows)[:2], [1, 2])
        close(prox.affine([[1, 1e-8], [1, -1e-8]], [1e-8, -1e-8])([5.0, 5.0]), [0, 1])


def test_many_entries_and_huge_ones_in_float32():
    small = np.random.default_rng(0).uniform(0, 1e-5, 10**5).astype("float32")
    total = lambda x, power=1: np.sum(np.asarray(x, float) ** power)
    with enable_x64(False):
        for operator in (prox.simplex(), prox.l1_ball()):
            close(total(operator(np.append(np.float32(0.9), small))), 1.0, 1e-5)
        for x in (np.full(10**6, 0.1), np.full(8, 1e19)):
            close(total(prox.l2_ball()(x), 2), 1.0, 1e-5)
            close(prox.group_lasso().value(x) / norm(x), 1.0, 1e-5)


def test_the_nuclear_norm_has_derivatives_at_any_spectrum():
    shrink, rng = prox.nuclear_norm(0.5), np.random.default_rng(0)
    U, V, dx = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((5, 4), (4, 4), (5, 4)))
    x = U * [1e4, 2, 1, 0.2] @ V

    def exact(x):
        U, s, V = np.linalg.svd(x, full_matrices=False)
        return U * np.maximum(s - 0.5, 0) @ V

    slope = jax.jit(lambda x: jax.jvp(shrink, (x,), (dx.astype(x.dtype),))[1])
    close(slope(x.astype("float32")), (exact(x + 1e-5 * dx) - exact(x - 1e-5 * dx)) / 2e-5, 1e-2)
    bend = jax.jit(lambda x: jax.jvp(slope, (x,), (dx.astype(x.dtype),))[1])
    assert all(np.isfinite(bend(x)).all() for x in (np.eye(5, 4), np.zeros((5, 4))))
    x = U * [3, 2, 1, 0.2] @ V
    close(bend(x), (exact(x + 1e-4 * dx) - 2 * exact(x) + exact(x - 1e-4 * dx)) / 1e-8, 1e-3)

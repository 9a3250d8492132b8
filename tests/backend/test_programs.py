"""Two programs that differ in anything that matters never share code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from battery import close

from jaxopt_fo.backend.store import compiled
from jaxopt_fo.backend.traces import read
from jaxopt_fo.backend.xla import _full_width

X = np.array([[0.3, -1.2, 0.7], [2.0, 0.1, -0.4], [-0.8, 1.5, 0.9]])


def scanned(x, **options):
    return jax.lax.scan(lambda s, row: (s / 2 + row, s), x[0], x, **options)[1]


def ruled(x, slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, dx: (f(*x), slope * dx[0]))
    return jax.grad(lambda x: jnp.sum(f(x) * x))(x)


# Each maps a matrix and a choice of 0 or 1 to a matrix. The two choices are as alike as can be.
TWINS = {
    "literal": lambda x, k: x + (0.5, 0.25)[k],
    "sign of zero": lambda x, k: jnp.copysign(x, (0.0, -0.0)[k]),
    "constant": lambda x, k: x * np.arange(k, 9 + k).reshape(3, 3),
    "primitive": lambda x, k: (jnp.sin, jnp.cos)[k](x),
    "wiring": lambda x, k: jnp.subtract(*(x, x.T)[:: 1 - 2 * k]),
    "output": lambda x, k: (jnp.sin(x), jnp.cos(x))[k],
    "exponent": lambda x, k: jnp.tanh(x) ** (2 + k),
    "axis": lambda x, k: jnp.cumsum(x, k),
    "slice": lambda x, k: x + x[k : k + 1],
    "contraction": lambda x, k: jnp.einsum(("ij,jk", "ij,kj")[k], x, jnp.tanh(x)),
    "dtype": lambda x, k: x.astype((jnp.int32, jnp.int8)[k]) * 100 * 100 / 1e4 + x,
    "gather": lambda x, k: x.at[np.array([0, 5, 1])].get(mode=("clip", "fill")[k], fill_value=7),
    "fill": lambda x, k: x.at[np.array([0, 5, 1])].get(mode="fill", fill_value=k),
    "scatter": lambda x, k: getattr(x.at[np.array([0, 0])], ("min", "max")[k])(0.2),
    "reduction": lambda x, k: x + jax.lax.reduce(x, 0.0, lambda a, b: a + (1 - 2 * k) * b, (0, 1)),
    "jit": lambda x, k: jax.jit(lambda x: x + np.eye(3) * k)(x),
    "scan": lambda x, k: scanned(x, reverse=bool(k)),
    "loop": lambda x, k: jax.lax.while_loop(
        lambda c: c[0] < 2 + k, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, x)
    )[1],
    "branches": lambda x, k: jax.lax.cond(x[0, 0] > 0, *(jnp.sin, jnp.cos)[:: 1 - 2 * k], x),
    "remat": lambda x, k: jax.checkpoint(lambda x: x * (k + 2))(x),
    "solve": lambda x, k: jax.scipy.linalg.solve_triangular(
        9 * np.eye(3) + jnp.tanh(x), x, lower=k
    ),
    "random": lambda x, k: x + jax.random.normal(jax.random.key(k), (3, 3)),
    "generator": lambda x, k: (
        x + jax.random.normal(jax.random.key(0, impl=("threefry2x32", "rbg")[k]), (3, 3))
    ),
    "rule": lambda x, k: ruled(x, k + 2.0),
    "callback": lambda x, k: jax.pure_callback(lambda a: a + k, x, x),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", TWINS)
def test_twins_keep_their_own_answers(name):
    x = jnp.asarray(X)
    expected = [TWINS[name](x, k) for k in (0, 1)]
    assert not np.allclose(*expected)
    for k in (0, 1, 0):
        close(compiled(lambda x: TWINS[name](x, k), x)(x), expected[k])


@pytest.mark.slow_cases
@pytest.mark.parametrize("seed", range(4))
def test_chains_that_differ_in_one_link_keep_their_own_answers(seed):
    rng = np.random.default_rng(seed)
    links, x = rng.choice(list(TWINS), 3), jnp.asarray(rng.normal(size=(3, 3)))
    for choices in itertools.product((0, 1), repeat=3):

        def chain(x):
            for name, k in zip(links, choices, strict=True):
                x = TWINS[name](x, k)
            return x

        close(compiled(chain, x)(x), chain(x))


def test_settings_of_jax_tell_programs_apart():
    def program(function):
        return jax.tree.structure(read(function, X))

    square, bits = (lambda x: x @ x), (lambda x: x + jax.random.bits(jax.random.key(0), (3, 3)))
    usual = program(square), compiled(bits, X)(X)
    assert program(square) == usual[0]
    with jax.default_matmul_precision("bfloat16"):
        assert program(square) != usual[0]
    with jax.threefry_partitionable(False):
        close(compiled(bits, X)(X), bits(X))
        assert not np.allclose(bits(X), usual[1])


def test_options_that_the_user_has_given_xla_stand(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=256")
    assert _full_width.__wrapped__() == {}

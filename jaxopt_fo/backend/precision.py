"""The precision of matrix products, whose factors an accelerator would cut to 10 bits or 7."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For work that ends in a verdict or an error bar. A precision that the user has set stands."""
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield

"""The precision of matrix products, whose factors an accelerator would cut to 10 bits or 7."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from jaxopt_fo.backend.xla import by_platform

T = TypeVar("T")

FULL = (jax.lax.Precision.HIGHEST, jax.lax.Precision.HIGHEST)
_DEFAULT = (jax.lax.Precision.DEFAULT, jax.lax.Precision.DEFAULT)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For work that ends in a verdict or an error bar. A precision that the user has set stands."""
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


def in_full(product: Callable[[tuple[jax.lax.Precision, jax.lax.Precision]], T]) -> T:
    """`product(precision)` with all its bits.

    A CPU has them by default. Asked for them, XLA gives it a loop that is three times as slow.
    """
    return by_platform(cpu=lambda: product(_DEFAULT), accelerator=lambda: product(FULL))

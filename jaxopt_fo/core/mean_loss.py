"""An objective that is a mean over rows of data, and knows its rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.traces import read
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.core.rows import Rows

Function = Callable[[Tree], jax.Array]


@node
class Mean:
    """Something linear in the objective, such as its gradient, as a function of x."""

    of_chunk: Callable[[Tree, Tree, jax.Array], Tree]
    of_regularizer: Callable[[Tree], Tree] | None
    rows: Rows

    def __call__(self, x: Tree) -> Any:
        mean = self.rows.mean(lambda *chunk: self.of_chunk(x, *chunk))
        return mean if self.of_regularizer is None else tree.add(mean, self.of_regularizer(x))


@node
class MeanLoss:
    loss: Callable[..., jax.Array]
    rows: Rows
    regularizer: Callable[..., jax.Array] | None

    def __call__(self, x: Tree, *args: Any, **keywords: Any) -> jax.Array:
        mean: jax.Array = self.rows.mean(
            lambda *chunk: _summed(self.loss, x, *chunk, *args, **keywords)
        )
        return mean if self.regularizer is None else mean + _scalar(self.regularizer, x, *args)

    def at(self, places: Any) -> Self:
        """The same objective on some rows."""
        return dataclasses.replace(self, rows=self.rows.at(places))

    def read(
        self, action: Callable[[Function, Tree], Tree], x: Tree, args: Any, rows: Any = None
    ) -> Mean:
        """`action(objective, x)` as it is now, for rows like these. It must be linear."""

        def of_chunk(x: Tree, rows: Tree, counts: jax.Array, loss: Any, args: Any) -> Tree:
            return action(lambda x: _summed(loss, x, rows, counts, *args), x)

        def of_regularizer(x: Tree, regularizer: Any, args: Any) -> Tree:
            return action(lambda x: _scalar(regularizer, x, *args), x)

        chunk = jax.eval_shape(Rows.chunk, rows or self.rows, np.int32(0))
        return Mean(
            read(of_chunk, x, *chunk, given=(self.loss, args)),
            self.regularizer and read(of_regularizer, x, given=(self.regularizer, args)),
            self.rows,
        )


def _summed(loss: Any, x: Tree, rows: Tree, counts: jax.Array, *args: Any, **keywords: Any) -> Any:
    losses, wanted = loss(x, rows, *args, **keywords), len(counts)
    if getattr(losses, "shape", None) not in ((wanted,), (wanted, 1)):
        raise ValueError(
            f"`loss` must return one loss for each row, but for {wanted} rows it returns the shape "
            f"{jax.tree.map(jnp.shape, losses)}. Leave the mean over the rows to mean_loss, and "
            "sum only over the other axes."
        )
    if jnp.iscomplexobj(losses):
        raise TypeError("`loss` must return real numbers.")
    is_float = jnp.issubdtype(losses.dtype, jnp.floating)
    losses = tree.widen(losses) if is_float else tree.scalar(losses, x)
    return jnp.sum(jnp.where(counts, losses.reshape(wanted), 0))


def _scalar(regularizer: Any, x: Tree, *args: Any) -> jax.Array:
    value = regularizer(x, *args)
    if jnp.shape(value) != ():
        raise TypeError(f"`regularizer` must return one number, not the shape {jnp.shape(value)}.")
    return tree.scalar(value, x)


@with_hints
def mean_loss(
    loss: Callable[..., jax.Array], data: Tree, *, regularizer: Callable[..., Any] | None = None
) -> Callable[..., jax.Array]:
    """The objective `fun(x, *args)` = mean of `loss(x, rows, *args)` + `regularizer(x, *args)`.

    It is an ordinary objective, for every method and driver, which also knows its rows. It is
    evaluated in chunks, so a gradient needs no memory that grows with them. Where they far
    outnumber the variables, the default method learns its metric from a sample. `run` can take them
    in batches, and `covariance` reads each row's loss as its negative log-likelihood.

    Args:
        loss: Gets some rows, in the structure of `data`, and returns one loss for each.
        data: A pytree of arrays with a common first axis. They are moved to the device now.
        regularizer: A smooth function of x. Give any other penalty to the driver, as `prox`.

    >>> fun = fo.mean_loss(lambda m, y: (y - m) ** 2, jnp.array([1.0, 2.0, 6.0]))
    >>> round(float(fo.minimize(fun, 0.0).x), 4)
    3.0
    """
    checks.function("loss", loss)
    if regularizer is not None:
        checks.function("regularizer", regularizer)
    return MeanLoss(loss, Rows.checked(data), regularizer)

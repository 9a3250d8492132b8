"""An objective that is a mean over rows of data, and knows its rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.store import with_stand_ins
from jaxopt_fo.backend.traces import read
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.objective.marks import marked
from jaxopt_fo.objective.rows import Rows
from jaxopt_fo.objective.sparse import as_matrices

Function = Callable[[Tree], jax.Array]

_TRIED = 16  # pairs of rows in each shard, on which a loss must treat each row by itself
_AWAY = (1e-3, 1.0)  # moves from the start, since at zero many a model gives all rows one output
_SAME = 1e-2  # of the largest loss. Products of other shapes round otherwise, perhaps to 8 bits.


@node
class Mean:
    """Something linear in the objective, such as its gradient, as a function of x."""

    of_chunk: Callable[[Tree, Tree, jax.Array], Tree]
    of_regularizer: Callable[[Tree], Tree] | None
    rows: Rows
    size: int = static()  # of a chunk

    def __call__(self, x: Tree) -> Any:
        mean = self.rows.mean(lambda *chunk: self.of_chunk(x, *chunk), self.size)
        return mean if self.of_regularizer is None else tree.add(mean, self.of_regularizer(x))


@node
class MeanLoss:
    loss: Callable[..., jax.Array]
    rows: Rows
    regularizer: Callable[..., Scalar] | None

    def __call__(self, x: Tree, *args: Any, **keywords: Any) -> jax.Array:
        def summed(rows: Tree, counts: jax.Array, **keywords: Any) -> jax.Array:
            return _summed(self.loss, x, rows, counts, *args, **keywords)

        size = self.rows.fitted(lambda _: functools.partial(summed, **keywords))[0]
        mean = self.rows.mean(summed, size, **keywords)
        value = mean if self.regularizer is None else mean + _scalar(self.regularizer, x, *args)
        return marked(value, "mean_loss")

    def losses(self, x: Tree, rows: Tree, *args: Any) -> jax.Array:
        """One for each of some rows."""
        return _losses(self.loss, x, rows, *args)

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

        def for_size(size: int) -> Callable[..., Tree]:
            return read(of_chunk, x, *like.blank_chunk(size), given=(self.loss, args))

        like: Rows = rows or self.rows
        size, part = like.fitted(for_size, x)
        penalty = self.regularizer and read(of_regularizer, x, given=(self.regularizer, args))
        return Mean(part, penalty, self.rows, size)


def _summed(loss: Any, x: Tree, rows: Tree, counts: jax.Array, *args: Any, **keywords: Any) -> Any:
    return jnp.sum(jnp.where(counts, _losses(loss, x, rows, *args, **keywords), 0))


def _losses(loss: Any, x: Tree, rows: Tree, *args: Any, **keywords: Any) -> jax.Array:
    losses, wanted = loss(x, as_matrices(rows), *args, **keywords), len(jax.tree.leaves(rows)[0])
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
    return jnp.reshape(losses, wanted)


def require_independent_rows(fun: Any, x: Tree, args: tuple[Any, ...], key: Any = None) -> None:
    """Raise if an objective is a `mean_loss` in which a row's loss depends on the other rows."""
    if isinstance(fun, MeanLoss) and with_stand_ins(_couples_rows, fun, x, args, key):
        raise ValueError(
            "The `loss` of a row depends on the other rows that it comes with, as after a mean, a "
            "sum or a difference over them. But mean_loss chooses those. Work out such terms "
            "beforehand and pass them in `data` or `args`, or write a plain objective."
        )


def _couples_rows(fun: MeanLoss, x: Tree, args: tuple[Any, ...], key: Any) -> jax.Array:
    """Whether the losses of some rows change when every second one is left out."""
    places = np.linspace(0, fun.rows.length - 1, 2 * min(fun.rows.length // 2, _TRIED)).astype(
        np.int32
    )
    # Noise is drawn by place, so with a key the rows that are kept stay in theirs.
    keywords, stride = ({}, 1) if key is None else ({"key": key}, 2)
    some, fewer = fun.rows.at(places).data, fun.rows.at(np.repeat(places[::2], stride)).data

    def differ(length: jax.Array) -> jax.Array:
        point = tree.add_scaled(x, length, tree.signs(x, 0))
        before, after = (
            tree.gathered(_losses(fun.loss, point, rows, *args, **keywords))
            for rows in (some, fewer)
        )
        size = jnp.max(abs(before), where=jnp.isfinite(before), initial=0)
        return jnp.any(abs(before[::2] - after[::stride]) > _SAME * size)

    return jnp.any(jax.lax.map(differ, tree.scalar(_AWAY, x))) if places.size else jnp.array(False)


def _scalar(regularizer: Any, x: Tree, *args: Any) -> jax.Array:
    value = regularizer(x, *args)
    if jnp.shape(value) != ():
        raise TypeError(f"`regularizer` must return one number, not the shape {jnp.shape(value)}.")
    return tree.scalar(value, x)


@with_hints
def mean_loss(
    loss: Callable[..., jax.Array], data: Tree, *, regularizer: Callable[..., Scalar] | None = None
) -> Callable[..., jax.Array]:
    """The objective `fun(x, *args)` = mean of `loss(x, rows, *args)` + `regularizer(x, *args)`.

    It is an ordinary objective, for every method and driver, which also knows its rows. It is
    evaluated in chunks, so a gradient needs no memory that grows with them. Where they far
    outnumber the variables, the default method learns its metric from a sample. `run` can take them
    in batches, and `covariance` takes its scale from the scatter of their gradients.

    Args:
        loss: Gets some rows, in the structure of `data`, and returns one loss for each,
            which must not depend on the other rows.
        data: A pytree of arrays with a common first axis. They are moved to the device now. The
            rows of a DataFrame can be read as `rows["age"]`, and as a matrix. Those of a `BCOO`
            are one too, with as many entries stored for each as the fullest has.
        regularizer: A smooth function of x. Give any other penalty to the driver, as `prox`.

    >>> fun = fo.mean_loss(lambda m, y: (y - m) ** 2, jnp.array([1.0, 2.0, 6.0]))
    >>> round(float(fo.minimize(fun, 0.0).x), 4)
    3.0
    """
    checks.function("loss", loss)
    if regularizer is not None:
        checks.function("regularizer", regularizer)
    return MeanLoss(loss, Rows.checked(data), regularizer)

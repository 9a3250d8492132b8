"""An objective that is another in each step."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.objective.oracle import Objective, read_objective


class Draw(NamedTuple):
    """Which objective a step sees."""

    key: Any
    step: jax.Array  # the number of steps before it, those of earlier runs included


@node
class Noise:
    objective: Objective  # its function takes a `Draw` after x
    first: Draw

    def at(self, count: Any) -> Objective:
        """The objective after so many steps of this run."""
        draw = self.first._replace(step=self.first.step + jnp.int32(count))
        function = Partial(_drawn, self.objective.function, draw)
        return dataclasses.replace(self.objective, function=function)

    def after(self, count: Any) -> Self:
        """For a run that goes on after so many steps."""
        return dataclasses.replace(self, first=self.first._replace(step=jnp.int32(count)))

    def for_start(self, index: Any) -> Self:
        """For a start of a sweep."""
        key = None if self.first.key is None else jax.random.fold_in(self.first.key, index)
        return dataclasses.replace(self, first=self.first._replace(key=key))


def _drawn(function: Callable[[Tree, Draw], Any], draw: Draw, x: Tree) -> Any:
    return function(x, draw)


def with_key(fun: Callable[..., Any], x: Tree, draw: Draw, *args: Any) -> Any:
    return fun(x, *args, key=jax.random.fold_in(draw.key, draw.step))


def read_noise(fun: Any, args: tuple[Any, ...], has_aux: bool, x: Tree, key: Any) -> Noise:
    """`fun(x, draw, *args)` as it is now."""
    first = Draw(key, jnp.int32(0))
    return Noise(read_objective(fun, args, has_aux, x, first), first)


def check_key(key: Any) -> Any:
    """A driver's argument `key`."""
    dtype, shape = getattr(key, "dtype", int), getattr(key, "shape", None)
    is_typed = jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    is_raw = shape is not None and len(shape) == 1 and dtype == jnp.uint32
    if not (key is None or is_typed or is_raw):
        raise TypeError(f"`key` must be one random key, such as jax.random.key(0), not {key!r}.")
    return key


def names_key(loss: Callable[..., Any]) -> bool:
    """Whether a function has an argument `key`."""
    try:
        return "key" in inspect.signature(loss).parameters
    except ValueError:  # it has no signature
        return False


def require_keyword(fun: Callable[..., Any]) -> None:
    """Raise unless an objective takes a `key`."""
    try:
        inspect.signature(fun).bind_partial(key=None)
    except ValueError:  # it has no signature
        return
    except TypeError as error:
        raise TypeError(
            "With `key`, the objective is called as fun(x, *args, key=key), and this one has no "
            "argument `key`."
        ) from error

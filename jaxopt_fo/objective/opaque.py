"""An objective that brings its own gradient, and is never traced: the argument `jac`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.objective.padding import PaddedObjective

Function = Callable[..., Any]


def check_jac(jac: Any) -> bool | Function:
    """A driver's argument `jac`."""
    if jac is None or isinstance(jac, (bool, np.bool_)):
        return bool(jac)
    if not callable(jac):
        raise TypeError(
            f"`jac` must be True or a function that returns the gradient, not {jac!r}. There are "
            "no finite differences: write `fun` in jax.numpy and leave `jac` out, or give one."
        )
    gradient: Function = jac
    return gradient


@dataclasses.dataclass(eq=False)
class Opaque:
    """It gets NumPy's arrays, which are its own to keep or to change."""

    pair: Callable[[Tree], Any]  # the output and the gradient
    has_aux: bool
    dtypes: list[np.dtype]  # of the leaves of the user's start, which JAX may have narrowed
    has_started: bool = False

    @classmethod
    def of(
        cls, fun: Function, jac: bool | Function, args: tuple[Any, ...], has_aux: bool, x0: Tree
    ) -> Self:
        numbers, whole = checks.numbers_of(x0)

        def pair(x: Tree) -> Any:
            if callable(jac):
                return fun(whole(jax.tree.map(np.copy, x)), *args), jac(whole(x), *args)
            return fun(whole(x), *args)

        given = (np.asarray(leaf).dtype for leaf in jax.tree.leaves(numbers))
        return cls(pair, has_aux, [np.dtype(float) if d.kind in "iu" else d for d in given])

    def __call__(self, x: Tree) -> Point:
        (value, _), gradient = self._evaluated(x)
        with np.errstate(over="ignore"):
            point = Point(x, _checked_value(value, x), _checked_gradient(gradient, x))
        if not self.has_started:
            _require_range(gradient, x)
        self.has_started = True
        return point

    def outputs(self, x: Tree) -> tuple[Any, Tree]:
        return self._evaluated(x)[0]

    def _evaluated(self, x: Tree) -> tuple[tuple[Any, Tree], Tree]:
        structure: Any
        leaves, structure = jax.tree.flatten(x)
        returned = self.pair(structure.unflatten(map(np.array, leaves, self.dtypes)))
        if not checks.is_pair(returned):
            raise TypeError(
                "With `jac=True`, `fun` must return a pair (value, gradient), not "
                f"{type(returned).__name__}."
            )
        output, gradient = returned
        if self.has_aux and not checks.is_pair(output):
            raise TypeError(
                "With `has_aux=True` and `jac=True`, `fun` must return ((value, aux), gradient)."
            )
        return output if self.has_aux else (output, None), gradient


def is_opaque(objective: Any) -> bool:
    return isinstance(
        objective.own if isinstance(objective, PaddedObjective) else objective, Opaque
    )


def _require_range(gradient: Tree, x: Tree) -> None:
    """A first gradient that underflows would make the start look like a minimiser."""
    largest = max(np.max(np.abs(np.asarray(a)), initial=0) for a in jax.tree.leaves(gradient))
    if 0 < largest < np.finfo(dtype := tree.scalar_dtype(x)).tiny:
        raise ValueError(
            f"The gradient at the start is at most {largest:.1e}, which is zero in the {dtype} of "
            'the solve. Scale the objective, or call jax.config.update("jax_enable_x64", True).'
        )


def _checked_value(value: Any, x: Tree) -> Any:
    array = np.asarray(None if checks.is_pair(value) else value)
    if array.size != 1 or array.dtype.kind not in "fiuV":
        raise TypeError(
            f"The value that `fun` returns must be one real number, not {value!r}. With `jac=True` "
            "it comes first, and the gradient second."
        )
    return array.reshape(()).astype(tree.scalar_dtype(x))


def _checked_gradient(gradient: Tree, x: Tree) -> Tree:
    def like(leaf: np.ndarray, given: Any) -> np.ndarray:
        array = np.asarray(given)
        fits = array.shape == leaf.shape or array.size == leaf.size == 1
        if not fits or array.dtype.kind not in "fiuV" + leaf.dtype.kind:
            raise ValueError(f"one leaf is {array.dtype} of shape {array.shape}")
        return array.reshape(leaf.shape).astype(leaf.dtype)

    try:
        return jax.tree.map(like, x, gradient)
    except ValueError as error:
        raise ValueError(
            "With `jac`, the gradient must be numbers in the structure and shapes of x, "
            f"{jax.tree.map(np.shape, x)}, but: {error}"
        ) from error

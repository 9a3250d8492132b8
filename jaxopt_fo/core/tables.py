"""A DataFrame as a pytree: one matrix of numbers, whose columns keep their names."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core.node import Tree, node, static

_EXACT = 2**24  # the largest integer up to which float32 has them all


@node
class Table:
    """Some rows, or one. It is read by the names of its columns, and else acts as its matrix."""

    values: Any
    columns: tuple[Any, ...] = static()
    dtypes: tuple[type | None, ...] = static()  # int or bool, of the columns that had those

    __array_ufunc__ = None  # NumPy leaves an operator to this class

    @classmethod
    def of(cls, name: str, frame: Any) -> Self:
        dtypes = tuple(_own_dtype(np.asarray(column)) for _, column in frame.items())
        return cls(matrix_of(name, frame), tuple(frame.columns), dtypes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            place = self._place(index)
            column, dtype = self.values[..., place], self.dtypes[place]
            return column if dtype is None else column.astype(dtype)
        if isinstance(index, list) and index and all(isinstance(name, str) for name in index):
            places = [self._place(name) for name in index]
            dtypes = tuple(self.dtypes[place] for place in places)
            return Table(self.values[..., np.array(places)], tuple(index), dtypes)
        return self.values[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        is_column = name in self.columns and not hasattr(self.values, name)
        return self[name] if is_column else getattr(self.values, name)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def _place(self, name: str) -> int:
        if self.columns.count(name) != 1:
            raise KeyError(
                f"The table has {self.columns.count(name)} columns named {name!r}. Its columns are "
                f"{', '.join(map(repr, self.columns))}."
            )
        return self.columns.index(name)


def _on_matrices(operation: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        matrices = without_names(operands)
        return operation(*(matrices[::-1] if is_reflected else matrices))

    return method


for _name in ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    setattr(Table, f"__r{_name}__", _on_matrices(getattr(operator, f"__{_name}__"), True))
    setattr(Table, f"__{_name}__", _on_matrices(getattr(operator, f"__{_name}__")))
for _name in ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Table, f"__{_name}__", _on_matrices(getattr(operator, _name)))


def is_table(item: Any) -> bool:
    return isinstance(item, Table)


def is_frame(item: Any) -> bool:
    """Whether it is a DataFrame, of pandas or of a library that follows it."""
    return hasattr(item, "columns") and hasattr(item, "items")


def with_names(name: str, data: Tree) -> Tree:
    """A tree whose DataFrames with named columns have become tables."""

    def leaf(item: Any) -> Any:
        has_names = is_frame(item) and any(isinstance(column, str) for column in item.columns)
        return Table.of(name, item) if has_names else item

    return jax.tree.map(leaf, data)


def without_names(data: Tree) -> Tree:
    """A tree whose tables have become their matrices."""
    return jax.tree.map(lambda a: a.values if is_table(a) else a, data, is_leaf=is_table)


def matrix_of(name: str, frame: Any) -> np.ndarray:
    """The columns of a DataFrame, in a dtype that holds them all."""
    columns = []
    for label, column in frame.items():
        columns.append(unboxed(np.asarray(column)))
        if columns[-1].dtype.kind in "OUSMm":
            raise TypeError(
                f"The column {label!r} of `{name}` must hold numbers, not {column.dtype}. Make "
                "text and dates numbers, as with pandas.get_dummies, and fill in what is missing."
            )
    return np.stack(columns, axis=1) if columns else np.zeros((len(frame), 0))


def unboxed(array: np.ndarray) -> np.ndarray:
    """Floats, for an array of Python's objects that are all numbers or truths."""
    if array.dtype.kind != "O":
        return array
    kinds = set(map(type, array.flat))
    are_numbers = all(issubclass(kind, (int, float, np.number, np.bool_)) for kind in kinds)
    return array.astype(float) if are_numbers else array


def _own_dtype(column: np.ndarray) -> type | None:
    if column.dtype.kind == "b":
        return bool
    is_integer = column.dtype.kind in "iu"
    return int if is_integer and abs(column.astype(float)).max(initial=0) <= _EXACT else None

"""Checks of arguments. Concrete numbers are checked at once; traced ones pass."""

import array
import decimal
import difflib
import fractions
import math
import numbers
from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.traces import is_data
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import tables
from jaxopt_fo.core.node import Tree

MOST_DEPTH = 100  # of a tree. Work on it recurses, and Python allows a thousand frames.
MOST_LEAVES = 2500  # of the parameters, each of which takes about 0.1 s and 2 MB to compile


def traced(tree: Tree) -> bool:
    """Whether any leaf is being traced, so that Python cannot know its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> Any:
    """A real scalar, as a Python float where it is concrete. None passes."""
    if value is None:
        return None
    if type(value) not in (float, int):
        if not isinstance(value, (numbers.Real, np.ndarray, jax.Array)) or jnp.iscomplexobj(value):
            raise TypeError(f"`{name}` must be a real number, not {value!r}.")
        if (shape := getattr(value, "shape", ())) != ():
            raise ValueError(
                f"`{name}` must be one number, but it has shape {shape}. "
                "Use jax.vmap or fo.sweep to try several."
            )
        if traced(value):
            return value
    if not holds(float(value)):
        raise ValueError(f"`{name}` must be {wanted}, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> Any:
    """A finite number above zero."""
    return number(name, value, "positive and finite", lambda v: 0 < v < math.inf)


def finite_size(name: str, value: Any) -> Any:
    """A finite number from zero on."""
    return number(name, value, "zero or positive, and finite", lambda v: 0 <= v < math.inf)


def non_negative(name: str, value: Any) -> Any:
    """A number from zero to infinity."""
    return number(name, value, "zero or positive", lambda v: v >= 0)


def fraction(name: str, value: Any) -> Any:
    """A number strictly between zero and one."""
    return number(name, value, "between 0 and 1, both excluded", lambda v: 0 < v < 1)


def count(name: str, value: Any, least: int = 0, most: int = 2**31 - 1) -> Any:
    """A whole number, as a Python int where it is concrete. `1e4` counts as whole."""
    if value is None:
        raise TypeError(f"`{name}` must be a whole number, not None.")
    wanted = f"a whole number from {least} to {most:,}"
    value = number(name, value, wanted, lambda v: least <= v <= most and v.is_integer())
    return int(value) if isinstance(value, float) else value


def constants(L: Any, mu: Any, *required: str) -> tuple[Any, Any]:
    """The smoothness and strong convexity constants, with 0 <= mu <= L."""
    for name, value in (("L", L), ("mu", mu)):
        if name in required and value is None:
            raise TypeError(f"`{name}` must be a number, not None.")
    L = positive("L", L)
    mu = finite_size("mu", mu)
    if isinstance(L, float) and isinstance(mu, float) and mu > L:
        raise ValueError(f"`mu` cannot exceed `L`, but mu={mu} and L={L}. Are they swapped?")
    return L, mu


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few words."""
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"`{name}` must be one of {', '.join(choices)}; not {value!r}.{hint}")


def as_array(tree: Tree, name: str = "x") -> Tree:
    """A tree whose leaves of other libraries, such as pandas, have become NumPy's arrays.

    A list of plain numbers, nested or not, is the array that it stands for. Integers too large for
    JAX become floats.
    """
    leaves, structure = _within_limits(name, tree)
    if is_list_of_numbers(tree):
        return _as_numpy(name, np.array(tree))
    arrays = [_as_numpy(name, leaf) for leaf in leaves]
    unchanged = all(new is old for new, old in zip(arrays, leaves, strict=True))
    return tree if unchanged else structure.unflatten(arrays)


def is_pair(item: object) -> bool:
    """Whether a function has returned two things."""
    return isinstance(item, (tuple, list)) and len(item) == 2


def is_list_of_numbers(item: Any) -> bool:
    """Whether it is a list of plain numbers, or of such lists."""
    if not (isinstance(item, list) and item):
        return False
    leaves = jax.tree.leaves(item, is_leaf=lambda part: not isinstance(part, list))
    return all(isinstance(leaf, numbers.Number) for leaf in leaves)


def _as_numpy(name: str, leaf: Any) -> Any:
    if isinstance(leaf, np.ma.MaskedArray):
        raise ValueError(
            f"`{name}` holds a masked array, whose mask JAX would drop. Fill it, as with "
            "array.filled(0), and pass array.mask too, to give those entries a weight of zero."
        )
    if hasattr(leaf, "tocoo"):
        raise TypeError(
            f"`{name}` holds a sparse matrix of SciPy, which JAX cannot trace. Make it dense with "
            "matrix.toarray(), or write a function that multiplies by it as a BCOO of JAX."
        )
    if tables.is_frame(leaf):
        leaf = tables.matrix_of(name, leaf)
    if isinstance(leaf, np.ndarray):
        leaf = tables.unboxed(leaf)
    if _would_wrap(leaf):
        return leaf.astype(float)
    if is_data(leaf) or isinstance(leaf, (bool, np.generic)) or callable(leaf):
        return leaf
    if isinstance(leaf, (fractions.Fraction, decimal.Decimal)):
        return float(leaf)
    is_array = hasattr(leaf, "__array__") or isinstance(leaf, (range, array.array))
    return _as_numpy(name, np.asarray(leaf)) if is_array else leaf


def _would_wrap(leaf: Any) -> bool:
    """Whether it holds integers that do not fit the 32 bits to which JAX would cut them."""
    if not (isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "iu"):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    is_cut = limits.bits < 8 * leaf.dtype.itemsize
    return is_cut and not limits.min <= leaf.min(initial=0) <= leaf.max(initial=0) <= limits.max


def _within_limits(name: str, tree: Tree) -> tuple[list[Any], Any]:
    """The leaves and the treedef of a tree that is not too deep to work on."""
    leaves, structure = jax.tree.flatten(tree)
    level: list[Any] = [structure]
    depth = 0
    # A tree is no deeper than it has containers.
    while level := [s for s in level if depth + s.num_nodes - s.num_leaves > MOST_DEPTH]:
        if depth == MOST_DEPTH:
            raise ValueError(f"`{name}` is nested more than {MOST_DEPTH} deep. Flatten it.")
        level, depth = [child for s in level for child in s.children()], depth + 1
    return leaves, structure


def entries(name: str, tree: Tree, wanted: str, holds: Callable[[np.ndarray], Any]) -> Tree:
    """A tree of real numbers or arrays, each concrete entry of which meets a condition."""

    def check(leaf: Any) -> Any:
        if traced(leaf):
            return leaf
        values = np.asarray(leaf)
        if values.dtype.kind not in "biufV":
            raise TypeError(f"`{name}` must hold real numbers, not {leaf!r}.")
        if not np.all(holds(values)):
            raise ValueError(f"`{name}` must be {wanted}, not {leaf}.")
        return float(values) if values.ndim == 0 else values.astype(float)

    if tree is None:
        raise TypeError(f"`{name}` must hold real numbers, not None.")
    return jax.tree.map(check, as_array(tree, name))


def interval(lower: Tree, upper: Tree) -> tuple[Tree, Tree]:
    """Lower and upper limits, by entry, that leave room. None stands for no limit."""

    def limit(name: str, given: Tree, none: float) -> Tree:
        if isinstance(given, list):
            given = [none if item is None else item for item in given]
        given = jax.tree.map(lambda a: none if a is None else a, given, is_leaf=lambda a: a is None)
        return entries(name, given, f"a number or {none}", lambda a: (a == a) & (a != -none))

    lower, upper = limit("lower", lower, -math.inf), limit("upper", upper, math.inf)
    lows, highs = (dict(jax.tree.leaves_with_path(side)) for side in (lower, upper))

    def covering(limits: dict[Any, Any], path: Any) -> Any:
        """The limit of the other side for a leaf: its own, or one number for its whole branch."""
        above = (limits.get(path[:depth]) for depth in range(len(path)))
        return limits.get(path, next((a for a in above if a is not None and np.ndim(a) == 0), None))

    pairs = {path: (low, covering(highs, path)) for path, low in lows.items()}
    pairs |= {path: (covering(lows, path), high) for path, high in highs.items()}
    for path, (low, high) in pairs.items():
        comparable = low is not None and high is not None and not traced((low, high))
        if comparable and np.any(low > high):
            where = jax.tree_util.keystr(path)
            raise ValueError(f"`lower{where}` exceeds `upper{where}`: {low} against {high}.")
    return lower, upper


def parameters(name: str, tree: Tree) -> Tree:
    """A tree of floating-point arrays. A tree of nothing but integers is converted."""
    leaves = jax.tree.leaves_with_path(tree)
    if not leaves:
        raise ValueError(f"`{name}` holds no arrays.")

    def holds(leaf: Any, kind: Any) -> bool:
        numeric = isinstance(leaf, (numbers.Number, np.ndarray, np.generic, jax.Array))
        return numeric and jnp.issubdtype(jnp.result_type(leaf), kind)

    if all(holds(leaf, jnp.integer) for _, leaf in leaves):
        return jax.tree.map(lambda leaf: _placed(leaf, jnp.result_type(float)), tree)
    for path, leaf in leaves:
        if not holds(leaf, jnp.inexact):
            kind = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` is of type {kind}, which has no gradient. "
                "Write it as a float (1.0 for 1), or put None there and pass it in `args`."
            )
    return jax.tree.map(lambda leaf: _placed(leaf, jnp.result_type(leaf)), tree)


def _placed(leaf: Any, dtype: np.dtype) -> jax.Array:
    """With a dtype, `jnp.asarray` would compile a conversion for each new shape from the host."""
    with np.errstate(over="ignore"):
        if isinstance(leaf, jax.Array) or is_tracing():
            return jnp.asarray(leaf, dtype)
        placed: jax.Array = jax.device_put(np.array(leaf, dtype))
    return placed


def start(name: str, tree: Tree) -> Tree:
    """The `parameters` of a driver, whose program grows with each leaf."""
    if (leaves := len(jax.tree.leaves(tree))) > MOST_LEAVES:
        raise ValueError(
            f"`{name}` has {leaves:,} leaves, and at most {MOST_LEAVES:,} can be compiled. Stack "
            "those of one shape into an array."
        )
    return parameters(name, tree)


def numbers_of(model: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """A tree with None for each leaf that is no number, and the map that puts those back."""
    structure: Any
    leaves, structure = jax.tree.flatten(model)
    numeric = [is_data(leaf) or isinstance(leaf, np.generic) for leaf in leaves]
    if all(numeric):
        return model, lambda x: x

    def whole(x: Tree) -> Tree:
        rest = iter(jax.tree.leaves(x))
        return structure.unflatten(
            [next(rest) if n else a for n, a in zip(numeric, leaves, strict=True)]
        )

    return structure.unflatten(
        [a if n else None for n, a in zip(numeric, leaves, strict=True)]
    ), whole


def function(name: str, value: Any) -> None:
    """Something that can be called."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, not {type(value).__name__}.")


def objective(fun: Any, args: Any, is_traced: bool = True) -> None:
    """An objective and its further arguments."""
    function("fun", fun)
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple, not {type(args).__name__}. Write args=(data,) for one."
        )
    for leaf in _within_limits("args", args)[0] if is_traced else ():
        if _would_wrap(leaf):
            raise ValueError(
                "`args` holds integers beyond 32 bits, which JAX would wrap round. Make them "
                "floats with array.astype(float), or call "
                'jax.config.update("jax_enable_x64", True).'
            )
        container = hasattr(leaf, "__array__") or not hasattr(leaf, "__dict__")
        if container and not (is_data(leaf) or callable(leaf) or isinstance(leaf, Hashable)):
            raise TypeError(
                f"An argument holds a {type(leaf).__name__}, which JAX cannot trace. "
                "Pass arrays (numpy.asarray converts most things), or pytrees of them."
            )

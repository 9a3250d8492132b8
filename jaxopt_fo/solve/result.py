"""What the drivers return."""

import dataclasses
import enum
import math
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.store import own_transfers
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import MaybeNone, Numbers, Tree
from jaxopt_fo.solve.diagnosis import Diagnosis


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` holds these as integers, and compares equal to them."""

    CONVERGED = 0
    MAX_STEPS = 1
    NONFINITE = 2
    STALLED = 3
    INFEASIBLE = 4
    STOPPED = 5


Index: TypeAlias = Numbers | slice | types.EllipsisType | None

RUNNING = -1  # the status of a solve that has not ended
UNCOUNTED = -1  # the evaluations of a method that does not tell them


def first_status(*cases: tuple[Any, Status]) -> jax.Array:
    """The status of the first condition that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, int(outcome), status)
    return status


_MESSAGES = {
    Status.CONVERGED: "The tolerance or the target was met.",
    Status.MAX_STEPS: "The step limit was reached.",
    Status.NONFINITE: "The value or the gradient became NaN or infinite.",
    Status.STALLED: "No step makes progress, and the point could not be shown to be a minimiser.",
    Status.INFEASIBLE: (
        "The constraints are violated and no nearby point violates them less. Check that they "
        "can all hold. If they are not convex, try another start."
    ),
    Status.STOPPED: "The callback stopped the solve. To go on, pass `state=result.state`.",
}
# What to try where the diagnosis has nothing more particular to say.
_REMEDIES = {
    Status.MAX_STEPS: "If progress is slow, centre and scale the data.",
    Status.NONFINITE: (
        "Check the data for NaN. Check the objective's domain, give bounds, or try another start; "
        "with a fixed step, use a smaller one or a larger L."
    ),
    Status.STALLED: (
        "Check the gradient against the objective. If they agree, try centring and scaling the "
        "data, or another start; or this is a saddle, or the problem is not smooth or not bounded "
        "here, or `tol` is below what rounding allows."
    ),
}
_AT_FLOOR = "The residual is at the floor that rounding sets, and no better point is near."
_TAKEN = "All the steps were taken. A run has no tolerance, and so gives no verdict."
_PRECISION = 'Try float64, with jax.config.update("jax_enable_x64", True).'
_GO_ON = "To go on, allow more steps or pass `state=result.state`."


class History(NamedTuple):
    """The record of a run: an entry for the start, and one for each recorded step.

    A field that was not recorded is None. In a batch, the axis of the entries follows the lanes.

    Attributes:
        value: The objective at the solution, the penalty of a prox included.
        residual: The norm of its gradient, or of the gradient mapping.
        x: The solution.
        params: The point at which the method takes its next gradient.
        aux: The objective's second output.
        evaluations: The calls of the objective so far.
        step_size: The α of the step that has led there. At the start it is NaN.
        monitor: What each function of `monitor` has returned, by its name.
        step: The number of steps taken. It is −1 in the entries after the end of a solve.
    """

    value: jax.Array | MaybeNone = None
    residual: jax.Array | MaybeNone = None
    x: Tree = None
    params: Tree = None
    aux: Tree = None
    evaluations: jax.Array | MaybeNone = None
    step_size: jax.Array | MaybeNone = None
    monitor: dict[str, Tree] | MaybeNone = None
    step: jax.Array | MaybeNone = None

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each entry, ready for `pandas.DataFrame`.

        First come the indices of the lane, as in `Result.table`, and `step`. A monitor has a column
        of its name, and an array one for each of its entries, such as `x[0]`.

        >>> result = fo.run(jnp.square, 4.0, fo.gradient_descent(0.25), 3, record_every=2)
        >>> table = result.history.table()
        >>> table["step"].tolist(), table["value"].tolist()
        ([0, 2, 3], [16.0, 1.0, 0.25])
        """
        fields = jax.device_get(self)._asdict()
        step, monitors = fields.pop("step"), fields.pop("monitor") or {}
        if step is None:
            raise ValueError("This history has no steps to list. Run again, with `record`.")
        is_entry = step >= 0
        *lanes, _ = np.nonzero(is_entry)
        columns = dict(zip(_lane_axes(len(lanes)), lanes, strict=True)) | {"step": step[is_entry]}
        for name, field in (fields | monitors).items():
            for path, leaf in jax.tree.leaves_with_path(field):
                rows = leaf[is_entry]
                label = ".".join(
                    filter(None, [name, jax.tree_util.keystr(path, simple=True, separator=".")])
                )
                for index in np.ndindex(rows.shape[1:]):
                    columns[label + (str(list(index)) if index else "")] = rows[:, *index]
        return columns


def _lane_axes(count: int) -> list[str]:
    """The names of the columns that say which lane a row is of."""
    return {1: ["lane"], 2: ["case", "start"]}.get(count, [f"axis_{i}" for i in range(count)])


class SolverState(NamedTuple):
    """What a driver needs to go on where it stopped."""

    params: Tree
    carried: Tree  # the method's own state
    tolerance: Tree = None
    outer: Tree = None  # the multipliers and penalties of constraints, or the count of a noisy run


class _NamedStatus(np.ndarray):
    """One concrete status, which shows its name and is otherwise the array that it stands for."""

    source: Any = None

    @classmethod
    def of(cls, status: Any) -> Any:
        is_at_hand = isinstance(status, np.ndarray | np.generic) or (
            isinstance(status, jax.Array)
            and not checks.traced(status)
            and status.is_fully_addressable
        )
        if not (is_at_hand and status.shape == () and status.dtype == np.int32):
            return status
        named = np.asarray(jax.device_get(status)).view(cls)
        named.source = status
        return named

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.source, name)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return array.view(np.ndarray)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        names = {int(code): f"Status.{code.name}" for code in Status}
        is_one = self.shape == () and self.item() in names
        return names[self.item()] if is_one else repr(self.view(np.ndarray))


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a driver: a pytree, with leading axes under `vmap` and from `sweep`.

    Attributes:
        x: The solution. After a failed `minimize`, the best point seen.
        value: The objective at `x`, the penalty of a prox included.
        residual: The norm of the gradient at `x`; with a prox, of the gradient mapping; with
            constraints, of that of the Lagrangian.
        steps: The steps taken in this call.
        evaluations: The calls of the objective in this call, line searches included. It is −1 for
            a transformation of your own that calls `value_fn`, since nothing counts those calls.
        status: A `Status`, as an integer array. That of one solve shows its name.
        tol: The tolerance that `residual` was held to.
        aux: The objective's second output at `x`, with `has_aux=True`.
        state: What `state=` takes to go on from here.
        history: The `History`, where one was recorded.
        multipliers: The λ of f + λᵀc, in the structure of the constraints or of the penalties;
            with both, the pair of them.
        violation: The largest violation of a constraint at `x`.
        at_floor: Whether a success came at the floor that rounding sets to the residual, above
            the default tolerance.
        cases: From `sweep`, the scalar fields of each lane's case, by name.
        diagnosis: From `minimize` and `sweep`, which condition a failure has not met, and in which
            variable. `message` has it in words.
        alternative: Another method that could take this problem, for the `message` of a failure.
    """

    x: Tree
    value: jax.Array
    residual: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array
    tol: jax.Array | MaybeNone = None
    aux: Tree = None
    state: SolverState | MaybeNone = None
    history: History | MaybeNone = None
    multipliers: Tree = None
    violation: jax.Array | MaybeNone = None
    at_floor: jax.Array | MaybeNone = None
    cases: dict[str, np.ndarray] | MaybeNone = None
    diagnosis: Diagnosis | MaybeNone = None
    alternative: str | None = None

    __iter__ = None  # it is indexed by lane, and is no sequence

    @property
    @own_transfers
    def success(self) -> jax.Array:
        """Whether the status is `CONVERGED`."""
        success: jax.Array = vars(self)["status"] == int(Status.CONVERGED)
        return success

    @property
    def message(self) -> str:
        """The status in words, with what to do about it. For a batch, a line for each status."""
        if checks.traced(self.status):
            return "The status is not known while JAX is tracing."
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._words()
        lines = []
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            lane = tuple(np.argwhere(status == code)[0].tolist())
            words = self[lane]._words(f"In lane {list(lane)}: ")
            if code == Status.CONVERGED:
                floors = 0 if self.at_floor is None else int(np.sum(self.at_floor))
                words = _MESSAGES[Status.CONVERGED] + (
                    f" In {floors}: {_AT_FLOOR}" if floors else ""
                )
            lines.append(f"{count} of {status.size} {Status(code).name}: {words}")
        return "\n".join(lines)

    def _words(self, where: str = "") -> str:
        """The message of one solve. `where` introduces what only holds for this one."""
        status = Status(int(self.status))
        if status == Status.MAX_STEPS and self.tol is None:
            return _TAKEN
        is_at_floor = self.at_floor is not None and bool(self.at_floor)
        is_narrow = tree.eps(checks.numbers_of(self.x)[0]) > np.finfo(float).eps
        found = "" if self.diagnosis is None else self.diagnosis.words(self.x)
        sentences = [_AT_FLOOR if is_at_floor else _MESSAGES[status]]
        if status == Status.MAX_STEPS:  # a sweep keeps no state
            sentences.append("To go on, allow more steps." if self.state is None else _GO_ON)
        sentences.append(found and where + found)
        if not (found and self.diagnosis.has_remedy):
            sentences.append(_REMEDIES.get(status, ""))
            if is_narrow and status == Status.STALLED:
                sentences.append(_PRECISION)
        if self.alternative and status in (Status.MAX_STEPS, Status.STALLED):
            sentences.append(f"Or try {self.alternative}.")
        return " ".join(filter(None, sentences))

    @own_transfers
    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Result":
        """The result of some lanes, chosen as from an array in the shape of `status`."""
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("Only a batch of results can be indexed. For the solution, use `.x`.")
        numbers = np.arange(math.prod(shape)).reshape(shape)
        library = jnp if checks.traced(index) else np
        return self._lanes(library.asarray(numbers)[index])

    @own_transfers
    def best(self) -> "Result":
        """Along the last axis of a batch, the lane of least value. A success beats any failure.

        Of failures that violate their constraints, the least violation is the best. There is a
        warning where a feasible lane that has failed is clearly lower than the one chosen.
        """
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("Only a batch of results has a best one.")
        values, clear = (
            jnp.where(jnp.isnan(self.value), jnp.inf, self.value),
            tree.eps(self.value) ** 0.5,
        )
        excess = jnp.zeros_like(values) if self.violation is None else jnp.asarray(self.violation)
        excess = jnp.where(self.success | (excess <= clear), 0.0, excess)
        first = np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1])
        chosen = self._lanes(first + jnp.lexsort((values, excess, ~self.success))[..., 0])
        if not checks.traced(values):
            least = np.asarray(chosen.value, float)[..., None]
            lower = np.asarray(values, float) < least - clear * np.maximum(abs(least), 1)
            if len(lanes := np.argwhere(lower & (np.asarray(excess) == 0))):
                lane = tuple(min(lanes.tolist(), key=lambda lane: float(values[tuple(lane)])))
                warnings.warn(
                    f"Lane {list(lane)} has the value {float(values[lane]):.6g}, below that of the "
                    f"best success, but it ended {Status(int(self.status[lane])).name}.",
                    stacklevel=2,
                )
        return chosen

    def _lanes(self, flat: Any) -> "Result":
        arrays = jnp if checks.traced(flat) else np
        index = arrays.unravel_index(arrays.asarray(flat), np.shape(self.status))
        numbers, whole = checks.numbers_of(self)  # a model in x may hold functions
        lanes = jax.tree.map(jnp.asarray, numbers) if checks.traced(flat) else numbers
        chosen: Result = whole(jax.tree.map(lambda leaf: leaf[index], lanes))
        return chosen

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each lane, ready for `pandas.DataFrame`.

        The indices of a lane are `case` and `start` for two axes, and `lane` for one. The
        scalar fields of a sweep's cases come last; a case that is one number is `case_value`.
        """
        status = np.asarray(self.status)
        axes = _lane_axes(status.ndim)
        columns: dict[str, Any] = dict(zip(axes, np.indices(status.shape), strict=True))
        columns["status"] = np.array([code.name for code in Status])[status]
        for name in ("success", "steps", "evaluations", "value", "residual"):
            columns[name] = getattr(self, name)
        for name, field in (self.cases or {}).items():
            columns[f"case_{name}" if name in columns else name] = field
        return {name: np.ravel(np.asarray(column)) for name, column in columns.items()}

    def __repr__(self) -> str:
        concrete = isinstance(self.status, (jax.Array, np.ndarray, np.generic))
        if not concrete or checks.traced(self):
            return f"Result(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        shape = self.status.shape
        title = " x ".join(map(str, shape)) + " lanes" if shape else Status(int(self.status)).name
        rows = {
            name: _summary(getattr(self, name))
            for name in ("value", "residual", "violation", "steps", "evaluations")
            if getattr(self, name) is not None
        }
        if np.any(np.asarray(self.evaluations) == UNCOUNTED):
            rows["evaluations"] = "not counted"
        for name in ("x", "multipliers"):
            if getattr(self, name) is not None:
                rows[name] = _brief(getattr(self, name))
        if self.history is not None:
            fields = self.history._replace(step=None, monitor=None)._asdict()
            kept = [name for name, field in fields.items() if field is not None]
            kept += self.history.monitor or []
            rows["history"] = ", ".join(kept) or "nothing recorded"
        lines = [*self.message.splitlines(), *(f"{name:<12} {row}" for name, row in rows.items())]
        return "\n  ".join([f"Result: {title}", *lines])


def _keep_status(result: Result, status: Any) -> None:
    is_named = isinstance(status, _NamedStatus) and status.source is not None
    vars(result)["status"] = status.source if is_named else status


def _leaves(result: Result) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Tree]], str | None]:
    """As they are kept, so that nothing waits for a status. An old pickle may lack a field."""
    parts = [(jax.tree_util.GetAttrKey(name), vars(result).get(name)) for name in _TRACED]
    return parts, result.alternative


_TRACED = [field.name for field in dataclasses.fields(Result) if field.name != "alternative"]
Result.status = property(lambda self: _NamedStatus.of(vars(self)["status"]), _keep_status)  # type: ignore[assignment]
jax.tree_util.register_pytree_with_keys(
    Result,
    _leaves,
    lambda alternative, parts: Result(*parts, alternative=alternative),  # type: ignore[misc]
)


def require_counts(result: Result) -> None:
    """Raise unless its `evaluations` are known."""
    if np.any(np.asarray(result.evaluations) == UNCOUNTED):
        raise ValueError(
            "The evaluations of a transformation that calls `value_fn` itself are not counted. "
            'Use "steps".'
        )


def with_model(result: Result, whole: Callable[[Tree], Tree]) -> Result:
    """A result whose x has got back the leaves that are no numbers."""
    x = whole(result.x)
    return result if x is result.x else dataclasses.replace(result, x=x)


def _summary(numbers: Any) -> str:
    array = np.asarray(numbers).astype(float)
    if array.ndim == 0:
        return f"{array:.8g}"
    finite = array[np.isfinite(array)]
    if finite.size == 0:
        return "none finite"
    return f"median {np.median(finite):.6g}, from {finite.min():.6g} to {finite.max():.6g}"


def _brief(tree: Tree) -> str:
    """A tree on one line: small leaves in full, large ones by dtype and shape."""

    def show(leaf: Any) -> str:
        if leaf.size > 6 or leaf.ndim > 1:
            return f"{leaf.dtype}{list(leaf.shape)}"
        return np.array2string(np.asarray(leaf), precision=6, max_line_width=200)

    leaves = jax.tree.leaves_with_path(checks.numbers_of(tree)[0])
    parts = [f"{jax.tree_util.keystr(path)} {show(leaf)}".strip() for path, leaf in leaves[:4]]
    return ", ".join(parts + [f"and {len(leaves) - 4} more"] * (len(leaves) > 4))

"""The compiled programs, each kept under what it computes."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.changes import Changes
from jaxopt_fo.backend.closures import hoist
from jaxopt_fo.backend.memory import working_on
from jaxopt_fo.backend.platforms import compiling, rehearsal
from jaxopt_fo.backend.structure import flatten
from jaxopt_fo.backend.traces import Trace, join, read, reading, split
from jaxopt_fo.backend.versions import is_staging, is_tracing, present_mesh, present_settings
from jaxopt_fo.backend.xla import compiler_options

P = ParamSpec("P")
T = TypeVar("T")

CAPACITY = 256  # programs, of a few megabytes each

# In the order of their last use. A list is emptied when something that its key names is collected.
_programs: dict[Hashable, list[Any]] = {}
_lock = threading.RLock()


def _named(leaf: Any, on_death: Callable[[Any], None] | None = None) -> Any:
    """A static leaf for a key: by a weak reference, unless it is a word, a flag or the like."""
    return weakref.ref(leaf, on_death) if type(leaf).__weakrefoffset__ else leaf


def signature(tree: Any) -> tuple[Hashable, ...]:
    """The structure, shapes and dtypes of a tree of data. Each new one means new compiled code."""
    leaves, structure = flatten(tree)
    shapes = ((getattr(a, "shape", None), getattr(a, "dtype", type(a))) for a in leaves)
    return structure, *shapes


def _on_device(data: list[Any]) -> list[Any]:
    """NumPy's arrays, moved once. A call under `vmap` or `grad` cannot wait for them to be read."""
    if is_staging():
        return data
    # Two functions that close over one array each have a view of it.
    views = {
        id(a): (a.ctypes.data, a.shape, a.strides, a.dtype.name)
        for a in data
        if isinstance(a, np.ndarray)
    }
    arrays = {views[id(a)]: a for a in data if id(a) in views}
    if is_tracing():
        copies = [np.copy(a) for a in arrays.values()]
    else:
        copies = jax.device_put(list(arrays.values()))
    moved = dict(zip(arrays, copies, strict=True))
    return [moved[views[id(a)]] if id(a) in views else a for a in data]


def on_device(tree: T) -> T:
    """A tree that several `Arguments` are to share, with NumPy's arrays moved once."""
    data, *static = split(tree)
    moved: T = join(_on_device(data), *static)
    return moved


def own_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """Let a plain call move its numbers and counts, which the user cannot do in its place."""

    @functools.wraps(function)
    def allowed(*args: P.args, **keywords: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **keywords)

    return allowed


def _explicit_mesh(data: list[Any]) -> jax.sharding.Mesh | None:
    """The mesh that the types of the data name. Without it, JAX cannot compile a program that
    knows them only by their types, such as the start of a solve."""
    if is_tracing():
        return None
    if (present := present_mesh()) is not None:
        return present
    meshes = (getattr(getattr(a, "sharding", None), "mesh", None) for a in data)
    return next((mesh for mesh in meshes if mesh is not None and mesh.explicit_axes), None)


class Arguments:
    """The first arguments of some compiled calls. Functions among them must have been `read`."""

    def __init__(
        self,
        *args: Any,
        place: Callable[..., Any] = _on_device,
        about: Hashable = None,
        keeps_kernels: bool = False,
    ) -> None:
        """`about` may stand for the `signature` of the further arguments of each `launch`."""
        self._about, self._keeps_kernels = about, keeps_kernels
        data, self._rest, self._structure = split(args)
        self._key: tuple[Hashable, ...] = (
            self._structure,
            keeps_kernels,
            rehearsal(),
            *map(_named, self._rest),
        )
        self._key += signature(data)
        self._data = place(data)
        self._known: dict[Hashable, Any] = {}
        self.mesh = _explicit_mesh(self._data)

    def call(
        self, function: Callable[..., Any], *more: Any, spare: Any = None, **options: Any
    ) -> Any:
        """`function(*args, *more, **options)`, compiled. A plain call waits for the result.

        The options are static. `spare` is a last argument whose memory the result may take.
        """
        inputs = self._inputs(more, spare)
        program, _ = self._program(function, inputs, options)
        with self.settings():
            return program(*inputs) if is_tracing() else jax.block_until_ready(program(*inputs))

    def launch(self, function: Callable[..., Any], *more: Any) -> Any:
        """One of many short calls, whose caller has the `settings` and does the waiting.

        What the function only passes on of `more` stays the very same array.
        """
        inputs = self._inputs(more, None)
        program, _ = self._program(function, inputs, {}, passes_on=True)
        return program(*inputs).applied_to(jax.tree.leaves(more))

    def prepare_call(
        self, function: Any, *more: Any, threads: Executor, spare: Any = None, **options: Any
    ) -> None:
        """Let another core compile a `call` that is new. JAX keeps the code for that call."""
        inputs = self._inputs(more, spare)
        program, is_new = self._program(function, inputs, options)
        if is_new:
            self._prepared(threads, program, is_new, inputs)

    def prepare_launch(self, function: Any, *more: Any, threads: Executor) -> Any:
        """Let another core compile a `launch` that is new. Returns zeros like its result."""
        inputs = self._inputs(more, None)
        program, is_new = self._program(function, inputs, {}, passes_on=True)
        shapes = self._prepared(threads, program, is_new, inputs)
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        return zeros.applied_to(jax.tree.leaves(more))

    def _prepared(self, threads: Executor, program: Any, is_new: bool, inputs: Any) -> Any:
        with self.settings():
            traced = program.trace(*inputs)
            if is_new and not jax.config.jax_disable_jit:
                threads.submit(present_settings()()(traced.lower().compile))
        return traced.out_info

    def traced(self, function: Callable[..., Any], *more: Any) -> tuple[Any, Any]:
        """The jaxpr of a call, and the shapes and dtypes of its result. Nothing is compiled."""

        def program(data: list[Any], more: tuple[Any, ...]) -> Any:
            return function(*join(data, self._rest, self._structure), *more)

        with self.settings(), compiling(not is_tracing()):
            closed, shapes = jax.make_jaxpr(program, return_shape=True)(self._data, more)
        return closed.jaxpr, shapes

    def kept(self, name: Hashable, make: Callable[[], T]) -> T:
        """Something that holds for all arguments like these, and is kept as long as a program."""
        made: T = _recalled((name, self._key), lambda: self._entry(lambda names: make()))[0]
        return made

    def scratch_bytes(self, function: Any, *more: Any, spare: Any = None, **options: Any) -> int:
        """What a call needs on each device beside its arguments and results, by the compiler."""
        inputs = self._inputs(more, spare)
        program, _ = self._program(function, inputs, options)
        with self.settings():
            analysis = program.lower(*inputs).compile().memory_analysis()
        return 0 if analysis is None else int(analysis.temp_size_in_bytes)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The state of a loop holds NaN and infinity on purpose."""
        mesh = contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh)
        with jax.debug_nans(False), jax.debug_infs(False), mesh, working_on(self._data):
            yield

    def _inputs(self, more: tuple[Any, ...], spare: Any) -> tuple[Any, ...]:
        return self._data, more, () if spare is None else (spare,)

    def _program(
        self,
        function: Callable[..., Any],
        inputs: tuple[Any, ...],
        options: dict[str, Any],
        passes_on: bool = False,
    ) -> tuple[Any, bool]:
        """The program of a call, and whether it is new. The calls of one solve are all alike."""
        name = (function, passes_on, *options.values(), *map(type, inputs[1]))
        if name in self._known:
            return self._known[name], False
        further = self._about if passes_on and self._about else signature(inputs[1:])
        key = (function, passes_on, self._key, further, is_tracing(), *options.items())
        jitted = functools.partial(self._jitted, function, options, passes_on)
        self._known[name], is_new = _recalled(key, lambda: self._entry(jitted))
        return self._known[name], is_new

    def _entry(self, make: Callable[[list[Any]], Any]) -> list[Any]:
        """What is made from the names of the static leaves, for as long as all of those live."""
        entry: list[Any] = []
        entry.append(make(names := [_named(a, lambda _: entry.clear()) for a in self._rest]))
        entry.append(names)
        return entry

    def _jitted(
        self, function: Callable[..., Any], options: dict[str, Any], passes_on: bool, names: Any
    ) -> Any:
        structure, is_plain = self._structure, not is_tracing()

        def program(data: list[Any], more: Any, spare: Any) -> Any:
            rest = [name() if isinstance(name, weakref.ref) else name for name in names]
            with compiling(is_plain):
                result = function(*join(data, rest, structure), *more, *spare, **options)
            return Changes.between(jax.tree.leaves(more), result) if passes_on else result

        program.__name__ = function.__name__.strip("_")
        # Only an outer jit has any.
        hints = compiler_options(self._keeps_kernels) if is_plain else None
        if is_plain and (play := rehearsal()) and play.observer:
            return play.observer(jax.jit(program))
        return jax.jit(program, donate_argnames="spare", compiler_options=hints)


def _recalled(key: Hashable, make: Callable[[], list[Any]]) -> tuple[Any, bool]:
    """What the store has under a key, and whether that had to be made."""
    with _lock:
        known = _programs.pop(key, None)
        entry = _programs[key] = known or make()
        if not known:
            alive = [item for item in _programs.items() if item[1]][-CAPACITY:]
            _programs.clear()
            _programs.update(alive)
        return entry[0], not known


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def compiled(function: Callable[..., Any], *examples: Any, given: tuple[Any, ...] = ()) -> Any:
    """`function(*args, *given)` as it is now, compiled for arguments like the examples."""
    arguments = Arguments(read(function, *examples, given=given))
    return lambda *args: arguments.call(_apply, *args)


def with_stand_ins(test: Callable[..., jax.Array], *given: Any) -> bool:
    """`test(*given)` now, even under `jit`, with ones for all numbers that are being traced.

    Within `shard_map` nothing can run at once, and the answer is no.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return False
    with reading(True):
        function = read(test, given=given)
    if not isinstance(function, Trace):  # it holds Python code, which may close over tracers
        function = jax.tree_util.Partial(*hoist(function))
    data, *static = split(function)
    with jax.core.eval_context():
        known = [_one(a) if isinstance(a, jax.core.Tracer) else a for a in data]
        return bool(Arguments(join(known, *static)).call(_apply))


def _one(like: jax.Array) -> jax.Array:
    return jnp.full(like.shape, 1, like.dtype)

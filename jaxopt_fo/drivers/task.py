"""What is to be solved, and by which method: the arguments that the drivers share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax.tree_util import Partial

from jaxopt_fo.backend.traces import Trace, reading, split
from jaxopt_fo.constrained.choice import Chosen, is_a_choice
from jaxopt_fo.constrained.lagrangian import Lagrangian
from jaxopt_fo.constrained.primal_dual import PrimalDual
from jaxopt_fo.constrained.saddle import SaddleSolver
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.packing import Layout, packed_like
from jaxopt_fo.drivers.bounds import as_box
from jaxopt_fo.methods.lbfgs import default_memory, lbfgs
from jaxopt_fo.methods.levenberg_marquardt import levenberg_marquardt
from jaxopt_fo.methods.sampled import sampled
from jaxopt_fo.objective.batches import Batches, check_batch_size
from jaxopt_fo.objective.mean_loss import MeanLoss, require_independent_rows
from jaxopt_fo.objective.noise import (
    Noise,
    check_key,
    names_key,
    read_noise,
    require_keyword,
    with_key,
)
from jaxopt_fo.objective.opaque import Opaque
from jaxopt_fo.objective.oracle import (
    Evaluate,
    Objective,
    evaluator,
    for_numbers,
    read_objective,
    read_residuals,
)
from jaxopt_fo.objective.squares import FEW_COLUMNS, SumOfSquares, has_forward_mode
from jaxopt_fo.optax_bridge.foreign import Foreign, as_rule
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.box import Box
from jaxopt_fo.prox.within import within
from jaxopt_fo.rules.abilities import Linearising
from jaxopt_fo.rules.rule import prox_of, with_prox
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solve.result import Result, SolverState, Status
from jaxopt_fo.solvers.counted import Counted
from jaxopt_fo.solvers.minimiser import Minimiser

_ENTRIES = 2**24  # of a Jacobian that is small beside any memory


def default_method(x: Tree, prox: Prox | None = None) -> Method:
    return lbfgs(memory=default_memory(x, prox), prox=prox, scaling="diagonal")


def _is_box_or_none(prox: Any) -> bool:
    return prox is None or isinstance(prox, Box)


def _pays(residuals: Any, x: Tree) -> bool:
    """Whether there are residuals, whose Jacobian is small and to be had in forward mode."""
    if residuals is None:
        return False
    # A program that has been read to the end holds no rule that could refuse.
    if isinstance(residuals, Trace) and not any(split(residuals)[1]):
        return residuals.size * tree.size(x) <= _ENTRIES
    rows = jax.eval_shape(lambda x: residuals(x), x).size
    return rows * tree.size(x) <= _ENTRIES and has_forward_mode(lambda x: residuals(x), x)


def one_prox(bounds: Any, prox: Any, x: Tree) -> Prox | None:
    """The arguments `bounds` and `prox` as one."""
    if bounds is None:
        return check_prox(prox)
    box = as_box(bounds, x)
    return box if check_prox(prox) is None else within(box, prox, x)


@node
class RunOptions:
    """What only a fixed number of steps can have."""

    key: Any = None
    batch_size: int | None = static(default=None)
    passes_key: bool = static(default=False)  # to the objective, or to the loss of a batch

    @classmethod
    def checked(cls, fun: Any, key: Any, batch_size: Any) -> Self:
        if batch_size is not None:
            batch_size = check_batch_size(fun, batch_size)
        elif key is not None:
            require_keyword(fun)
        passes_key = key is not None and (batch_size is None or names_key(fun.loss))
        return cls(check_key(key), batch_size, passes_key)

    @property
    def objectives_key(self) -> Any:
        return self.key if self.passes_key else None


class Task(NamedTuple):
    fun: Callable[..., Any]
    method: Any  # None for the default
    args: tuple[Any, ...]
    goal: Goal
    prox: Any = None  # a `Prox` or None. In the job of a sweep, it may be a function of the case
    terms: Tree = None  # as `check_terms` gives them
    has_aux: bool = False
    fixed: RunOptions | None = None
    recorder: Recorder = Recorder()

    def method_for(self, x: Tree) -> Any:
        """The method, with the prox in it."""
        if self.method is None:
            return default_method(x, self.prox)
        if self.prox is None:
            return self.method
        if not isinstance(self.method, Method):
            raise ValueError(
                "`bounds` or `prox` cannot go into an optax `method`, since a prox must know the "
                "step. In the place of Adam, use fo.proximal_adam(step); in that of sgd, "
                "fo.heavy_ball(step, momentum); or leave `method` out."
            )
        return Method(with_prox(self.method.rule, self.prox))

    def iteration(self, x0: Tree, name: str = "x0") -> tuple[Iteration, Objective, Tree]:
        """The method and the objective as they are now, and the numbers of the start."""
        (fun, x), args, method = for_numbers(self.fun, x0, name), self.args, self.method
        if jax.sharding.get_abstract_mesh().manual_axes:
            x = flow.varying(x, self._axes(fun, x, checks.numbers_of(x0)[1]))
        objective = read_objective(fun, args, self.has_aux, x)
        if method is None and self.terms is None and isinstance(fun, MeanLoss):
            on_sample = sampled(fun, args, x, self.prox)
            if on_sample is not None:
                return Iteration(on_sample), objective, x
        elif method is None and self.terms is None and tree.size(x) <= FEW_COLUMNS:
            residuals = read_residuals(fun, args, x)
            boxed = _is_box_or_none(self.prox)
            method = levenberg_marquardt() if boxed and _pays(residuals, x) else None
        elif isinstance(method, Method) and isinstance(method.rule, Linearising):
            residuals = read_residuals(fun, args, x)
        for_chains = dataclasses.replace(objective, residuals=evaluator(fun, args).residuals)
        method = self._replace(method=method).method_for(x)
        if isinstance(getattr(method, "rule", None), PrimalDual):
            method = Method(method.rule.for_terms(self.terms, args, x, checks.numbers_of(x0)[1]))
        rule = as_rule(method, for_chains, x)
        if isinstance(rule, Linearising):
            # The weights of a robust loss would change within a difference.
            is_plain = isinstance(fun, SumOfSquares) and fun.loss == "linear"
            takes_differences = is_plain and (self.method is None or _pays(residuals, x))
            objective = dataclasses.replace(
                objective, residuals=residuals, takes_differences=takes_differences
            )
        is_fit = isinstance(fun, SumOfSquares) and _is_box_or_none(prox_of(rule))
        return Iteration(rule), dataclasses.replace(objective, is_fit=is_fit), x

    def check_rows(self, x0: Tree) -> None:
        """Raise if the objective is a `mean_loss` that its chunks would change."""
        if isinstance(self.fun, MeanLoss):
            fun, x = for_numbers(self.fun, x0, "x0")
            require_independent_rows(fun, x, self.args, self.fixed and self.fixed.objectives_key)

    def _axes(self, fun: Any, x: Tree, whole: Any) -> frozenset[Any]:
        """The axes of a `shard_map` over which the problem varies. If x did not vary with it, JAX
        would add up the gradients of all devices."""
        value = evaluator(fun, self.args, self.has_aux).outputs(x)[0]
        c = self.terms and Terms.of(self.terms, self.args, x, whole).c(x)
        if self.fixed is None and flow.axes_of(x) - flow.axes_of((value, c)):
            raise ValueError(
                "Inside shard_map each device needs all of `x0`, but this objective sums over its "
                "parts. Call minimize outside, on the sharded array."
            )
        return flow.axes_of((x, value, c, self.method, self.goal, self.prox, self.terms))

    def counted(self, x0: Tree, name: str = "x0") -> tuple[Counted, Objective, Tree]:
        """The solver of a fixed number of steps, the objective as it is now, and the start."""
        assert self.fixed is not None
        key, batch_size, passes_key = self.fixed.key, self.fixed.batch_size, self.fixed.passes_key
        task = self._replace(fun=Partial(self.fun, key=key)) if passes_key else self
        iteration, objective, x = task.iteration(x0, name)
        solver = Counted(iteration, self.goal, self.recorder.bound(x0, self.args))
        if key is None and batch_size is None:
            return solver, objective, x

        if iteration.rule.needs_exact_gradients:
            given = "key" if batch_size is None else "batch_size"
            raise ValueError(
                f"`method` needs exact gradients, so it cannot take `{given}`: it searches, "
                "restarts or learns curvature. Use fo.proximal_adam, an optax optimizer such as "
                "adam, or fo.heavy_ball, fo.nesterov or fo.gradient_descent with a given step."
            )
        fun = for_numbers(self.fun, x0, name)[0]

        def noise_of(noisy: Any) -> Noise:
            return read_noise(noisy, self.args, self.has_aux, x, key)

        whole = noise_of(Partial(with_key, fun)) if passes_key else None
        noise = whole if batch_size is None else noise_of(Batches(fun, batch_size, passes_key))
        solver = dataclasses.replace(
            solver, noise=noise, last_noise=whole, has_batches=batch_size is not None
        )
        return solver, objective, x

    def solver(self, x0: Tree, name: str = "x0") -> tuple[Solver, Objective, Tree]:
        """The solver for the goal and the terms, the objective as it is now, and the start."""
        if self.fixed is not None:
            return self.counted(x0, name)
        iteration, objective, x = self.iteration(x0, name)
        if isinstance(iteration.rule, PrimalDual):
            if self.goal.target is not None:
                raise ValueError("`target` cannot go with primal_dual, which needs a KKT point.")
            return SaddleSolver(iteration, self.goal), objective, x
        if self.terms is None:
            return Minimiser(iteration, self.goal, objective.is_fit), objective, x
        if isinstance(iteration.rule, Foreign) and iteration.rule.holds_objective:
            with reading(False):  # each round has another objective
                iteration, objective, x = self.iteration(x0, name)
        terms = Terms.of(self.terms, self.args, x, checks.numbers_of(x0)[1])
        if self.method is None and is_a_choice(iteration, terms, x):
            return Chosen.of(objective, iteration, self.goal, terms, x), objective, x
        return Lagrangian(iteration, self.goal, terms, objective.is_fit), objective, x

    def opaque(self, x0: Tree, jac: Any) -> tuple[Solver, Any, Tree]:
        """The solver, the objective and the start, where `fun` brings its own gradient."""
        if self.terms is not None:
            raise ValueError(
                "`jac` cannot go with `constraints` or `penalties`, whose judge is compiled with "
                "the objective. Write `fun` in jax.numpy and leave `jac` out, or use `bounds` or "
                "`prox`."
            )
        x = checks.start("x0", checks.numbers_of(x0)[0])
        rule = as_rule(self.method_for(x), evaluator(lambda x: tree.scalar(0, x), ()), x)
        calls_objective = isinstance(rule, Foreign) and rule.holds_objective
        if calls_objective or isinstance(rule, Linearising | PrimalDual):
            raise ValueError(
                "With `jac`, `method` gets only values and gradients, and this one must trace the "
                "objective, as optax's line searches and levenberg_marquardt do. Use fo.lbfgs, or "
                "leave `method` out."
            )
        # A search never fuses, and with the usual flag it has the usual programs.
        solver = Minimiser(Iteration(rule), self.goal, is_fit=False, may_fuse=rule.proposes_trials)
        return solver, Opaque.of(self.fun, jac, self.args, self.has_aux, x0), x

    def debug(self, result: Result) -> None:
        """If the user has asked JAX to, let it find the operation at which a solve broke down."""
        if jax.config.jax_debug_nans and result.status == Status.NONFINITE:
            x, whole = checks.numbers_of(result.x)
            fun = self.fun
            if self.fixed and self.fixed.passes_key:
                fun = Partial(fun, key=self.fixed.key)
            for point in (x, result.state.params):
                jax.grad(lambda x: fun(whole(x), *self.args), has_aux=self.has_aux)(point)


def origin(
    iteration: Iteration, x: Tree, state: SolverState | None, packs: bool = True
) -> SolverState:
    """The first state, with its small leaves end to end unless the method or its prox minds."""
    state = iteration.origin(x, state)
    layout = Layout.of(state.params)
    if not (packs and layout.gains) or iteration.rule.needs_leaves:
        return state
    x = layout.pack(state.params)
    carried = packed_like(state.carried, jax.eval_shape(iteration.rule.initial_state, x))
    return state._replace(params=x, carried=carried)


def begin(solver: Solver, objective: Evaluate, x: Tree, state: Any = None) -> Any:
    """A solve before its first evaluation."""
    first = origin(solver.iteration, x, state)
    return solver.begin(first, jax.eval_shape(lambda x: objective(x), first.params))

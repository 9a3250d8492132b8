"""For methods of your own, which then have all that ours have: see docs/extending.md."""

import dataclasses

import jax

from jaxopt_fo.backend.traces import is_data
from jaxopt_fo.core import tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import static
from jaxopt_fo.line_search.backtracking import proximal_step_rule
from jaxopt_fo.line_search.descent import Descent, Step
from jaxopt_fo.line_search.step import StepSize
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox

__all__ = ["Descent", "Step", "method", "static", "tree"]


@factory
def method(descent: Descent, step: StepSize | None = None, *, prox: Prox | None = None) -> Method:
    """A `Descent` with its step and its prox, as a method for any driver or training loop.

    Args:
        descent: An instance of your subclass.
        step: α, as a number, an optax schedule or a line search. By default `fo.backtracking()`.
        prox: A set or penalty from `fo.prox`. A driver's `bounds` or `prox` can take its place.

    >>> class SignDescent(fo.extend.Descent):
    ...     def direction(self, state, x, g):
    ...         return -jnp.sign(g), state
    >>> float(fo.run(lambda x: x**2, 3.0, fo.extend.method(SignDescent(), 0.5), 4).x)
    1.0
    """
    if not isinstance(descent, Descent):
        is_class = isinstance(descent, type) and issubclass(descent, Descent)
        hint = f" Make one, as in {descent.__name__}(...)." if is_class else ""
        raise TypeError(
            f"`descent` must be an instance of a fo.extend.Descent, not {descent}.{hint}"
        )
    _require_numbers(descent)
    stepper = proximal_step_rule(step, check_prox(prox))
    return Method(dataclasses.replace(descent, stepper=stepper, prox=prox))


def _require_numbers(descent: Descent) -> None:
    for path, leaf in jax.tree.leaves_with_path(descent):
        if not (is_data(leaf) or isinstance(leaf, bool)):
            raise TypeError(
                f"`{type(descent).__name__}{jax.tree_util.keystr(path)}` is {leaf!r}, which cannot "
                "be traced. Declare that field with `= fo.extend.static()`."
            )

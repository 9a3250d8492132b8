"""What to say when an argument goes by the name that it has in another library."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ELSEWHERE = {  # in optax, PyTorch, jaxopt, optimistix or SciPy
    "step": ("learning_rate", "lr", "stepsize", "linesearch"),
    "momentum": ("beta", "decay"),
    "memory": ("memory_size", "history_size", "history_length", "maxcor"),
    "max_steps": ("maxiter", "max_iter", "options"),
    "tol": ("gtol", "atol", "rtol"),
    "scale": ("f_scale",),
}
_REASONS = {
    "jac": "It traces the objective, and takes the gradient itself. Only a plain call of "
    "fo.minimize can run one that is not written in JAX: call that in a Python loop.",
}


def with_hints(function: Callable[P, T]) -> Callable[P, T]:
    """A function whose error for an unknown keyword names the one that was meant."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for word in keywords.keys() - names:
            meant = [name for name in names if word in _ELSEWHERE.get(name, ())]
            meant += difflib.get_close_matches(word, names, n=1)
            hint = f"Did you mean `{meant[0]}`?" if meant else f"It takes {', '.join(names)}."
            hint = _REASONS.get(word, hint)
            raise TypeError(f"{function.__name__} has no argument `{word}`. {hint}")
        return function(*args, **keywords)

    return checked

"""How a function was called: hints where a keyword is another library's, and the call as text."""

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


def factory(function: Callable[P, T]) -> Callable[P, T]:
    """A function `with_hints`, whose product remembers the call that has made it."""
    checked, folder = with_hints(function), function.__module__.split(".")[1]
    name = ".".join(["fo", *[folder] * (folder in ("prox", "extend")), function.__name__])

    @functools.wraps(function)
    def make(*args: P.args, **keywords: P.kwargs) -> T:
        product = checked(*args, **keywords)
        if not any(product is given for given in (*args, *keywords.values())):
            vars(product)["_call"] = name, args, keywords
        return product

    return make


def call_of(product: object) -> str | None:
    """The call of a `factory` that has made something. A copy that JAX has made has none."""
    if (call := getattr(product, "_call", None)) is None:
        return None
    name, args, keywords = call

    def shown(given: object) -> str:
        return call_of(given) or repr(given)

    parts = [*map(shown, args), *(f"{word}={shown(given)}" for word, given in keywords.items())]
    return f"{name}({', '.join(parts)})"

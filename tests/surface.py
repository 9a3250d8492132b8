"""The public names, and how each is called."""

import inspect

import jaxopt_fo as fo

MODULES = fo, fo.prox, fo.problems, fo.theory, fo.plot


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The parameters of each public method, and None for each other attribute."""
    fields = getattr(cls, "__dataclass_fields__", ())
    for name in sorted({*fields, *vars(cls)}):
        if not name.startswith("_") or name == "__call__":
            member = getattr(cls, name, None)
            yield name, parameters(member) if inspect.isfunction(member) else None


def surface():
    """A map from each dotted name to its parameters, or to None where it cannot be called."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            callable_ = inspect.isfunction(item) or (
                inspect.isclass(item) and item is not fo.Status
            )
            found[path] = parameters(item) if callable_ else None
            if inspect.isclass(item):
                found |= {f"{path}.{member}": call for member, call in members(item)}
    return found

"""Write the API reference from the docstrings, and draw the manual's figures."""

import inspect
import pathlib
import re

import jax
from matplotlib.figure import Figure

import jaxopt_fo as fo

DOCS = pathlib.Path(__file__).parent


def markdown(docstring):
    """Lists for the arguments and attributes, and code blocks for the examples."""
    blocks = []
    for block in docstring.split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif block.startswith(("Args:", "Attributes:")):
            block = re.sub(r"^    (\w+):", r"- `\1`:", block.partition("\n")[2], flags=re.M)
            block = re.sub(r"^ +", "  ", block, flags=re.M)
        blocks.append(block if block.startswith("`") else re.sub(r"(?<=[xfφ])\*", r"\\*", block))
    return "\n\n".join(blocks)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def members(cls):
    for name, member in vars(cls).items():
        is_documented = isinstance(member, property) or inspect.isfunction(member)
        if is_documented and member.__doc__ and not name.startswith("_"):
            call = "" if isinstance(member, property) else signature(member)
            yield f"- `.{name}{call}`: {member.__doc__.splitlines()[0]}"


def entry(prefix, item):
    name = f"{prefix}.{item.__name__}"
    parts = [f"### `{name}`"]
    if inspect.isfunction(item):
        parts.append(f"`{item.__name__}{signature(item)}`")
    parts.append(markdown(inspect.getdoc(item)))
    if inspect.isclass(item):
        return [*parts, *filter(None, ["\n".join(members(item))])]
    returned = item.__annotations__["return"]
    private = (
        not any(returned.__name__ in m.__all__ for m in (fo, fo.theory))
        if inspect.isclass(returned)
        else False
    )
    if private and returned.__module__.startswith("jaxopt_fo.theory"):
        parts += [f"Returns: {markdown(inspect.getdoc(returned))}", *members(returned)]
    return parts


def reference():
    parts = ["# API reference", "Written by `python docs/generate.py` from the docstrings."]
    for module in (fo, fo.prox, fo.problems, fo.theory, fo.plot, fo.extend):
        prefix = module.__name__.replace("jaxopt_fo", "fo")
        parts += [f"## `{prefix}`", markdown(inspect.getdoc(module))]
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                parts += entry(prefix, item)
    return "\n\n".join(parts) + "\n"


def bounds():
    problem = fo.problems.hard_strongly_convex(401, mu=0.005)
    methods = {
        "gradient descent": fo.gradient_descent(L=1, mu=problem.mu),
        "Nesterov": fo.nesterov(L=1, mu=problem.mu),
    }
    ax = fo.plot.convergence(
        {name: fo.run(problem, problem.x0, method, 200) for name, method in methods.items()},
        problem,
        bounds={name: fo.theory.bounds(method, problem, 200) for name, method in methods.items()},
        lower=fo.theory.lower_bounds(problem, 200),
    )
    ax.set(title="Two runs on a hard instance with κ = 200, between their bounds", ylim=(1e-14, 1))
    return ax.figure


def sweep():
    axes = Figure(figsize=(7, 4), layout="constrained").subplots()
    return fo.condition_sweep().plot(axes).figure


def rates():
    return fo.plot.rates("heavy_ball", L=25, mu=1, certified=True).figure


def photograph():
    """From the first example of constraints.md."""
    page, names = (DOCS / "constraints.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    pictures = {"noisy": names["noisy"], "denoised": names["denoised"].x}
    for ax, (title, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title)
        ax.set_axis_off()
    return figure


if __name__ == "__main__":
    (DOCS / "api.md").write_text(reference(), encoding="utf-8")
    photograph().savefig(DOCS / "images" / "photograph.jpg", dpi=100)
    jax.config.update("jax_enable_x64", True)
    for draw in (bounds, sweep, rates):
        draw().savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=100)

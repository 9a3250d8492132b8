"""The condition sweep from a shell: `python -m jaxopt_fo --help`."""

import argparse
import importlib.util
import inspect
import pathlib
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxopt_fo.core import checks
from jaxopt_fo.problems.conditioned import FAMILIES
from jaxopt_fo.problems.quadratics import SPECTRA
from jaxopt_fo.sweeps.condition import KAPPAS, METHODS, NAMED, condition_sweep, method_name
from jaxopt_fo.sweeps.family import problem_name


def _flag(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """Let argparse print a conversion's own message."""

    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return parse


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number such as 100, 0.5 or 1e4.") from None


def _whole(name: str, least: int) -> Callable[[str], int]:
    return _flag(lambda text: checks.count(name, _number(text), least))


def _items(text: str) -> list[str]:
    return re.findall(r"[^\s,;\[\]]+", text)


def _methods(words: list[str]) -> list[str]:
    """Names between commas or spaces, where a name may itself be typed as two words."""
    items = _items(" ".join(words).lower().replace("-", "_"))
    names: list[str] = []
    while items:
        length = 2 if "_".join(items[:2]) in NAMED else 1
        name, items = "_".join(items[:length]), items[length:]
        names += NAMED if name == "all" else [method_name(name)]
    return names


def _precision(text: str) -> str:
    word = text.strip().lower()
    word = {"single": "32", "double": "64"}.get(word, re.sub("^(float|fp|f)", "", word))
    return checks.choice(
        "precision", f"float{word}" if word.isdigit() else text, ("float32", "float64")
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxopt_fo",
        description="Count the steps that first-order methods need, by condition number, and "
        "fit the exponent of their growth.",
    )
    defaults = inspect.signature(condition_sweep).parameters

    def add(*flags: str, help: str, **options: Any) -> None:
        name = flags[0][2:].replace("-", "_")
        default = options.pop("default", defaults[name].default if name in defaults else None)
        shown = " ".join(default) if isinstance(default, list) else default
        parser.add_argument(*flags, default=default, help=f"{help} (default: {shown})", **options)

    add("--methods", nargs="+", default=list(METHODS), help=f"all, or any of {', '.join(NAMED)}")
    kappas = [f"{kappa:g}" for kappa in KAPPAS]
    add("--kappas", "--condition-numbers", nargs="+", default=kappas, help="condition numbers")
    add("--problem", type=_flag(problem_name), help=f"one of {', '.join(FAMILIES)}")
    add("--dimension", "-n", type=_whole("dimension", 2), help="number of variables")
    add("--starts", type=_whole("starts", 1), help="number of random starts")
    add("--tol", "--tolerance", type=_flag(_number), help="gradient norm to reach")
    add("--max-steps", "--max_steps", type=_whole("max-steps", 1), help="step limit of a lane")
    add("--spectrum", type=str.lower, choices=SPECTRA, help="how the eigenvalues are spaced")
    add("--rotate", action="store_true", help="turn the Hessians by a random rotation")
    add("--precision", type=_flag(_precision), default="float64", help="float32 or float64")
    add("--seed", type=_whole("seed", 0), help="seed of the starts")
    add("--bounds", action="store_true", default=False, help="draw the proved bounds too")
    add("--output", "-o", type=pathlib.Path, default="results", help="folder for CSV and figure")
    add("--checkpoint", type=pathlib.Path, help="folder to save finished work in and resume from")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the sweep that the flags describe, and return the exit status."""
    parser = _parser()
    options = vars(parser.parse_args(argv))
    output, bounds = options.pop("output").expanduser(), options.pop("bounds")
    jax.config.update("jax_enable_x64", options.pop("precision") == "float64")
    try:
        options["methods"] = _methods(options["methods"])
        options["kappas"] = [_number(item) for item in _items(" ".join(options["kappas"]))]
        output.mkdir(parents=True, exist_ok=True)
        grid = condition_sweep(**options, progress=sys.stderr.isatty())
        print(grid)
        grid.to_csv(output / "condition_sweep.csv")
        print(f"Wrote {output / 'condition_sweep.csv'}")
        if importlib.util.find_spec("matplotlib") is None:
            print("No figure: install matplotlib to get one.")
        else:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(7, 4.5), layout="constrained")
            grid.plot(figure.subplots(), bounds=bounds)
            figure.savefig(output / "condition_sweep.png", dpi=130)
            print(f"Wrote {output / 'condition_sweep.png'}")
    except (ValueError, OSError, MemoryError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    except KeyboardInterrupt:
        hint = " The same command resumes it." if options["checkpoint"] else ""
        parser.exit(130, f"Interrupted.{hint}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""NIST's certified nonlinear regressions, with all defaults.

Run `python -m benchmarks.nist FOLDER`, where the folder holds the .dat files of NIST's Statistical
Reference Datasets for nonlinear regression. Each of the 26 with one predictor is solved from both
official starts, and from three that are about 5 % off the second.

Right means four digits in every parameter. A success is false when a Gauss-Newton step from it,
in float64, removes a tenth of the value and more than rounding explains, in fact or by its own
linear model.
"""

import argparse
import collections
import functools
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import arctan, cos, exp, pi, sin

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64


def rational(top):
    return lambda b, x: jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def enso(b, x):
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


def peaks(b, x):
    bumps = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(bumps)


FAMILIES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Thurber": rational(4),
    "Kirby2": rational(3),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def read(path):
    """The two starts, the certified parameters and deviations, and the data x and y."""
    text = path.read_text(encoding="utf-8-sig")
    table = np.array([row.split()[:4] for row in re.findall(r"(?m)^\s*b\d+ *=(.*)", text)], float)
    y, x = np.array(text.rpartition("Data:")[2].split()[2:], float).reshape(-1, 2).T
    return table.T[:2], table[:, 2], table[:, 3], x, y


def is_false(model, b, x, y, eps):
    with enable_x64(True):
        b, residuals = np.asarray(b, float), lambda b: np.asarray(model(b, x)) - y
        r, J = residuals(b), np.asarray(jax.jacfwd(model)(b, x))
        if not np.all(np.isfinite(J)):
            return True
        units = np.maximum(np.linalg.norm(J, axis=0), 1e-300)
        step = np.linalg.lstsq(J / units, r, rcond=None)[0] / units
        after = min(
            r - J @ step, residuals(b - step), key=lambda r: np.nan_to_num(r @ r, nan=np.inf)
        )
    rounding = np.sum((4 * eps * (np.abs(y) + np.abs(J) @ np.abs(b))) ** 2)
    return bool(r @ r - after @ after > max(r @ r / 10, rounding))


def as_one(sets, dtype):
    """The residuals of several data sets, by their index. So all of a size compile only once."""
    rows = max(len(y) for _, (*_, y) in sets)

    def residuals(model, x, y, b):
        return jnp.pad(model(b, x.astype(dtype)) - y.astype(dtype), (0, rows - len(y)))

    branches = [functools.partial(residuals, model, *data[3:]) for model, data in sets]
    return jax.jit(lambda b, index: jax.lax.switch(index, branches, b))


def outcomes(model, numbers, residuals, jacobian, index, dtype):
    """For each start and solver: whether it is right, claims success, and falsely; its cost."""
    official, certified, _, x, y = numbers
    noise = np.random.default_rng(0).normal(size=(3, len(certified)))
    data, eps, squares = (index,), np.finfo(dtype).eps, lambda *a: jnp.sum(residuals(*a) ** 2)
    for start in np.vstack([official, official[1] * (1 + 0.05 * noise)]).astype(dtype):
        found = {
            "`sum_of_squares`": fo.minimize(fo.sum_of_squares(residuals), start, args=data),
            "a plain sum": fo.minimize(squares, start, args=data),
        }
        found = {name: (result, result.evaluations) for name, result in found.items()}
        for name, tol in (("SciPy `least_squares`", 1e-8), ("the same, tight", 1e-15)):
            with np.errstate(all="ignore"):
                peer = scipy.optimize.least_squares(
                    lambda b: np.asarray(residuals(b.astype(dtype), *data), float),
                    start.astype(float),
                    lambda b: np.asarray(jacobian(b.astype(dtype), *data), float),
                    **dict.fromkeys(("ftol", "xtol", "gtol"), tol),
                    max_nfev=None if tol == 1e-8 else 5000,
                )
            found[name] = peer, peer.nfev
        for name, (result, cost) in found.items():
            right = np.allclose(result.x, certified, rtol=1e-4, atol=0)
            false = bool(result.success) and not right and is_false(model, result.x, x, y, eps)
            yield name, (right, bool(result.success), false, int(cost))


def error_digits(model, numbers):
    """In how many digits the standard errors at the certified fit agree with the certified ones.

    Lanczos1 has none: its residuals are smaller than the rounding of its certified parameters.
    """
    _, certified, deviations, x, y = numbers
    with enable_x64(True):
        errors = fo.standard_errors(fo.sum_of_squares(lambda b: model(b, x) - y), certified)
    return -np.log10(np.max(abs(np.asarray(errors) / deviations - 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    options = parser.parse_args()
    table, groups = collections.defaultdict(list), collections.defaultdict(dict)
    for names, model in FAMILIES.items():
        for name in names.split():
            numbers = read(options.folder / f"{name}.dat")
            groups[len(numbers[1])][name] = model, numbers
    for dtype in options.dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        for group in groups.values():
            residuals = as_one(list(group.values()), dtype)
            jacobian = jax.jit(jax.jacfwd(residuals))
            for index, (name, problem) in enumerate(group.items()):
                rows = list(outcomes(*problem, residuals, jacobian, index, dtype))
                for solver, row in rows:
                    table[dtype, solver].append(row)
                marks = (f"{'wR'[r]}{'-+'[s]}{'FALSE' * f}{n}" for _, (r, s, f, n) in rows[::4])
                print(dtype, name, *marks, flush=True)
    print(
        "\n| Precision | Solver | Right | Successes | False | Right, called a failure "
        "| Median evaluations |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    for (dtype, solver), rows in table.items():
        right, claimed, false, costs = np.array(rows).T
        counts = f"{claimed.sum()} | {false.sum()} | {np.sum(right > claimed)}"
        print(f"| {dtype} | {solver} | {right.mean():.0%} | {counts} | {np.median(costs):.0f} |")
    digits = {name: error_digits(*g[name]) for g in groups.values() for name in g}
    least = sorted(digits, key=digits.get)[:3]
    print("\nFewest digits in a standard error:", *(f"{n} {digits[n]:.1f}" for n in least))


if __name__ == "__main__":
    main()

"""The condition experiment, from Python and from a shell."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxopt_fo as fo
from jaxopt_fo.__main__ import main
from jaxopt_fo.problems.conditioned import FAMILIES

pytestmark = pytest.mark.x64


@pytest.mark.slow
def test_the_command_line_takes_flags_as_people_type_them(tmp_path, capsys):
    flags = [
        "--methods",
        "Heavy_Ball, gradient-descent",
        "heavy",
        "ball",
        "--kappas",
        "1e2,",
        "300 1e3",
        "1e5",
    ]
    flags += ["--dimension", "1e1", "--starts", "3", "--max-steps", "2e4", "--precision", "64"]
    assert main([*flags, "--output", str(tmp_path / "new folder")]) == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert rows["gradient_descent"][-2] == ">20000*" and "limit," in rows["*"]
    assert float(rows["gradient_descent"][-1]) == pytest.approx(1, abs=0.1)
    assert float(rows["heavy_ball"][-1]) == pytest.approx(0.5, abs=0.1)
    frame = pd.read_csv(tmp_path / "new folder" / "condition_sweep.csv")
    assert len(frame) == 2 * 4 * 3 and (frame.status == "MAX_STEPS").sum() == 3
    assert (tmp_path / "new folder" / "condition_sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--methods nestrov", "Did you mean 'nesterov'"),
        ("--kappas ten", "'ten' is not a number"),
        ("--kappas 0.5", "at least 1"),
        ("--precision half", "float32, float64"),
        ("--starts 2.5", "whole number"),
        ("--tol -1", "`tol`"),
    ],
)
def test_a_wrong_flag_gets_the_choices(flags, words, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*flags.split(), "--output", str(tmp_path)])
    assert stop.value.code == 2 and words in capsys.readouterr().err


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "-x", "1e5", "March 3", 'β, "tuned"']
    method = fo.gradient_descent(0.1)
    grid = fo.condition_sweep(dict.fromkeys(names, method), [2], dimension=2, starts=1, tol=1e-3)
    grid.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        read = [row["method"] for row in csv.DictReader(file)]
    assert read == ["'=1+1", "'-x", "'1e5", "'March 3", 'β, "tuned"']
    assert pd.DataFrame(grid.table()).method.tolist() == names
    assert np.isnan(grid.exponents["-x"])


@pytest.mark.slow
def test_a_rotation_matters_only_to_a_method_that_scales_each_variable():
    methods = {"nesterov": lambda p: fo.nesterov(L=p.L, mu=p.mu), "s": fo.lbfgs(scaling="diagonal")}
    options = {"dimension": 40, "starts": 3, "tol": 1e-2}
    diagonal, rotated = (
        fo.condition_sweep(methods, [3000], rotate=rotate, **options).results
        for rotate in (False, True)
    )
    ratio = lambda name: rotated[name].steps.mean() / diagonal[name].steps.mean()
    assert 0.8 < ratio("nesterov") < 1.25 and ratio("s") > 1.5


@pytest.mark.x64
@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("name", "rotate"), [("hard", False), ("logistic", True), ("log_sum_exp", True)]
)
def test_each_family_is_as_ill_conditioned_as_it_claims(name, rotate):
    problem = FAMILIES[name](1e4, 12, "log", rotate, 0)
    spectrum = jax.jit(lambda x: jnp.linalg.eigvalsh(jax.hessian(problem)(x)))
    at_zero = spectrum(jnp.zeros(12))
    assert problem(jnp.zeros(12)) == 0 and (problem.L, problem.mu) == (1e4, 1)
    assert at_zero[0] == pytest.approx(1) and at_zero[-1] >= 0.9e4
    for size in 0, 1e-3, 1e-2, 1, 100:
        found = spectrum(size * np.random.default_rng(0).normal(size=12))
        assert found[0] >= 1 - 1e-8 and found[-1] <= 1e4 + 1e-8


@pytest.mark.slow
def test_beyond_quadratics_the_heavy_ball_has_no_bound_and_the_others_keep_theirs():
    mine = lambda p: optax.sgd(1 / p.L)
    methods = {"theirs": "Nesterov", "mine": mine, "ball": "heavy_ball"}
    grid = fo.condition_sweep(methods, [30, 300], problem="logistic", dimension=5, tol=1e-4)
    assert list(grid.bounds) == ["theirs"]
    assert np.all(grid.steps["theirs"] <= grid.bounds["theirs"][:, None])
    assert grid.exponents["mine"] > 0.9 and grid.exponents["theirs"] < 0.7
    dashed = [line for line in grid.plot(bounds=True).lines if line.get_linestyle() == "--"]
    assert dashed[0].get_ydata().tolist() == grid.bounds["theirs"].tolist()


@pytest.mark.slow
def test_a_problem_of_ones_own_may_close_over_its_condition_number():
    def own(kappa):
        return fo.problems.Problem(
            lambda x: (x[0] ** 2 + kappa * x[1] ** 2) / 2, np.ones(2), kappa, 1.0, kind="convex"
        )

    grids = [
        fo.condition_sweep(["nesterov"], [10, 100], problem=problem, dimension=2, tol=1e-4)
        for problem in (own, "quadratic")
    ]
    assert grids[0].steps["nesterov"].tolist() == grids[1].steps["nesterov"].tolist()
    assert np.all(grids[0].steps["nesterov"] <= grids[0].bounds["nesterov"][:, None])

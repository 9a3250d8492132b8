"""Objectives with known constants. Each is a `Problem`, and `stack` makes them cases of a sweep."""

from jaxopt_fo.problems.classics import heavy_ball_cycle, huber, log_sum_exp, rosenbrock
from jaxopt_fo.problems.problem import Problem, stack
from jaxopt_fo.problems.quadratics import hard_convex, hard_strongly_convex, quadratic
from jaxopt_fo.problems.regression import least_squares, logistic_regression

__all__ = [
    "Problem",
    "hard_convex",
    "hard_strongly_convex",
    "heavy_ball_cycle",
    "huber",
    "least_squares",
    "log_sum_exp",
    "logistic_regression",
    "quadratic",
    "rosenbrock",
    "stack",
]

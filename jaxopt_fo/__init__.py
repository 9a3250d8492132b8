"""First-order optimizers, compiled with JAX."""

from jaxopt_fo import extend, plot, problems, prox, theory
from jaxopt_fo.constrained.primal_dual import primal_dual
from jaxopt_fo.constrained.terms import Constraint, Penalty
from jaxopt_fo.core import migrations as _migrations
from jaxopt_fo.drivers.covariance import covariance, standard_errors
from jaxopt_fo.drivers.linear_cg import linear_cg
from jaxopt_fo.drivers.minimize import minimize
from jaxopt_fo.drivers.run import run
from jaxopt_fo.line_search.backtracking import backtracking
from jaxopt_fo.line_search.silver import silver_schedule
from jaxopt_fo.line_search.wolfe import exact_line_search, wolfe
from jaxopt_fo.methods.adaptive_gradient import adaptive_gradient
from jaxopt_fo.methods.bfgs import bfgs
from jaxopt_fo.methods.chebyshev import chebyshev
from jaxopt_fo.methods.conjugate_gradient import conjugate_gradient
from jaxopt_fo.methods.gradient_descent import gradient_descent
from jaxopt_fo.methods.heavy_ball import heavy_ball
from jaxopt_fo.methods.lbfgs import lbfgs
from jaxopt_fo.methods.levenberg_marquardt import levenberg_marquardt
from jaxopt_fo.methods.nesterov import nesterov
from jaxopt_fo.methods.optimized_gradient import optimized_gradient, triple_momentum
from jaxopt_fo.methods.proximal_adam import proximal_adam
from jaxopt_fo.objective.mean_loss import mean_loss
from jaxopt_fo.objective.squares import sum_of_squares
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.optax_bridge.states import solution
from jaxopt_fo.solve.diagnosis import Cause
from jaxopt_fo.solve.result import History, Result, Status
from jaxopt_fo.sweeps.condition import ConditionSweep, condition_sweep
from jaxopt_fo.sweeps.sweep import sweep

_migrations.register_moved_modules()

__version__ = "0.2.0"

__all__ = [
    "Cause",
    "ConditionSweep",
    "Constraint",
    "History",
    "Method",
    "Penalty",
    "Result",
    "Status",
    "adaptive_gradient",
    "backtracking",
    "bfgs",
    "chebyshev",
    "condition_sweep",
    "conjugate_gradient",
    "covariance",
    "exact_line_search",
    "extend",
    "gradient_descent",
    "heavy_ball",
    "lbfgs",
    "levenberg_marquardt",
    "linear_cg",
    "mean_loss",
    "minimize",
    "nesterov",
    "optimized_gradient",
    "plot",
    "primal_dual",
    "problems",
    "prox",
    "proximal_adam",
    "run",
    "silver_schedule",
    "solution",
    "standard_errors",
    "sum_of_squares",
    "sweep",
    "theory",
    "triple_momentum",
    "wolfe",
]

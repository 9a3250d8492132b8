"""Theorems that you can evaluate, and hold against a run. docs/theory.md states them."""

from jaxopt_fo.theory.comparison import check
from jaxopt_fo.theory.constants import Constants
from jaxopt_fo.theory.estimation import worst_case
from jaxopt_fo.theory.guarantees import Bound, bounds, lower_bounds, steps_needed
from jaxopt_fo.theory.local import check_class, classify, curvature
from jaxopt_fo.theory.ode import discretize, trajectory
from jaxopt_fo.theory.potentials import estimate_sequence, lyapunov_function
from jaxopt_fo.theory.rates import rate
from jaxopt_fo.theory.spectra import iteration_matrix, lyapunov_matrix, spectral_radius

__all__ = [
    "Bound",
    "Constants",
    "bounds",
    "check",
    "check_class",
    "classify",
    "curvature",
    "discretize",
    "estimate_sequence",
    "iteration_matrix",
    "lower_bounds",
    "lyapunov_function",
    "lyapunov_matrix",
    "rate",
    "spectral_radius",
    "steps_needed",
    "trajectory",
    "worst_case",
]

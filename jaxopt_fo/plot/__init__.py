"""Figures, with matplotlib. Each function takes `ax=` and returns the axes.

A label that names a method gets that method's colour in every figure.
"""

from jaxopt_fo.plot.curves import convergence, scaling
from jaxopt_fo.plot.grids import heatmap
from jaxopt_fo.plot.landscapes import armijo, paths
from jaxopt_fo.plot.profiles import profile
from jaxopt_fo.plot.tunings import rates

__all__ = ["armijo", "convergence", "heatmap", "paths", "profile", "rates", "scaling"]

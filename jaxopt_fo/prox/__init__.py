"""Sets and penalties, for the argument `prox=` of a method.

Each is called as `prox(x, step=1.0)` on any pytree, keeps its dtypes, takes traced numbers and has
finite derivatives.
"""

from jaxopt_fo.prox.balls import l1_ball, l2_ball, linf_ball, second_order_cone, simplex
from jaxopt_fo.prox.base import Prox, penalty, per_leaf, projection
from jaxopt_fo.prox.box import box, non_negative
from jaxopt_fo.prox.linear import affine, halfspace, hyperplane, subspace
from jaxopt_fo.prox.manifolds import sphere, stiefel
from jaxopt_fo.prox.penalties import elastic_net, group_lasso, l1, non_negative_l1, squared_l2
from jaxopt_fo.prox.spectral import nuclear_norm, psd_cone

__all__ = [
    "Prox",
    "affine",
    "box",
    "elastic_net",
    "group_lasso",
    "halfspace",
    "hyperplane",
    "l1",
    "l1_ball",
    "l2_ball",
    "linf_ball",
    "non_negative",
    "non_negative_l1",
    "nuclear_norm",
    "penalty",
    "per_leaf",
    "projection",
    "psd_cone",
    "second_order_cone",
    "simplex",
    "sphere",
    "squared_l2",
    "stiefel",
    "subspace",
]

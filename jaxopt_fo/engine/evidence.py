"""A success that a method's own model makes evident, so that no probe is needed."""

import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.result import Status
from jaxopt_fo.core.rule import Newton
from jaxopt_fo.engine.probes import Prober
from jaxopt_fo.engine.solve import ENDED, START, Report, Solve
from jaxopt_fo.engine.stopping import accuracy

_FRESH = 0.1  # the share of a variable's way since its model, which is no leap onto a plateau


def settled(solve: Solve, prober: Prober, newton: Newton, report: Report) -> Solve:
    """The solve, ended if its success is evident. Any doubt is left to the probes."""
    probes, small = prober.begin(True, 0, False), report.residual <= solve.tolerance.tol
    own, plain, diagonal, since, grad = (
        tree.real_form(v)[0]
        for v in (newton.step, newton.plain, newton.diagonal, newton.since, prober.base.grad)
    )
    floor = tree.norm(jnp.where(probes.slope != 0, diagonal * probes.grain, 0.0), prober.norm)
    stationary = small | probes._replace(floor=floor).at_floor(report.residual)
    x_converged = prober.is_within(probes, jnp.maximum(abs(own), abs(plain)), accuracy(report.x))
    gain = -jnp.minimum(tree.dot(own, grad), tree.dot(plain, grad)) / 2
    f_converged = gain <= prober.allowance(probes, rounding=False)

    fresh = (solve.phase != START) & (solve.steps > 0) & prober.is_within(probes, since, _FRESH)
    doubt = newton.singular | jnp.any(probes.symmetric) | (solve.restarts.attempts > 0)
    evident = stationary & (x_converged | f_converged) & fresh & ~doubt & jnp.isfinite(report.value)
    ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, floor))
    tolerance = solve.tolerance._replace(ceiling=ceiling)
    phase, status = jnp.int32(ENDED), jnp.int32(Status.CONVERGED)
    ended = solve._replace(phase=phase, status=status, best=report, tolerance=tolerance)
    return tree.where(evident, ended, solve)

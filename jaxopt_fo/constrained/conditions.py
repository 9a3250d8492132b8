"""The conditions of Karush, Kuhn and Tucker, from which a solution has its derivatives."""

import jax

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.iteration import Iteration


def kkt_conditions(objective: Evaluate, iteration: Iteration, terms: Terms) -> Conditions:
    shrink = iteration.prox or (lambda x, step: x)

    def field(z: Tree) -> Tree:
        c, pull = terms.linearise(z[0])
        slope = tree.add(objective.gradient(z[0]), pull(tree.ravel(z[1])[0]))
        return iteration.tangent(z[0], slope), terms.unravel(-c)

    def prox(z: Tree, step: jax.Array) -> Tree:
        v = step * tree.ravel(z[1])[0]
        return shrink(z[0], step), terms.unravel((v - terms.prox(v, step)) / step)

    def outputs(z: Tree) -> tuple[jax.Array, Tree]:
        value, aux = iteration.outputs(objective, z[0])
        return value + terms.value(terms.c(z[0])).astype(value.dtype), aux

    def envelope(z: Tree, moved: Tree, step: jax.Array) -> jax.Array:
        x, s = shrink(moved[0], step), terms.prox(step * tree.ravel(moved[1])[0], step)
        value, priced = (
            iteration.outputs(objective, x)[0],
            tree.dot(tree.ravel(z[1])[0], terms.c(x) - s),
        )
        return value + (terms.value(s) + priced).astype(value.dtype)

    return Conditions(field, outputs, prox, envelope=envelope)

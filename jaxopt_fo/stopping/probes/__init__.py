"""Probes around a point. They need only values and gradients, and `sequence.py` has their order.

1. `zero` tries zero for the variables that have nearly vanished: a minimum there has no scale.
2. `rounding` measures the noise of the gradient and of the value.
3. `diagonal` estimates the diagonal of the Hessian.
4. `directions` estimates the Newton step: by 3 directions after an easy solve, and up to 20 after a
   hard one. Each grows until neither noise nor a kink can pass for its curvature (`length`). If
   that curvature then leaps, the move has been cut short by the side of a valley that turns.
5. Further directions seek a saddle, among the variables that `symmetry` names.
6. `survey` looks far away, where nothing nearby can tell.

Their vectors are real, as `tree.real` makes them.
"""

"""Probes around a point. They need only values and gradients; docs/stopping.md has their stages.

Their vectors are real, as `tree.real` makes them.
"""

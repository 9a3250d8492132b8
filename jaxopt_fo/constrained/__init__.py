"""Constraints and penalties on a function of x, by the Lagrangian method."""

"""The solvers with no general constraints: to a tolerance, and for a count of steps."""

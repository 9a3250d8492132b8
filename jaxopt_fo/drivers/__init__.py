"""Loops that run any method, and the derivatives of their results."""

"""Grids of solves: scheduling, devices, checkpoints and the condition experiment."""

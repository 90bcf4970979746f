"""Optimal control on grids. Nothing in this layer knows about fish."""

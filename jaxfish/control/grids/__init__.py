"""Grids over the state space, and functions on them."""

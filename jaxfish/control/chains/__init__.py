"""Markov chains on a grid, and their linear equations."""

"""Optimal paths with a free stopping time."""

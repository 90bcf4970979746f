"""Compiled programs, and the plain Python and NumPy that run between them."""

"""Laplace's method for a series of latent states. It knows no fish."""

"""The Boettiger lab's three-species fishery in NumPy, scored as they scored it."""

import numpy as np

YEARS, THRESHOLD = 200, 0.05


def grown(x, y, z, noise):
    x_next = x + x * (1 - x) - 0.3 * z * x**2 / (0.09 + x**2) - 0.1 * x * y
    y_next = y + y * (1 - y) - 0.33 * z * y**2 / (0.09 + y**2) - 0.1 * x * y
    z_next = z + z * (0.1 * (x + 1.1 * y) - 0.1)
    return np.stack([x_next, y_next, z_next], axis=1) + 0.1 * np.stack([x, y, z], axis=1) * noise


def scores(shares_caught, runs=4000, seed=0):
    """Each run's published score, and its whole return with the last step and the penalty."""
    random = np.random.default_rng(seed)
    stocks = [0.5, 0.5, 0.7] + 0.02 * random.normal(size=(runs, 3))
    is_running, score, whole = np.ones(runs, bool), np.zeros(runs), np.zeros(runs)
    for year in range(YEARS):
        catch = stocks[:, :2] * np.clip(shares_caught(stocks, year), 0, 1)
        left = stocks[:, :2] - catch
        later = grown(*left.T, stocks[:, 2], random.normal(size=(runs, 3)))
        collapses = (later <= THRESHOLD).any(axis=1)
        whole += is_running * (catch.sum(axis=1) - collapses * 100 / (year + 1))
        is_running &= ~collapses & (year < YEARS - 1)
        score += is_running * catch.sum(axis=1)
        stocks = np.where(is_running[:, None], later, stocks)
    return score, whole

"""The Barents Sea problems at their default parameters, with formulas for the best catches.

Stocks and catches are in thousand tonnes. Capelin is stock 0, and cod is stock 1.
"""

import numpy as np

MAX_CATCH, DISCOUNT = 3000.0, 0.05
COD_COST = 5848.1 * 0.5**1.1  # of a unit catch from a unit stock, at Norway's half share


def two_species_growth(x, y):
    return (
        x * ((1.8e-4 - 1.19e-8 * x) * x - 2.1e-4 * y),
        y * ((2.96e-4 - 3.49e-11 * y * y) * y + 1.82e-5 * x),
    )


def three_species_growth(x, y, z):
    return (
        x * (1.851524 - 0.000233 * x - 0.000211 * (y + z)),
        y * (0.548985 - 0.000172 * y + 1.26e-6 * (1 + x) * np.sqrt(z)),
        z * (1380.662 / (100 + x + y) - 0.000131 * z + 0.002591 * x / (1 + z)) + 50,
    )


def profit(stock, catch, cod):
    if stock == 0:
        return 0.6 * catch - 0.07 * 0.6**1.4 * catch**1.4
    return (6.325 - 0.004195 * catch) * catch - COD_COST / np.maximum(cod, 1e-9) * catch**1.1


def upwind_choice(i, axes, stocks, growth, most=MAX_CATCH):
    """A function from a value to stock i's best profit and drift, with the slope taken upwind."""
    most = np.where(stocks[i] > 0, most, 0)
    still = np.clip(growth, 0, most)
    profit_still, profit_most = (profit(i, catch, stocks[1]) for catch in (still, most))

    def choose(value):
        slope = np.diff(value, axis=i) / axes[i][1]
        ahead, behind = (np.insert(slope, end, 0, axis=i) for end in (slope.shape[i], 0))
        low, up = best_catch(i, ahead, stocks[1])
        up = np.where(low < still, up, profit_still)
        high, down = best_catch(i, behind, stocks[1])
        down = np.where(high <= still, profit_still, np.where(high < most, down, profit_most))
        rising, falling = growth - np.minimum(low, still), growth - np.clip(high, still, most)
        rises = (growth > 0) & (up + rising * ahead >= down + falling * behind)
        return np.where(rises, up, down), np.where(rises, rising, falling)

    return choose


def best_catch(stock, price, cod):
    """The catch whose marginal profit is the shadow `price`, and its profit, without `pow`."""
    if stock == 0:
        root = np.maximum(0.6 - price, 0) / (0.6 * 0.098)
        share = root * root * np.sqrt(root)
        return share / 0.6, share * (1 - 0.07 * root)
    margin, cost = np.maximum(6.325 - price, 0), COD_COST / np.maximum(cod, 1e-9)
    root = _tenth_root_of_catch(margin, 1.1 * cost)
    catch = _ninth_power(root) * root
    return catch, (6.325 - 0.004195 * catch - cost * root) * catch


def _tenth_root_of_catch(margin, cost):
    """Newton's method on 0.00839 w¹⁰ + cost w = margin, from above, where it is monotone."""
    # Either term alone bounds the root. An eighth root is three quick square roots, and bounds
    # the tenth root of a number above 1.
    root = np.minimum(margin / cost, np.sqrt(np.sqrt(np.sqrt(1 + margin / 0.00839))))
    while True:
        slope = 0.00839 * _ninth_power(root)
        step = ((slope + cost) * root - margin) / (10 * slope + cost)
        root -= step
        if step.max() < 1e-4:  # the next would be about its square
            return root


def _ninth_power(x):
    cube = x * x * x
    return cube * cube * cube

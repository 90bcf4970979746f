"""Sample paths of capelin and cod under a table of catches, with all replicates in one array."""

import numpy as np

from benchmarks.baselines import barents


def present_values(axes, catches, noise, start, replicates, years, step=0.02):
    """Euler-Maruyama. `catches` is nodes by nodes by stocks, and `noise` is stocks by shocks."""
    policy, random = _bilinear(axes, catches), np.random.Generator(np.random.SFC64(0))
    # Shocks that move the stocks alike need only one draw between them.
    directions, sizes, _ = np.linalg.svd(noise, full_matrices=False)
    loadings = (np.sqrt(step) * directions * sizes)[:, sizes > 1e-12 * sizes[0]]
    stocks, value = [np.full(replicates, float(x)) for x in start], np.zeros(replicates)
    for count in range(round(years / step)):
        draws = random.standard_normal((loadings.shape[1], replicates))
        growth, wanted, cod = barents.two_species_growth(*stocks), policy(*stocks), stocks[1]
        weight = step * np.exp(-barents.DISCOUNT * step * (count + 0.5))
        for i, stock in enumerate(stocks):
            unfished = stock + step * growth[i]
            catch = np.minimum(wanted[i], np.maximum(unfished, 0) / step)
            value += weight * barents.profit(i, catch, cod)
            unfished -= step * catch
            for loading, draw in zip(loadings[i], draws, strict=True):
                unfished += loading * draw * stock
            stocks[i] = np.maximum(unfished, 0, out=unfished)
    return value


def _bilinear(axes, table):
    """Each cell's polynomial is worked out once, so a look-up is a few gathers and products."""
    # A repeated last row and column give points on the upper edges a cell of their own.
    padded = np.pad(np.moveaxis(table, -1, 0), [(0, 0), (0, 1), (0, 1)], mode="edge")
    across = np.diff(padded, axis=1)
    terms = padded[:, :-1, :-1], across[..., :-1], np.diff(padded)[:, :-1], np.diff(across)
    polynomials = np.stack(terms, axis=1).reshape(len(padded), 4, -1)

    def at(x, y):
        x, y = (np.minimum(s, a[-1]) * (1 / a[1]) for s, a in zip((x, y), axes, strict=True))
        row, column = np.floor(x), np.floor(y)
        cell = (row * len(axes[1]) + column).astype(np.intp)
        x -= row
        y -= column
        gathered = ([term.take(cell, mode="clip") for term in own] for own in polynomials)
        return [a + b * x + (c + d * x) * y for a, b, c, d in gathered]

    return at

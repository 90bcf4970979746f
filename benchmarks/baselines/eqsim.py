"""EqSim's scan of F, with all Fs and many replicates at once.

Replicates are the last axis, and go in blocks that stay in the cache. Work is done in place, the
catch is found only in the years that are kept, and no fishing precedes spawning. It covers Ricker
and hockey-stick curves, with recruits of age 1 or more and no trigger.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

BLOCK = 250  # replicates; the fastest of those tried


def scan(stock, f, blim, f_noise, f_autocorrelation, draws, kept, threads=1):
    """The median catch and spawning biomass, and the risk, at each of `f`.

    `stock` holds NumPy arrays. Each of `draws` is years by replicates, and starts a year early.
    """
    fits, (for_recruits, for_error, biology, selection) = stock.recruitment, draws
    deviation = _ar1(for_recruits, fits.autocorrelation)
    recruits = fits.maximum * np.exp(fits.log_sd * np.clip(deviation, -3, 3))
    error = np.exp(f_noise / np.sqrt(1 - f_autocorrelation**2) * _ar1(for_error, f_autocorrelation))
    yearly = recruits[1:], error[1:], biology[1:], selection[1:]
    catch, spawners = np.empty((2, len(f), kept, recruits.shape[1]))
    is_ricker = fits._choice == fits._curves.index("ricker")

    def fill(block):
        own, ricker = [series[:, block] for series in yearly], is_ricker[block[0]]
        catch[..., block], spawners[..., block] = _run(
            stock, f, fits.bend[block], ricker, own, kept
        )

    # Blocks of one kind of curve need no choice between the two.
    kinds = [np.flatnonzero(is_ricker == kind) for kind in (False, True)]
    blocks = [block for own in kinds for block in np.array_split(own, -(-len(own) // BLOCK))]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, blocks))
    catch, spawners = catch.reshape(len(f), -1), spawners.reshape(len(f), -1)
    risk, middle = np.mean(spawners < blim, axis=1), catch.shape[1] // 2
    for samples in (catch, spawners):
        samples.partition(middle)
    return catch[:, middle], spawners[:, middle], risk


def _ar1(normals, correlation):
    series = normals.copy()
    for year in range(1, len(series)):
        series[year] = correlation * series[year - 1] + np.sqrt(1 - correlation**2) * normals[year]
    return series


def _run(stock, f, bend, ricker, yearly, kept):
    past, lag, shape = stock.past, stock.first_age, (len(stock.ages), len(f), len(bend))
    mature = stock.stock_weight * stock.maturity
    mature = (mature * np.exp(-stock.natural_mortality * stock.m_before_spawning)).T
    natural, weight, pattern = (
        stock.natural_mortality.T,
        stock.catch_weight.T,
        stock.fishery.selection.T,
    )
    survivors, numbers, fishing, total = np.empty((4, *shape))
    last_total = past.fishing_mortality[-1] + past.data.natural_mortality[-1]
    survivors[:] = (past.numbers[-1] * np.exp(-last_total))[:, None, None]
    spawners = [np.full(shape[1:], s) for s in np.asarray(past.spawning_biomass)[-lag:]]
    catches, years = [], len(yearly[0])
    for year, (recruits, error, biology, selection) in enumerate(zip(*yearly, strict=True)):
        relative = spawners[-lag] / bend
        share = relative * np.exp(1 - relative) if ricker else np.minimum(relative, 1)
        np.multiply(share, recruits, out=numbers[0])
        numbers[1:] = survivors[:-1]
        numbers[-1] += survivors[-1]
        spawners.append(np.einsum("afr,ar->fr", numbers, mature[:, biology]))
        np.multiply(-f[:, None], (pattern[:, selection] * error)[:, None], out=fishing)
        np.subtract(fishing, natural[:, None, biology], out=total)
        np.exp(total, out=survivors)
        survivors *= numbers
        if year >= years - kept:
            numbers -= survivors
            fishing /= total
            catches.append(np.einsum("afr,afr,ar->fr", numbers, fishing, weight[:, biology]))
    return np.stack(catches, axis=1), np.stack(spawners[-kept:], axis=1)

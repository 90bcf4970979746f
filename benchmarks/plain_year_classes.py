"""One tuned assessment and one fleet scenario in NumPy, vectorised over ages."""

import numpy as np


def mean_survival(z):
    return -np.expm1(-z) / z


def vpa(catch, m, terminal_f):
    f, numbers = np.empty_like(catch), np.empty_like(catch)
    f[-1], numbers[-1] = terminal_f, catch[-1] / (terminal_f * mean_survival(terminal_f + m))
    for year in range(len(catch) - 2, -1, -1):
        survivors = numbers[year + 1, 1:-1]
        per_survivor = catch[year, :-2] / survivors
        now = np.log1p(per_survivor * np.exp(-m / 2))
        for _ in range(3):
            z = now + m
            grown = np.expm1(z)
            now -= (now * grown / z - per_survivor) / ((m * grown / z + now * (grown + 1)) / z)
        end = now[-3:].mean()
        f[year, :-2], f[year, -2:] = now, end
        numbers[year, :-2] = survivors * np.exp(now + m)
        numbers[year, -2:] = catch[year, -2:] / (end * mean_survival(end + m))
    return numbers, f


def laurec_shepherd(catch, m, index, timing, tuned_ages=7, tol=1e-8):
    log_f, index = np.full(catch.shape[1], -1.0), index[..., :tuned_ages]
    start, end = timing.T[:, :, None, None]
    count = np.isfinite(index[:, :-1]).sum(axis=1)
    while True:
        numbers, f = vpa(catch, m, np.exp(log_f))
        z = f[:, :tuned_ages] + m
        log_q = (
            np.log(index / (numbers[:, :tuned_ages] * mean_survival((end - start) * z + 1e-300)))
            + start * z
        )
        weight = 1 / (np.nanvar(log_q[:, :-1], axis=1, ddof=1) * (1 + 1 / count) + 1e-6)
        residual = log_q[:, -1] - np.nanmean(log_q[:, :-1], axis=1)
        new = np.empty_like(log_f)
        new[:tuned_ages] = log_f[:tuned_ages] - (weight * residual).sum(axis=0) / weight.sum(axis=0)
        new[tuned_ages:] = np.log(np.exp(new[tuned_ages - 3 : tuned_ages]).mean())
        if abs(new - log_f).max() <= tol:
            return numbers
        log_f = new


def fleet_scenario(model, factor):
    """Each fleet's mean catch in years 70-84, with productivity times `factor` after year 50."""
    stocks, fleets, link = (
        [model.stocks[k] for k in ("cod", "capelin")],
        model.fleets.values(),
        model.predation,
    )
    names = "vessels", "catchability", "variable_cost", "effort", "first_age"
    vessels, q, cost, effort, first = (
        np.array([getattr(f, k) for f in fleets], float) for k in names
    )
    on = np.array([f.stock == "capelin" for f in fleets], int)
    capacity, price, belief = (
        np.array([getattr(s, k) for s in stocks], float)
        for k in ("capacity", "price", "productivity")
    )
    numbers, weights, catches = [s.numbers for s in stocks], [s.weight.copy() for s in stocks], []
    reach = [
        (on == i)[:, None] & (np.arange(1, len(n) + 1) >= first[:, None])
        for i, n in enumerate(numbers)
    ]
    for year in range(1, 101):
        biomass, catch = np.array([n @ w for n, w in zip(numbers, weights, strict=True)]), 0
        for i in (0, 1):
            f = reach[i] * (q * vessels * effort)[:, None]
            z = f.sum(axis=0) + 1e-300
            catch, numbers[i] = (
                catch + f @ (numbers[i] * weights[i] * mean_survival(z)),
                numbers[i] * np.exp(-z),
            )
        mass = [n * w for n, w in zip(numbers, weights, strict=True)]
        appetite = 1.5 * mass[1].sum() / (mass[1].sum() + 0.5 * link.standard_prey)
        numbers[1][1:] *= np.exp(-link.rate * appetite * mass[0].sum() / mass[1][1:].sum())
        for i, s in enumerate(stocks):
            spawners, left = 0.9 * s.maturity @ mass[i], numbers[i] * s.survival
            numbers[i] = np.append(
                (factor if year > 50 else 1) * s.recruit_rate * spawners / (1 + spawners / s.half),
                left[:-1],
            )
            numbers[i][-1] += left[-1] * s.plus_group
        weights[0][1:] = (weights[0] + stocks[0].weight_gain * (0.6 * appetite + 0.4))[:-1]
        change = (
            np.array([n @ w for n, w in zip(numbers, weights, strict=True)])
            - biomass
            + np.bincount(on, catch)
        )
        belief = (belief + change / (biomass * np.maximum(1 - biomass / capacity, 0.05))) / 2
        target = ((0.07 - belief * (1 - 2 * biomass / capacity)) * biomass)[on]
        target *= np.maximum((price * biomass)[on] * q / cost - 1, 0)
        effort = np.where(catch < target, np.minimum(1.1 * effort, 1), 0.9 * effort)
        catches.append(catch / 1e6)
    return np.mean(catches[69:84], axis=0)

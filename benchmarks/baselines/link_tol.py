"""Link and Tol's fleets on cod and capelin, for many scenarios at once.

Scenarios lie along the last axis. It has length 1 for as long as they are all alike, so the years
before a change are run once.
"""

import numpy as np

BATCH = 2500  # scenarios, so that a year's arrays stay in the cache


def mean_catches(model, factors, after, first_year, years=15):
    """Each fleet's mean catch in a period, with productivity times `factors` after year `after`."""
    batches = np.array_split(factors, -(-len(factors) // BATCH))
    means = [np.mean(_catches(model, b, after, first_year, years), axis=0) for b in batches]
    return np.concatenate(means, axis=-1).T / 1e6


def _catches(model, factors, after, first_year, years):
    stocks = {name: _Stock(model, name) for name in model.stocks}
    link, catches = model.predation, []
    predator, prey = stocks[link.predator], stocks[link.prey]
    for year in range(1, first_year + years):
        if year == after + 1:
            for stock in stocks.values():
                stock.branch(factors)
        for stock in stocks.values():
            stock.fish()
        food, edible = prey.mass.sum(axis=0), slice(link.first_age - 1, None)
        appetite = link.max_appetite * food / (food + (link.max_appetite - 1) * link.standard_prey)
        eaten = link.rate * appetite * predator.mass.sum(axis=0)
        prey.numbers[edible] *= np.exp(-eaten / (prey.mass[edible].sum(axis=0) + 1))
        predator.grow(1 - link.food_effect + link.food_effect * appetite)
        for stock in stocks.values():
            stock.age()
            stock.adjust_effort()
        if year >= first_year:
            catch = {k: c for s in stocks.values() for k, c in zip(s.names, s.catch, strict=True)}
            catches.append([catch[name] for name in model.fleets])
    return catches


class _Stock:
    """One stock by age, with the fleets that fish it."""

    def __init__(self, model, name):
        self.model, self.given = model, model.stocks[name]
        self.names = [key for key, fleet in model.fleets.items() if fleet.stock == name]
        fleets = [model.fleets[key] for key in self.names]
        self.first = [fleet.first_age - 1 for fleet in fleets]
        self.full_f = _column([fleet.catchability * fleet.vessels for fleet in fleets])
        self.revenue_over_cost = self.given.price * _column(
            [fleet.catchability / fleet.variable_cost for fleet in fleets]
        )
        self.effort = _column([fleet.effort for fleet in fleets])
        self.numbers, self.weight = _column(self.given.numbers), _column(self.given.weight)
        self.mass = self.numbers * self.weight
        self.biomass, self.belief, self.factor = self.mass.sum(axis=0), self.given.productivity, 1

    def branch(self, factors):
        self.factor = factors
        self.numbers, self.mass, self.effort = (
            np.repeat(a, len(factors), axis=1) for a in (self.numbers, self.mass, self.effort)
        )
        if self.given.weight_gain is not None:
            self.weight = np.repeat(self.weight, len(factors), axis=1)

    def fish(self):
        """F is the same from one fleet's first age to the next one's, and takes one `exp`."""
        f, starts = self.full_f * self.effort, sorted(set(self.first))
        self.catch = np.zeros_like(f)
        for start, end in zip(starts, [*starts[1:], None], strict=True):
            active = [i for i, first in enumerate(self.first) if first <= start]
            total = sum(f[i] for i in active)
            dying = -np.expm1(-total)
            per_f = self.mass[start:end].sum(axis=0) * dying / total
            for i in active:
                self.catch[i] += f[i] * per_f
            self.numbers[start:end] *= 1 - dying
            self.mass[start:end] *= 1 - dying

    def grow(self, food):
        self.weight[1:] = self.weight[:-1] + _column(self.given.weight_gain)[:-1] * food

    def age(self):
        given = self.given
        spawners = given.spawning_condition * np.dot(given.maturity, self.mass)
        older = np.empty_like(self.numbers)
        older[0] = self.factor * given.recruit_rate * spawners / (1 + spawners / given.half)
        np.multiply(self.numbers[:-1], given.survival, out=older[1:])
        if given.plus_group:
            older[-1] += given.survival * self.numbers[-1]
        self.numbers = older
        np.multiply(older, self.weight, out=self.mass)

    def adjust_effort(self):
        model, before, self.biomass = self.model, self.biomass, self.mass.sum(axis=0)
        fullness = before / self.given.capacity
        surplus = self.biomass - before + self.catch.sum(axis=0)
        seen = surplus / (before * np.maximum(1 - fullness, 0.05))
        self.belief = model.learning * seen + (1 - model.learning) * self.belief
        target = (model.discount - self.belief * (1 - 2 * fullness)) * before
        target = target * np.maximum(self.revenue_over_cost * before - 1, 0)
        self.effort = np.minimum(self.effort * (0.9 + 0.2 * (self.catch < target)), 1)


def _column(values):
    return np.array(values, float)[:, None]

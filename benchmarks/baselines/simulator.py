"""The year-class simulator for many replicates at once.

Numbers are by age, maturity, length and replicate. Whatever depends only on the month is worked
out beforehand. It covers what the Barents Sea uses: a constant climate, a functional response,
and fleets that select alike and neither overfish nor discard.
"""

import numpy as np
from scipy.special import expit, softmax

HOURS = 365.25 * 24 / 12  # in a month


def project(world, quotas, uniforms, normals):
    """By species: landings by replicate and year, and 1 January's numbers, by age as well.

    `world` holds NumPy arrays. `uniforms` and each species' `normals` are years by replicates.
    """
    years, replicates = uniforms.shape
    stocks = {name: Stock(species, replicates) for name, species in world.species.items()}
    predators = [_Predator(s, stocks, world.climate) for s in stocks.values() if s.given.diet]
    landings = {name: np.zeros((years, replicates)) for name in stocks}
    numbers = {name: [] for name in stocks}
    period = world.climate.extreme_period
    calm_years = np.full(replicates, period / 4)
    for year in range(years):
        extreme = (calm_years >= period / 2) & (uniforms[year] < 2 / period)
        calm_years = np.where(extreme, 0, calm_years + 1)
        for name, stock in stocks.items():
            numbers[name].append(stock.numbers.sum(axis=(1, 2)))
        for month in range(12):
            for stock in stocks.values():
                stock.count(month)
            for predator in predators:
                predator.feed()
            for name, stock in stocks.items():
                if month == stock.given.spawning.month - 1:
                    stock.spawn(stocks.get(stock.given.recruitment.rival))
                landings[name][year] += stock.die_and_grow(month, quotas[name])
                stock.turn_of_month(month, extreme, normals[name][year])
    return {name: (landings[name].T, np.transpose(numbers[name], (2, 0, 1))) for name in stocks}


class Stock:
    """One species. Tables by length are columns, which broadcast over the replicates."""

    def __init__(self, species, replicates):
        self.given, self.lengths = species, np.asarray(species.lengths)[:, None]
        lengths, growth, spawning = self.lengths, species.growth, species.spawning
        fishery, recruitment = species.fishery, species.recruitment
        mature = np.array([0.0, 1.0])[:, None, None]
        self.normal_weight = growth.weight_coefficient * lengths**growth.weight_exponent
        to_regain = (spawning.month - 1 - np.arange(12))[:, None, None, None] % 12 / 11
        self.weight = self.normal_weight * (1 - spawning.weight_loss * to_regain * mature)
        self.survive_spawning = 1 - spawning.mortality * mature
        juvenile = species.juvenile_mortality * expit(species.juvenile_length - lengths)
        self.survival = np.exp(-(species.natural_mortality + juvenile) / 12)
        self.in_area = expit(species.leaving_length - lengths)
        self.maturing = expit(4 * spawning.slope * (lengths - spawning.length))
        self.recruit_lengths = softmax(
            -0.5 * ((lengths - recruitment.length) / recruitment.length_sd) ** 2
        )
        start, width = np.ravel(fishery.min_length)[0], np.ravel(fishery.selection_range)[0]
        along = np.clip((lengths - start) / width, 0, 1)
        self.selection = along**2 * (3 - 2 * along) * np.maximum(mature, fishery.immature_selection)
        season = np.reshape(fishery.season, (-1, 12))
        self.share_of_quota = fishery.share @ (season / season.sum(axis=1, keepdims=True))
        size_effect = np.exp(growth.size_effect * lengths[:-1] / growth.max_length)
        self.monthly_rate = growth.rate * size_effect / 12
        self.room_in_groups = (growth.max_length - lengths[:-1]) / np.diff(lengths, axis=0)

        self.numbers = np.repeat(self._equilibrium(), replicates, axis=-1)
        self.fullness = 1.0
        spawners = (self.numbers[:, 1] * self.normal_weight).sum(axis=(0, 1))
        self.strengths = [spawners / (recruitment.half + spawners)] * (species.first_age + 1)

    def _equilibrium(self):
        """The numbers under constant recruits and F, with no predation."""
        given = self.given
        self.numbers = np.zeros((len(given.ages), 2, len(self.lengths), 1))
        survival = self.survival * np.exp(-given.initial_f * self.selection / 12)
        for _ in range(len(given.ages) + 5):
            for month in range(12):
                spawning = self.survive_spawning if month == given.spawning.month - 1 else 1
                self._advance(survival * spawning, month, given.initial_biomass, fullness=0.7)
                self._events(month, lambda: 1.0)
        return self.numbers * given.initial_biomass / (self.numbers * self.weight[0]).sum()

    def count(self, month):
        self.pooled = self.numbers.sum(axis=0)
        self.mass = self.pooled * self.weight[month]
        self.both_stages = self.mass[0] + self.mass[1]
        self.pressure = 0.0

    def spawn(self, rival):
        recruitment, spawners = self.given.recruitment, self.mass[1].sum(axis=0)
        strength = spawners / (recruitment.half + spawners)
        if rival is not None:
            present = rival.in_area[:, 0] @ rival.both_stages
            strength *= np.maximum(1 - recruitment.rival_effect * present, recruitment.least_share)
        self.strengths = [strength, *self.strengths[:-1]]

    def die_and_grow(self, month, quota):
        """Each cause takes its share of what the one before has left. Returns the landings."""
        left, landed = 0.5 + 0.5 * np.exp(-2 * self.pressure), 0.0
        if month == self.given.spawning.month - 1:
            left = left * self.survive_spawning
        if self.share_of_quota[month]:
            mass = (left * self.mass).reshape(-1, self.mass.shape[-1])
            effort = quota * self.share_of_quota[month] / (self.selection.ravel() @ mass + 1e-9)
            killed = np.minimum(effort * self.selection, self.given.fishery.most_in_month)
            landed = np.einsum("gr,gr->r", killed.reshape(mass.shape), mass)
            left = left * (1 - killed)
        self._advance(left * self.survival, month, self.both_stages.sum(axis=0), self.fullness)
        return landed

    def _advance(self, survival, month, biomass, fullness):
        growth = self.given.growth
        self.numbers *= survival
        if not growth.season[month]:
            return
        rate = self.monthly_rate
        if growth.density_effect:
            rate = rate * (1 + growth.density_effect * np.exp(-biomass / growth.density_scale))
        if growth.food_effect:
            fullness = fullness[:-1] if np.ndim(fullness) else fullness
            rate = rate * (1 - growth.food_effect * (1 - fullness))
        share = np.clip(self.room_in_groups * growth.season[month] * (1 - np.exp(-rate)), 0, 1)
        moving = self.numbers[:, :, :-1] * share
        self.numbers[:, :, :-1] -= moving
        self.numbers[:, :, 1:] += moving

    def turn_of_month(self, month, extreme, normal):
        def recruits():
            given, entering = self.given.recruitment, self.given.recruitment.month
            # The newest year class is last year's until the fish have spawned.
            lag = self.given.first_age - (entering <= self.given.spawning.month)
            maximum = np.where(extreme, given.extreme_maximum, given.maximum)
            variance = np.log1p((given.sd / maximum) ** 2)
            return maximum * self.strengths[lag] * np.exp(np.sqrt(variance) * normal - variance / 2)

        self._events(month, recruits)

    def _events(self, month, recruits):
        numbers, following = self.numbers, (month + 1) % 12 + 1
        if following == 1:
            numbers[-1] += numbers[-2]
            numbers[1:-1] = numbers[:-2]
            numbers[0] = 0
        if following == self.given.recruitment.month:
            numbers[0, 0] += recruits() * self.recruit_lengths
        if following == self.given.spawning.maturation_month:
            maturing = numbers[:, 0] * self.maturing
            numbers[:, 0] -= maturing
            numbers[:, 1] += maturing


class _Predator:
    """Finding food and eating it are each one matrix product for each prey."""

    def __init__(self, own, stocks, climate):
        self.own, self.stomach, self.links = own, own.given.diet.stomach, []
        for name, taste in own.given.diet.prey.items():
            prey = stocks[name]
            misfit = np.log(prey.lengths.T / (self.stomach.length_ratio * own.lengths))
            bell = np.exp(-0.5 * (misfit / self.stomach.length_spread) ** 2)
            suitability = taste.preference * bell * prey.in_area.T
            self.links.append((prey, suitability, suitability.T / taste.evacuation))
        # Hagen et al. (1995), Appendix A, in kg a month for a full stomach.
        hourly = np.log(2) * np.exp(0.13 * climate.mean) * (1000 * own.normal_weight) ** 0.74
        self.ration = HOURS * hourly * self.stomach.max_fill**0.48 * own.in_area / 1000

    def feed(self):
        own, food = self.own, self.stomach.other_food
        for prey, suitability, _ in self.links:
            food = food + suitability @ prey.both_stages
        own.fullness = food / (self.stomach.half + food)
        appetite = (own.pooled[0] + own.pooled[1]) * self.ration * own.fullness**0.48 / food
        for prey, _, exposure in self.links:
            prey.pressure = prey.pressure + exposure @ appetite

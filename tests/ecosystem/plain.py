"""One replicate of the year-class simulator in plain NumPy, written from the equations."""

import jax
import numpy as np

from jaxfish.core.jit.programs import program
from jaxfish.ecosystem.by_length.dynamics import random_draws
from jaxfish.ecosystem.by_length.equilibrium import initial_state
from jaxfish.ecosystem.projection import checked


def run(world, numbers, promise, quotas, uniforms, normals):
    """Yearly landings, and the last numbers. `numbers` and `promise` give the initial state."""
    world, numbers = jax.tree.map(np.asarray, (world, dict(numbers)))
    climate, everyone = world.climate, world.species
    by_year = {name: {-lag: float(promise[name][0]) for lag in range(1, 5)} for name in everyone}
    landings, calm = (
        {name: np.zeros(len(uniforms)) for name in everyone},
        climate.extreme_period / 4,
    )
    for year, uniform in enumerate(uniforms):
        extreme = calm >= climate.extreme_period / 2 and uniform < 2 / climate.extreme_period
        calm = 0 if extreme else calm + 1
        for month in range(1, 13):
            anomaly = climate.amplitude * np.sin(
                2 * np.pi * (year + (month - 1) / 12) / climate.period
            )
            weight = {name: weights(s, month) for name, s in everyone.items()}
            mass = {name: numbers[name].sum(axis=1) * weight[name] for name in everyone}
            local = {name: mass[name] * in_area(s) for name, s in everyone.items()}
            temperature = climate.mean + climate.season[month - 1] + anomaly
            fullness, pressure = feeding(everyone, numbers, local, temperature)
            for name, s in everyone.items():
                survival = 1 - 0.5 * (1 - np.exp(-2 * pressure[name] * in_area(s))) * np.ones(
                    (2, 1)
                )
                if month == s.spawning.month:
                    survival[1] *= 1 - s.spawning.mortality
                    rival = local[s.recruitment.rival].sum() if s.recruitment.rival else 0
                    by_year[name][year] = year_class(
                        s.recruitment, mass[name][1].sum(), anomaly, rival
                    )
                killed, landed = fishing(s, mass[name] * survival, quotas[name], month)
                landings[name][year] += landed
                juvenile = s.juvenile_mortality / (1 + np.exp(s.lengths - s.juvenile_length))
                survival *= (1 - killed) * np.exp(-(s.natural_mortality + juvenile) / 12)
                fish = numbers[name] * survival[:, None, :]
                grow(s, fish, month, mass[name].sum(), anomaly, fullness.get(name, 1))
                born = year + (month == 12) - s.first_age
                events(
                    s, fish, month % 12 + 1, by_year[name].get(born), extreme, normals[name][year]
                )
                numbers[name] = fish
    return landings, numbers


def weights(s, month):
    normal = s.growth.weight_coefficient * s.lengths**s.growth.weight_exponent
    months_since_spawning = (month - s.spawning.month - 1) % 12
    return np.array(
        [normal, normal * (1 - s.spawning.weight_loss * (1 - months_since_spawning / 11))]
    )


def in_area(s):
    return 1 / (1 + np.exp(s.lengths - s.leaving_length))


def feeding(everyone, numbers, local, temperature):
    fullness, pressure = {}, {name: np.zeros(len(s.lengths)) for name, s in everyone.items()}
    for name, s in everyone.items():
        if s.diet is None:
            continue
        model, suitability = s.diet.stomach, {}
        for prey, taste in s.diet.prey.items():
            misfit = np.log(everyone[prey].lengths / (model.length_ratio * s.lengths[:, None]))
            suitability[prey] = taste.preference * np.exp(
                -0.5 * (misfit / model.length_spread) ** 2
            )
        food = model.other_food + sum(suitability[p] @ local[p].sum(axis=0) for p in suitability)
        fullness[name] = food / (food + model.half)
        body = 1000 * s.growth.weight_coefficient * s.lengths**s.growth.weight_exponent
        stomach, predators = model.max_fill * fullness[name] * body, numbers[name].sum(axis=(0, 1))
        for prey, taste in s.diet.prey.items():
            hourly = np.log(2) * stomach * np.exp(0.13 * temperature) * body**0.26
            hourly /= taste.evacuation * stomach**0.52
            pressure[prey] += (predators * in_area(s) * hourly * 730.5 / 1000 / food) @ suitability[
                prey
            ]
    return fullness, pressure


def year_class(r, spawners, anomaly, rival):
    effects = max(1 + r.temperature_effect * anomaly, 0) * max(
        1 - r.rival_effect * rival, r.least_share
    )
    return spawners / (r.half + spawners) * effects


def fishing(s, mass, quota, month):
    f = s.fishery
    start, width, extra = (
        np.reshape(a, (-1, 1, 1)) for a in (f.min_length, f.selection_range, f.overfishing)
    )
    along = np.clip((s.lengths - start) / width, 0, 1)
    selection = (3 * along**2 - 2 * along**3) * np.array([[f.immature_selection], [1]])
    kept = np.clip((s.lengths - f.discard_length) / (s.lengths[1] - s.lengths[0]) + 0.5, 0, 1)
    season = f.season.reshape(-1, 12)
    allowed = quota * f.share * season[:, month - 1] / season.sum(axis=1)
    effort = allowed / ((selection * kept * mass).sum(axis=(1, 2)) + 1e-9)
    killed = np.minimum(
        ((1 + extra) * effort[:, None, None] * selection).sum(axis=0), f.most_in_month
    )
    return killed, (killed * kept * mass).sum()


def grow(s, fish, month, biomass, anomaly, fullness):
    g = s.growth
    rate = g.rate * (1 + g.density_effect * np.exp(-biomass / g.density_scale))
    rate = rate * (1 + g.temperature_effect * anomaly) * (1 - g.food_effect * (1 - fullness))
    rate = rate * np.exp(g.size_effect * s.lengths / g.max_length)
    gain = (g.max_length - s.lengths) * (1 - np.exp(-rate / 12)) * g.season[month - 1]
    moving = fish[..., :-1] * np.clip(gain[:-1] / np.diff(s.lengths), 0, 1)
    fish[..., :-1] -= moving
    fish[..., 1:] += moving


def events(s, fish, month, promise, extreme, normal):
    if month == 1:
        fish[:, -1] += fish[:, -2]
        fish[:, 1:-1], fish[:, 0] = fish[:, :-2].copy(), 0
    if month == (r := s.recruitment).month:
        maximum = r.extreme_maximum if extreme else r.maximum
        sd = np.sqrt(np.log(1 + (r.sd / maximum) ** 2))
        bell = np.exp(-0.5 * ((s.lengths - r.length) / r.length_sd) ** 2)
        fish[0, 0] += maximum * promise * np.exp(sd * normal - sd**2 / 2) * bell / bell.sum()
    if month == s.spawning.maturation_month:
        maturing = fish[0] / (1 + np.exp(4 * s.spawning.slope * (s.spawning.length - s.lengths)))
        fish[0] -= maturing
        fish[1] += maturing


@program
def _draws(world, key, years):
    return jax.vmap(lambda year: random_draws(world, jax.random.fold_in(key, year)))(years)


def same_start(world, key, years):
    """The library's initial state and random numbers, as `run` takes them."""
    state, _ = initial_state(checked(world))
    draws = _draws(world, key, np.arange(years))
    uniforms, normals = jax.tree.map(lambda a: np.asarray(a, float), draws)
    return {
        "numbers": {name: fish.numbers for name, fish in state.fish.items()},
        "promise": state.cohort_strength,
        "uniforms": uniforms,
        "normals": normals,
    }

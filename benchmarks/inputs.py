"""What both sides of a year-class benchmark are given: data, and random numbers."""

import zlib

import jax
import numpy as np

SURVEY_TIMING = np.array([[0.1, 0.2], [0.75, 0.75], [0.0, 1.0]])
NATURAL_MORTALITY = 0.2


def surveyed_stocks(cases, noise, years=30, ages=13):
    """True numbers, catches and three surveys with gaps, each with cases along the first axis."""
    random = np.random.default_rng(0)
    selection = np.minimum(np.arange(1, ages + 1) / 4, 1)
    f = 0.45 * random.lognormal(0, 0.25, (cases, years, 1)) * selection
    z, numbers = f + NATURAL_MORTALITY, np.empty_like(f)
    numbers[:, 0] = 1e3 * np.exp(-0.5 * np.arange(ages))
    numbers[:, :, 0] = random.lognormal(7, 0.6, (cases, years))
    for year in range(1, years):
        survivors = numbers[:, year - 1] * np.exp(-z[:, year - 1])
        numbers[:, year, 1:] = survivors[:, :-1]
        numbers[:, year, -1] += survivors[:, -1]

    def present(start, end):
        lost = (end - start) * z
        return numbers * np.exp(-start * z) * (-np.expm1(-lost) / lost if end > start else 1)

    index = np.stack([0.01 * present(*timing) for timing in SURVEY_TIMING], axis=1)
    index *= random.lognormal(0, noise, index.shape)
    index[..., 7:] = index[:, 0, :8] = index[:, 1, 20] = np.nan
    return numbers, numbers * f / z * -np.expm1(-z), index


def simulator_draws(species, keys, years):
    """The uniforms and normals that `ecosystem.project` draws, as years by replicates."""

    def draws(key, year):
        def keyed(purpose):
            number = zlib.crc32(purpose.encode()) >> 1
            return jax.random.fold_in(jax.random.fold_in(key, year), number)

        normals = {name: jax.random.normal(keyed(name), (), np.float32) for name in species}
        return jax.random.uniform(keyed("extreme year"), (), np.float32), normals

    for_all = jax.jit(jax.vmap(jax.vmap(draws, (0, None)), (None, 0)))
    return jax.tree.map(lambda a: np.asarray(a, float), for_all(keys, np.arange(years)))

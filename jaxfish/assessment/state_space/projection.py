"""A year's fishing from the last estimated state, with its uncertainty and the stock's noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxfish.assessment.baranov import aged, mortality_to_spawning, share_caught
from jaxfish.assessment.profile import AgeProfile
from jaxfish.assessment.state_space.density import YearClasses
from jaxfish.core.jit.programs import program
from jaxfish.core.laplace.estimate import Estimate


class LastState(NamedTuple):
    """On 1 January of the first year without a catch, `row` years after the first."""

    row: Int[Array, ""]
    mean: Float[Array, " state"]
    covariance: Float[Array, "state state"]
    process_covariance: Float[Array, "state state"]


class Projection(NamedTuple):
    """The year's catch, and the spawning biomass a year later."""

    catch: Float[Array, "... replicate"]
    spawning_biomass: Float[Array, "... replicate"]


@program
def last_state(found: Estimate, series: YearClasses, years: int) -> LastState:
    """Of a fit to the first `years` of the series."""
    was_fished = ~jnp.isnan(series.observed[years - 1, : len(series.f_of_age)]).all()
    row, f_root = years - 1 + was_fished, series.f_root(found.parameters)
    n_variance = jnp.diag(jnp.exp(2 * found.parameters[series.places.n_sd]))
    noise = block_diag(n_variance, f_root @ f_root.T)
    return LastState(row, found.januaries[row], found.state_covariance(row), noise)


@program
def projected(
    series: YearClasses,
    last: LastState,
    biology: AgeProfile,
    f: Array,
    normals: Float[Array | np.ndarray, "replicate 2 state"],
) -> Projection:
    """Each replicate keeps its own selection, scaled to the mean F `f`, in both years."""
    root = jnp.linalg.cholesky(last.covariance)
    n_sd = jnp.sqrt(series.split(jnp.diag(last.process_covariance))[0])
    natural = biology.natural_mortality

    def replicate(f: Array, normals: Array | np.ndarray) -> Projection:
        log_n, log_f = series.split(last.mean + root @ normals[0])
        numbers, selection = jnp.exp(log_n), series.f_of_age @ jnp.exp(log_f)
        fishing = f * selection / (series.mean_f_weights @ selection)
        later = aged(numbers * jnp.exp(-fishing - natural), numbers[0])
        later *= jnp.exp(n_sd * series.split(normals[1])[0])
        before = mortality_to_spawning(fishing, biology)
        return Projection(
            (numbers * share_caught(fishing, natural)) @ biology.catch_weight,
            (later * jnp.exp(-before)) @ (biology.stock_weight * biology.maturity),
        )

    found = jax.vmap(jax.vmap(replicate, (None, 0)), (0, None))(f.ravel(), normals)
    return jax.tree.map(lambda table: table.reshape(*f.shape, len(normals)), found)

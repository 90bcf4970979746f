"""First guesses of the stocks, their F and the catchabilities, from the data alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.calibration.state_space.dynamics import Dynamics
from jaxfish.core.jit.programs import brief_program
from jaxfish.core.jit.tracing import array_module

_STOCK_PER_CATCH = 4.0  # at first, the largest stock is this many times the largest catch
_LOG_LEVELS = np.log(10) * np.linspace(-6, 14, 201)  # among which a stock's mean is sought
_SWEEPS = 3  # through all the stocks, since each one's best level depends on the others'
_MOST_SHARE = 0.6  # of a stock that the first guess lets a year's catch take, in years


class Trends(NamedTuple):
    """Logarithms without gaps. Each stock's is the mean of its indices, about their own means."""

    stocks: Float[Array, "year stock"]
    catches: Float[Array, "year catch"]


def trends(catches: Array, indices: Array, measured: tuple[int, ...], stocks: int) -> Trends:
    xp, of_stock = array_module(indices), np.eye(stocks)[list(measured)]
    seen = ~xp.isnan(indices)
    centred = xp.where(seen, indices - mean_of_seen(indices)[None], 0)
    counts = seen @ of_stock
    means = xp.where(counts > 0, centred @ of_stock / xp.maximum(counts, 1), np.nan)
    return Trends(xp.nan_to_num(_without_gaps(means)), _without_gaps(catches))


def mean_of_seen(table: Array) -> Array:
    xp = array_module(table)
    return xp.nan_to_num(table).sum(axis=0) / xp.maximum((~xp.isnan(table)).sum(axis=0), 1)


def _without_gaps(table: Array) -> Array:
    """A gap takes the last value before it, or else the first of all."""
    xp = array_module(table)
    seen, rows = ~xp.isnan(table), np.arange(len(table))[:, None]
    source = xp.maximum.accumulate(xp.where(seen, rows, seen.argmax(axis=0)[None]), axis=0)
    return xp.take_along_axis(table, source, axis=0)


def levels_from_catches(dynamics: Dynamics, found: Trends) -> Float[Array, " stock"]:
    """Log mean stocks that could bear the catches. An unfished stock is like the fished ones."""
    xp, fishery = array_module(found), dynamics.fishery
    largest = fishery.by_stock(xp.exp(found.catches).max(axis=0))
    largest = xp.where(largest > 0, largest, largest.max())
    return xp.log(_STOCK_PER_CATCH * largest) - found.stocks.max(axis=0)


@brief_program
def levels_from_model(dynamics: Dynamics, found: Trends, levels: Array) -> Float[Array, " stock"]:
    """The log mean stocks at which the model best explains the trends, found stock by stock."""

    def misfit(levels: Array) -> Array:
        log_x = found.stocks + levels[None]
        rates = dynamics.rates(first_log_f(dynamics, log_x, found.catches))
        change = jax.vmap(dynamics.change)(log_x, rates)[0]
        caught = jnp.log(rates) + log_x[:, np.array(dynamics.fishery.caught_from)]
        gaps = jnp.append(jnp.diff(log_x, axis=0) - change[:-1], caught - found.catches)
        return jnp.nan_to_num(jnp.sum(gaps**2), nan=np.inf)

    def improved(turn: Array, levels: Array) -> Array:
        is_own = jnp.arange(len(levels)) == turn % len(levels)
        trials = jnp.where(is_own[None], _LOG_LEVELS[:, None], levels[None])
        return trials[jnp.argmin(jax.vmap(misfit)(trials))]

    return jax.lax.fori_loop(0, _SWEEPS * len(levels), improved, levels)


def first_log_f(dynamics: Dynamics, log_x: Array, catches: Array) -> Float[Array, "year catch"]:
    xp = array_module(log_x, catches)
    log_rates = catches - log_x[:, np.array(dynamics.fishery.caught_from)]
    if not dynamics.in_years:
        return log_rates
    return xp.log(-xp.log1p(-xp.minimum(xp.exp(log_rates), _MOST_SHARE)))


def first_states(by_year: Float[Array, "year state"], steps: int) -> Float[Array, " latent"]:
    """Straight lines from each 1 January to the next."""
    xp = array_module(by_year)
    change = xp.diff(by_year, axis=0, append=by_year[-1:])
    points = by_year[:, None] + (np.arange(steps) / steps)[None, :, None] * change[:, None]
    return xp.append(points, by_year[-1])

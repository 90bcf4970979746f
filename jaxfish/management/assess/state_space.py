"""The state-space assessment, fitted anew in each year of each replicate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.assessment.catch_at_age.backward import Cohorts
from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import Couplings, completed
from jaxfish.assessment.state_space.layout import layout_of
from jaxfish.assessment.state_space.starting import neutral_start, series_of
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.laplace.estimate import estimate
from jaxfish.core.model import Model
from jaxfish.core.ranges import TINY
from jaxfish.ecosystem.quantities import Numbers, quantity, setting
from jaxfish.management.assess.estimate import (
    Estimate,
    estimate_from,
    from_age,
    from_age_on,
    mean_over,
    survey_periods,
    survivors_and_usual_recruits,
)
from jaxfish.management.observe import Sample


class StateSpaceModel(Model):
    """SAM's model from `first_age`, with its default couplings, and every parameter estimated.

    A fit that does not converge leaves last year's estimate standing, with a mean F of NaN.
    """

    natural_mortality: Numbers = quantity(unit="1/year", low=TINY, high=5)
    first_age: int = setting()
    mean_f_ages: tuple[int, int] = setting()
    f_before_spawning: Numbers = quantity(high=1)
    m_before_spawning: Numbers = quantity(high=1)
    max_steps: int = setting(300, 1, 10_000)

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        if history.catch.dtype != np.float64:
            raise ValueError(
                "The state-space model cannot run in float32 in the closed loop. First call "
                'jax.config.update("jax_enable_x64", True), or pass --precision float64.'
            )
        data = self._data(history, ages)
        cohorts, converged = self._fitted(data)
        mean_f = mean_over(cohorts.fishing_mortality, data.ages, self.mean_f_ages)
        found = estimate_from(
            cohorts,
            survivors_and_usual_recruits(cohorts),
            mean_f,
            from_age(history, ages, self.first_age),
            self.first_age,
            (data.f_before_spawning[-1], data.m_before_spawning[-1]),
        )
        if previous is None:
            return found
        # In the first year there is nothing to fall back on but the unfinished fit.
        found = chosen(converged | (previous.biomass == 0), found, previous)
        return found._replace(mean_f=jnp.where(converged, mean_f[-1], jnp.nan))

    def _data(self, history: Sample, ages: range) -> StockData:
        history = from_age(history, ages, self.first_age)
        natural, f_before, m_before = (
            jnp.broadcast_to(from_age_on(given, ages, self.first_age), history.catch.shape)
            for given in (self.natural_mortality, self.f_before_spawning, self.m_before_spawning)
        )
        surveys = history.abundance.shape[1]
        return StockData(
            catch_numbers=history.catch,
            natural_mortality=natural,
            stock_weight=history.stock_weight,
            catch_weight=history.catch_weight,
            maturity=history.maturity,
            f_before_spawning=f_before,
            m_before_spawning=m_before,
            index=jnp.swapaxes(history.abundance, 0, 1),
            timing=survey_periods(history),
            years=range(len(history.catch)),
            ages=range(self.first_age, ages.stop),
            fleets=tuple(f"survey {number + 1}" for number in range(surveys)),
        )

    def _fitted(self, data: StockData) -> tuple[Cohorts, Array]:
        ages = len(data.ages)
        keys = np.minimum(np.arange(ages), ages - 2)  # the two oldest share
        catchability = {name: (i * ages + keys).tolist() for i, name in enumerate(data.fleets)}
        couplings = completed(Couplings(keys.tolist(), catchability=catchability), data)
        layout = layout_of(couplings, data)
        series = series_of(data, couplings, layout, self.mean_f_ages)
        found = estimate(series, neutral_start(without_gradient(series), layout, self.max_steps))
        log_n, log_f = series.split(found.januaries[:-1])
        f = jnp.exp(log_f) @ layout.f_of_age.T
        return Cohorts(jnp.exp(log_n), f, data.natural_mortality), found.converged

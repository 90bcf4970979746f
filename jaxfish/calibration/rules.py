"""Tune a harvest rule by gradient through the closed loop."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.calibration.descent import by_factors, descend_with_details, no_factors
from jaxfish.core.errors import ConvergenceError
from jaxfish.core.model import as_array, precision

if TYPE_CHECKING:
    from jaxfish.management import Scenario

_PENALTY = 30.0  # a biomass a tenth too low then costs as much as a quarter of the catch
_MARGIN = 0.02  # in log spawning biomass, since a penalty lets its limit be passed a little
_TRACE = 1e-9  # gives an extinct stock a logarithm


class TunedRule(NamedTuple):
    """The tuned scenario and `values` by path, with the mean catch and risk in the tuning."""

    scenario: "Scenario"
    values: dict[str, Array]
    mean_catch: Array
    risk: Array


def tune_rule(
    scenario: "Scenario",
    free: Sequence[str],
    *,
    species: str,
    limit: float,
    max_risk: float = 0.05,
    years: int = 50,
    replicates: int = 32,
    key: PRNGKeyArray,
    steps: int = 60,
    **options: Any,
) -> TunedRule:
    """Maximise a mean catch, with spawning biomass below `limit` in at most `max_risk` of years.

    The numbers at the paths in `free` move by factors. The risk is held through that quantile of
    the spawning biomass, which has a gradient. Check the result with another key.
    `options` go to `descend`.
    """
    from jaxfish.management import evaluate  # only here, so that a fit need not import the loop

    start = {path: as_array(scenario[path], precision()) for path in free}
    if not (limit > 0 and 0 < max_risk < 1):
        raise ValueError("limit must be positive, and max_risk between 0 and 1.")

    def loss(logs: dict[str, Array]) -> tuple[Array, tuple[Array, Array]]:
        candidate = scenario.changed(by_factors(start, logs))
        stock = evaluate(candidate, years=years, replicates=replicates, key=key)[species]
        low = jnp.quantile(stock.spawning_biomass, max_risk)
        shortfall = jnp.maximum(jnp.log(limit / (low + _TRACE)) + _MARGIN, 0)
        mean_catch, risk = stock.catch.mean(), jnp.mean(stock.spawning_biomass < limit)
        return _PENALTY * shortfall**2 - jnp.log(mean_catch), (mean_catch, risk)

    # The descent keeps the best rule's catch and risk, so the loop is compiled only once.
    descent, (mean_catch, risk) = descend_with_details(
        loss, no_factors(start), steps=steps, **options
    )
    if np.asarray(risk) > max_risk:
        raise ConvergenceError(
            f"The best rule found has a risk of {risk:.1%}: raise `steps` or `max_risk`, "
            "free other parameters, or start from a safer rule."
        )
    values = by_factors(start, descent.result)
    return TunedRule(scenario.changed(values), values, mean_catch, risk)

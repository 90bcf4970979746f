"""Tune a harvest rule by gradient through the closed loop."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.calibration.descent import by_factors, descend_with_details, no_factors
from jaxfish.calibration.unknowns import listed
from jaxfish.core.errors import ConvergenceError
from jaxfish.core.model import as_array, precision

if TYPE_CHECKING:
    from jaxfish.management import Scenario

_PENALTY = 30.0  # a biomass a tenth too low then costs as much as a quarter of the catch
_MARGIN = 0.02  # in log spawning biomass, since a penalty lets its limit be passed a little
_TRACE = 1e-9  # gives an extinct stock a logarithm


class TunedRule(NamedTuple):
    """The result of `tune_rule`.

    Attributes:
        scenario: with the tuned values.
        values: those values, by path.
        mean_catch: the species' yearly catch over all years and replicates, in the scenario's unit.
        risk: the share of those years in which its spawning biomass was below the limit.
    """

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
    """Tune a harvest rule for the highest mean catch at a given risk, by gradient descent.

    The risk is held through a quantile of the spawning biomass, which has a gradient. Every step
    sees the same replicates, so check the result with another key. If the best rule is too risky,
    that is a `ConvergenceError`.

    Args:
        scenario: whose values are the start.
        free: the paths of the numbers to tune, as `scenario.changed` takes them. They move by
            factors, so none may be zero.
        species: whose catch and spawning biomass count.
        limit: the spawning biomass to stay above, in the scenario's unit of mass.
        max_risk: the largest share of years in which it may be below that.
        years: the length of each replicate.
        replicates: how many are run at each step.
        key: for the replicates.
        steps: of the descent.
        **options: `optimizer` and `progress`, as in `descend`.

    Returns:
        The tuned scenario and values, with the mean catch and the risk in the tuning.
    """
    from jaxfish.management import evaluate  # only here, so that a fit need not import the loop

    start = {path: as_array(scenario[path], precision()) for path in listed(free)}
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

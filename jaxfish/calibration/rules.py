"""Tune a harvest rule by gradient through the closed loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.calibration.descent import descend
from jaxfish.core.errors import ConvergenceError
from jaxfish.management import Scenario, evaluate

_PENALTY = 30.0
_MARGIN = 0.02  # in log spawning biomass, since a penalty lets its limit be passed a little


class TunedRule(NamedTuple):
    """The tuned scenario and `values` by path, with the mean catch and risk in the tuning."""

    scenario: Scenario
    values: dict[str, Array]
    mean_catch: Array
    risk: Array


def tune_rule(
    scenario: Scenario,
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
    start = {path: jnp.asarray(scenario[path], float) for path in free}
    if not (limit > 0 and 0 < max_risk < 1):
        raise ValueError("limit must be positive, and max_risk between 0 and 1.")
    for path in (path for path, value in start.items() if not value.any()):
        raise ValueError(f"{path} moves by factors, so it cannot start at zero.")

    def values(logs: dict[str, Array]) -> dict[str, Array]:
        return {path: start[path] * jnp.exp(log) for path, log in logs.items()}

    def loss(logs: dict[str, Array]) -> Array:
        stock = evaluate(
            scenario.changed(values(logs)), years=years, replicates=replicates, key=key
        )[species]
        shortfall = (
            jnp.log(limit / (jnp.quantile(stock.spawning_biomass, max_risk) + 1e-9)) + _MARGIN
        )
        return _PENALTY * jnp.maximum(shortfall, 0) ** 2 - jnp.log(stock.catch.mean())

    found = values(
        descend(loss, jax.tree.map(jnp.zeros_like, start), steps=steps, **options).result
    )
    tuned = scenario.changed(found)
    stock = evaluate(tuned, years=years, replicates=replicates, key=key)[species]
    risk = jnp.mean(stock.spawning_biomass < limit)
    if risk > max_risk:
        raise ConvergenceError(
            f"The best rule found has a risk of {risk:.1%}: raise `steps` or `max_risk`, "
            "free other parameters, or start from a safer rule."
        )
    return TunedRule(tuned, found, stock.catch.mean(), risk)

"""How much memory the closed loop takes. Tests hold these counts against XLA's own."""

from jax.sharding import NamedSharding

from jaxfish.core.devices import workers
from jaxfish.core.errors import require_count
from jaxfish.core.memory import available_bytes, require_memory
from jaxfish.core.model import precision
from jaxfish.core.settings import settings
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.management.assess.state_space import StateSpaceModel
from jaxfish.management.cycle import WINDOW
from jaxfish.management.outcome import Trajectory
from jaxfish.management.scenario import Scenario

# How many numbers are held at once...
_PER_RECORD = 3  # for each that is returned
_PER_SAMPLE = 12  # for each age and year that an assessment sees
_PER_GROUP = 16  # for each age and length
_PER_PAIR_OF_AGES = 160  # in each year of a state-space model's Hessian


def batch_that_fits(
    scenario: Scenario,
    years: int,
    replicates: int,
    asked: int | None,
    sharding: NamedSharding | None,
) -> int:
    """The batch size: that which was `asked` for, or else the usual one if memory allows."""
    kept = replicates * years * bytes_kept_a_year(scenario)
    each, parts = bytes_in_progress(scenario), workers(sharding)
    if asked is None:
        affordable = (available_bytes() - kept) / (2 * each * parts)  # the counts are rough
        size = int(max(1, min(settings().replicates, affordable)))
    else:
        size = require_count("batch_size", asked)
    devices = 1 if sharding is None else parts  # each gets the whole result
    require_memory(
        kept + each * min(replicates, size * parts) / devices,
        f"Evaluating {replicates:,} replicates of {years:,} years",
        "use fewer of either" + ("" if asked is None else ", or a smaller batch_size"),
    )
    return size


def bytes_kept_a_year(scenario: Scenario) -> int:
    series = len(Trajectory._fields) - 1  # all but the numbers, which have one for each age
    records = sum(len(species.ages) + series for species in scenario.world.species.values())
    return precision(scenario).itemsize * _PER_RECORD * records


def bytes_in_progress(scenario: Scenario) -> int:
    """For one replicate."""
    numbers = growing = 0
    for name, species in scenario.world.species.items():
        ages = len(species.ages)
        numbers += _PER_SAMPLE * WINDOW * ages
        if isinstance(species, Species):
            numbers += _PER_GROUP * ages * (species.length_groups or len(species.lengths))
            growing += ages * species.length_groups
        procedure = scenario.strategy.get(name)
        if procedure is not None and isinstance(procedure.assess, StateSpaceModel):
            numbers += _PER_PAIR_OF_AGES * WINDOW * ages**2
    # Groups that grow have their own table of who eats whom.
    return precision(scenario).itemsize * (numbers + growing**2)

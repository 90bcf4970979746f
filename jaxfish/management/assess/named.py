"""The assessments by name, each set up to suit a stock."""

from typing import Any

import numpy as np

from jaxfish.core.errors import unknown_name
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.quantities import parts
from jaxfish.management.assess.emulator import Emulator
from jaxfish.management.assess.estimate import RECENT, Assess
from jaxfish.management.assess.state_space import StateSpaceModel
from jaxfish.management.assess.vpa import SeparableVPA, TunedVPA

_NAMES = ("emulator", "vpa", "separable-vpa", "state-space")
_WELL_FISHED = 0.5  # of the mean F


def assessment_named(name: str, stock: Species | OperatingModel, present: object) -> Assess:
    """A species by length keeps the settings of its `present` VPA."""
    if name not in _NAMES:
        raise unknown_name("assessment", name, _NAMES)
    if name == "emulator":
        return Emulator()
    vpa = TunedVPA if name == "vpa" else SeparableVPA
    if isinstance(stock, Species):
        if name == "state-space":
            raise ValueError("The state-space model needs a past, which only your own stock has.")
        settings = parts(present) if isinstance(present, TunedVPA) else {}
        return vpa(**{key: value for key, value in settings.items() if key != "years"})
    if name == "state-space":
        return StateSpaceModel(**_as_assessed(stock))
    return vpa(tuned_age=_oldest_well_fished(stock), **_as_assessed(stock))


def _oldest_well_fished(stock: OperatingModel) -> int:
    """A tuning runs off at ages that are hardly caught, and the two oldest groups share an F."""
    f = np.asarray(stock.past.fishing_mortality)[-RECENT:].mean(axis=0)
    is_well_fished = f >= _WELL_FISHED * np.asarray(stock.past.mean_f)[-RECENT:].mean()
    return min(stock.ages[np.flatnonzero(is_well_fished)[-1]], stock.ages[-1] - 2)


def _as_assessed(stock: OperatingModel) -> dict[str, Any]:
    """The real assessment's recent biology, from the youngest age that it shows to be fished."""
    names = "natural_mortality", "f_before_spawning", "m_before_spawning"
    means = {name: getattr(stock.past.data, name)[-RECENT:].mean(axis=0) for name in names}
    fished = (np.asarray(stock.past.fishing_mortality)[-RECENT:] > 0).any(axis=0)
    first_age = min(stock.ages[int(fished.argmax())], stock.mean_f_ages[0])
    return means | {"first_age": first_age, "mean_f_ages": stock.mean_f_ages}

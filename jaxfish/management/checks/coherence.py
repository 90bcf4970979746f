"""Whether a procedure's parts suit each other and their species, before a run."""

import numpy as np

from jaxfish.assessment.checks.doubts import doubt
from jaxfish.core.errors import known
from jaxfish.ecosystem.by_age.stock import OperatingModel, require_in_range
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.quantities import IN_THE_SEA, parts
from jaxfish.management.assess.emulator import Emulator
from jaxfish.management.assess.estimate import SurveyEstimate
from jaxfish.management.assess.state_space import StateSpaceModel
from jaxfish.management.assess.vpa import TunedVPA, UntunedVPA
from jaxfish.management.observe import AcousticSurvey, AgeSurvey, TrawlSurveys
from jaxfish.management.rules import HerringPlan
from jaxfish.management.scenario import Procedure, Scenario

_OLDEST_RECRUIT = 20  # an assessment sees 30 years, and needs some with both spawners and recruits
_BIOMASSES = "decide.trigger", "decide.limit", "implement.spawning_limit"
_CATCHES = "fishery.catch", "implement.floor", "implement.ceiling", "implement.low_quota"


def require_coherent(scenario: Scenario) -> None:
    """Refuse, by its path, a setting of the built-in parts that could not work."""
    for name, procedure in in_year(scenario.strategy, 1).items():
        stock = scenario.world.species[name]
        ages = stock.ages
        _require_observable(name, procedure, ages)
        if isinstance(stock, OperatingModel):
            _require_suited(name, procedure, stock)
            _require_thousand_tonnes(scenario, name)
        else:
            _require_in_the_sea(name, procedure)
        if isinstance(procedure.decide, HerringPlan) and procedure.decide.from_age > ages[-1]:
            raise ValueError(f"{name}.decide.from_age must be at most {name}.last_age, {ages[-1]}.")
        if isinstance(procedure.assess, TunedVPA):
            _require_tunable(name, procedure.assess, procedure.observe, ages)
        elif isinstance(procedure.assess, UntunedVPA):
            _require_vpa_ages(name, procedure.assess.mean_f_ages, ages)
        elif isinstance(procedure.assess, StateSpaceModel):
            _require_fittable(name, procedure.assess, procedure.observe, ages)


def _require_observable(name: str, procedure: Procedure, ages: range) -> None:
    observe, assess = procedure.observe, procedure.assess
    if not isinstance(observe, TrawlSurveys | AgeSurvey | AcousticSurvey):
        return
    if observe.reporting.size not in (1, len(ages)):
        raise ValueError(
            f"{name}.observe.reporting has {observe.reporting.size} numbers, but {name}.first_age "
            f"and {name}.last_age make {len(ages)} ages. Change the ages first."
        )
    if not isinstance(assess, SurveyEstimate | UntunedVPA):
        return
    if not isinstance(observe, AcousticSurvey):
        raise ValueError(f"{name}.assess needs absolute numbers: observe by an AcousticSurvey.")
    if isinstance(assess, UntunedVPA) and observe.month != 1:
        raise ValueError(f"{name}.observe.month must be 1, since an untuned VPA starts from it.")


def _require_suited(name: str, procedure: Procedure, stock: OperatingModel) -> None:
    """The defaults are the Barents Sea's, and would give a user's stock plausible wrong quotas."""
    if (ages := getattr(procedure.assess, "mean_f_ages", stock.mean_f_ages)) != stock.mean_f_ages:
        raise ValueError(
            f"{name}.assess.mean_f_ages is {ages}, but the stock's mean F is over "
            f'{stock.mean_f_ages}. Set the assessment by name, such as "vpa", to suit the stock.'
        )
    if isinstance(procedure.assess, TunedVPA) and stock.ages[-1] - 2 < stock.mean_f_ages[0]:
        raise ValueError(
            f"{name} has too few ages for a VPA, which must be tuned within the ages of the mean F "
            'and has two more above them. Use "emulator" or "state-space".'
        )
    if isinstance(procedure.assess, Emulator) and _is_changed(procedure.observe):
        doubt(
            f"{name}.observe has no effect, since an emulator sees the true stock. Set its error "
            f'by {name}.assess.noise, or choose an assessment such as {name}.assess = "vpa".'
        )


def _is_changed(observe: object) -> bool:
    if not isinstance(observe, AgeSurvey):
        return True
    usual = parts(AgeSurvey())
    values = {name: known(value) for name, value in parts(observe).items()}
    return any(v is not None and not np.allclose(v, usual[name]) for name, v in values.items())


def _require_thousand_tonnes(scenario: Scenario, name: str) -> None:
    seen = scenario.world.species[name].past.spawning_biomass
    for path in (*_BIOMASSES, *_CATCHES):
        part, field = path.split(".")
        if (mass := getattr(scenario[f"{name}.{part}"], field, None)) is not None:
            require_in_range(f"{name}.{path}", mass, seen, may_be_small=path in _CATCHES)


def _require_in_the_sea(name: str, procedure: Procedure) -> None:
    """As `_require_thousand_tonnes`, for a species that has no history to compare with."""
    for path in (*_BIOMASSES, "decide.target"):
        part, field = path.split(".")
        mass = getattr(getattr(procedure, part), field, None)
        IN_THE_SEA.require(f"{name}.{path}, in thousand tonnes,", mass)


def _require_fittable(name: str, model: StateSpaceModel, observe: object, ages: range) -> None:
    if not ages[0] <= model.first_age <= min(model.mean_f_ages[0], ages[-1] - 2):
        raise ValueError(
            f"{name}.assess.first_age must be at least {ages[0]}, and leave 3 ages and those of "
            "the mean F."
        )
    for field in ("noise", "catch_noise"):
        if (noise := known(getattr(observe, field, 1.0))) is not None and not (noise > 0).all():
            raise ValueError(f"The state-space model needs {name}.observe.{field} above 0.")


def _require_tunable(name: str, vpa: TunedVPA, observe: object, ages: range) -> None:
    if not ages[0] <= vpa.first_age <= vpa.tuned_age <= ages[-1] - 2:
        raise ValueError(
            f"A tuned VPA needs {name}.first_age ≤ {name}.assess.first_age ≤ "
            f"{name}.assess.tuned_age ≤ {name}.last_age - 2, but they are {ages[0]}, "
            f"{vpa.first_age}, {vpa.tuned_age} and {ages[-1]}."
        )
    _require_vpa_ages(name, vpa.mean_f_ages, range(vpa.first_age, ages.stop))
    if isinstance(observe, TrawlSurveys) and not (
        max(observe.first_age, vpa.first_age) <= min(observe.last_age, vpa.tuned_age)
    ):
        raise ValueError(
            f"{name}.observe.first_age to {name}.observe.last_age must include one of the tuned "
            f"ages, {vpa.first_age}-{vpa.tuned_age}, not {observe.first_age}-{observe.last_age}."
        )


def _require_vpa_ages(name: str, mean_f_ages: tuple[int, int], ages: range) -> None:
    if not ages[0] <= mean_f_ages[0] <= mean_f_ages[1] <= ages[-1]:
        raise ValueError(
            f"{name}.assess.mean_f_ages must lie between the assessment's first_age and "
            f"{name}.last_age, in {ages[0]}-{ages[-1]}, not {mean_f_ages[0]}-{mean_f_ages[1]}."
        )
    if ages[0] > _OLDEST_RECRUIT:
        raise ValueError(f"The first_age of {name}'s VPA must be at most {_OLDEST_RECRUIT}.")

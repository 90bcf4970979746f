"""Whether a procedure's parts suit each other and their species, before a run and after it."""

from types import ModuleType

from jaxtyping import Array

from jaxfish.assessment.checks.doubts import AssessmentWarning
from jaxfish.core.errors import warn_above
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.management.assess import SurveyEstimate, TunedVPA, UntunedVPA
from jaxfish.management.observe import AcousticSurvey, TrawlSurveys
from jaxfish.management.outcome import Trajectory
from jaxfish.management.rules import HerringPlan
from jaxfish.management.scenario import Procedure, Scenario

_OLDEST_RECRUIT = 20  # an assessment sees 30 years, and needs some with both spawners and recruits
_FAR_OFF, _SHARE_FAR_OFF = 3.0, 0.05  # a factor, and how often noisy surveys may pass it
_RUN_OFF = 100.0  # a factor that no noise reaches
_COLLAPSED = 0.01  # of the first biomass; below it, any estimate is far off in proportion


def require_coherent(scenario: Scenario) -> None:
    """Refuse, by its path, a setting of the built-in parts that could not work."""
    for name, procedure in scenario.strategy.items():
        ages = scenario.world.species[name].ages
        _require_observable(name, procedure, ages)
        if isinstance(procedure.decide, HerringPlan) and procedure.decide.from_age > ages[-1]:
            raise ValueError(f"{name}.decide.from_age must be at most {name}.last_age, {ages[-1]}.")
        if isinstance(procedure.assess, TunedVPA):
            _require_tunable(name, procedure.assess, procedure.observe, ages)
        elif isinstance(procedure.assess, UntunedVPA):
            _require_vpa_ages(name, procedure.assess.mean_f_ages, ages)


def warn_of_failed_tuning(scenario: Scenario, stocks: dict[str, Trajectory]) -> None:
    """The simulator knows the truth, and so can tell when a tuned VPA has lost the stock."""
    for name, procedure in scenario.strategy.items():
        if isinstance(procedure.assess, TunedVPA):

            def message(share: float, name: str = name) -> str:
                return (
                    f"The tuned VPA of {name} was wrong by a factor of over {_FAR_OFF:g} in "
                    f"{share:.1%} of the years, and the quotas rest on it. A VPA fails where F is "
                    f"low, M is misjudged, catches go unreported, or selection still changes "
                    f"above {name}.assess.tuned_age."
                )

            warn_above(_share_lost(stocks[name]), 0, message, AssessmentWarning)


@numpy_unless_traced
def _share_lost(xp: ModuleType, stock: Trajectory) -> Array:
    """The share of years that are far off, or zero if that is ordinary."""
    truth, estimate = stock.biomass, stock.estimated_biomass
    counts = truth > _COLLAPSED * truth[:, :1]
    far_off = counts & ((estimate > _FAR_OFF * truth) | (truth > _FAR_OFF * estimate))
    share, ran_off = far_off.mean(dtype=truth.dtype), xp.any(counts & (estimate > _RUN_OFF * truth))
    return xp.where(ran_off | (share > _SHARE_FAR_OFF), share, 0)


def _require_observable(name: str, procedure: Procedure, ages: range) -> None:
    observe, assess = procedure.observe, procedure.assess
    if not isinstance(observe, TrawlSurveys | AcousticSurvey):
        return
    if observe.reporting.size not in (1, len(ages)):
        raise ValueError(
            f"{name}.observe.reporting has {observe.reporting.size} numbers, but {name}.first_age "
            f"and {name}.last_age make {len(ages)} ages. Change the ages first."
        )
    if isinstance(assess, SurveyEstimate | UntunedVPA) and isinstance(observe, TrawlSurveys):
        raise ValueError(f"{name}.assess needs absolute numbers: observe by an AcousticSurvey.")
    if (
        isinstance(assess, UntunedVPA)
        and isinstance(observe, AcousticSurvey)
        and observe.month != 1
    ):
        raise ValueError(f"{name}.observe.month must be 1, since an untuned VPA starts from it.")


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

"""Reasons to doubt a finished run. The simulator knows the truth, and so can tell."""

from functools import partial
from types import ModuleType

from jaxtyping import Array

from jaxfish.assessment.checks.doubts import AssessmentWarning
from jaxfish.core.errors import warn_above
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.ecosystem.by_age.stock import OTHER_UNIT
from jaxfish.management.assess.state_space import StateSpaceModel
from jaxfish.management.assess.vpa import TunedVPA
from jaxfish.management.outcome import RESEARCH_CATCH, Trajectory
from jaxfish.management.scenario import Scenario

_FAR_OFF, _SHARE_FAR_OFF = 3.0, 0.05  # a factor, and how often noisy surveys may pass it
_RUN_OFF = 100.0  # a factor that no noise reaches
_COLLAPSED = 0.01  # of the first biomass; below it, any estimate is far off in proportion


def check_results(scenario: Scenario, stocks: dict[str, Trajectory]) -> None:
    """Warn of an assessment that failed or lost the stock, and of a user's rule in tonnes."""
    for name, procedure in scenario.strategy.items():
        method, stock = procedure.assess, stocks[name]
        if isinstance(method, StateSpaceModel):
            message = partial(_failed_message, name)
            warn_above(_share_failed(stock), 0, message, AssessmentWarning)
        if isinstance(method, TunedVPA | StateSpaceModel):
            message = partial(_lost_message, name, isinstance(method, TunedVPA))
            warn_above(_share_lost(stock), 0, message, AssessmentWarning)
        if not type(procedure.decide).__module__.startswith("jaxfish."):
            message = partial(_tonnes_message, name)
            warn_above(_quota_per_biomass(stock), OTHER_UNIT, message, AssessmentWarning)


def _lost_message(name: str, is_vpa: bool, share: float) -> str:
    causes = "It fails where F is low, M is misjudged or catches go unreported."
    if is_vpa:
        causes = (
            "A VPA fails where F is low, M is misjudged, catches go unreported, or selection still "
            f"changes above {name}.assess.tuned_age."
        )
    return (
        f"The {'tuned VPA' if is_vpa else 'state-space model'} of {name} was wrong by a factor of "
        f"over {_FAR_OFF:g} in {share:.1%} of the years, and the quotas rest on it. {causes}"
    )


def _failed_message(name: str, share: float) -> str:
    return (
        f"The state-space model of {name} did not converge in {share:.1%} of the years. The "
        "quotas then rest on the estimate of the year before, and estimated_f is NaN."
    )


@numpy_unless_traced
def _share_failed(xp: ModuleType, stock: Trajectory) -> Array:
    return xp.isnan(stock.estimated_f).mean(dtype=stock.estimated_f.dtype)


@numpy_unless_traced
def _share_lost(xp: ModuleType, stock: Trajectory) -> Array:
    """The share of years that are far off, or zero if that is ordinary."""
    truth, estimate = stock.biomass, stock.estimated_biomass
    counts = truth > _COLLAPSED * truth[:, :1]
    far_off = counts & ((estimate > _FAR_OFF * truth) | (truth > _FAR_OFF * estimate))
    share, ran_off = far_off.mean(dtype=truth.dtype), xp.any(counts & (estimate > _RUN_OFF * truth))
    return xp.where(ran_off | (share > _SHARE_FAR_OFF), share, 0)


def _tonnes_message(name: str, times: float) -> str:
    return (
        f"The quota of {name} reached {times:,.0f} times its highest biomass. A rule must return "
        "thousand tonnes."
    )


@numpy_unless_traced
def _quota_per_biomass(xp: ModuleType, stock: Trajectory) -> Array:
    return stock.quota.max() / (stock.biomass.max() + RESEARCH_CATCH)

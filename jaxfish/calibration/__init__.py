"""Fit models to data, and carry the uncertainty through to quotas."""

from typing import TYPE_CHECKING

from jaxfish.lazy import LazyNames

if TYPE_CHECKING:
    from jaxfish.calibration.descent import Descent, descend
    from jaxfish.calibration.fitting import Fit, IdentificationWarning, fit
    from jaxfish.calibration.rules import TunedRule, tune_rule
    from jaxfish.calibration.state_space.fitting import fit_state_space
    from jaxfish.calibration.state_space.result import StateSpaceFit
    from jaxfish.calibration.uncertainty import Bootstrap, bootstrap, quota_intervals
else:
    _names = LazyNames(__name__)
    __getattr__, __dir__ = _names.find, _names.listed

__all__ = [
    "Bootstrap",
    "Descent",
    "Fit",
    "IdentificationWarning",
    "StateSpaceFit",
    "TunedRule",
    "bootstrap",
    "descend",
    "fit",
    "fit_state_space",
    "quota_intervals",
    "tune_rule",
]

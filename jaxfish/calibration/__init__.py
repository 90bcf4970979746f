"""Fit models to data, and carry the uncertainty through to quotas."""

from jaxfish.calibration.descent import Descent, descend
from jaxfish.calibration.fitting import Fit, IdentificationWarning, fit
from jaxfish.calibration.rules import TunedRule, tune_rule
from jaxfish.calibration.uncertainty import Bootstrap, bootstrap, quota_intervals

__all__ = [
    "Bootstrap",
    "Descent",
    "Fit",
    "IdentificationWarning",
    "TunedRule",
    "bootstrap",
    "descend",
    "fit",
    "quota_intervals",
    "tune_rule",
]

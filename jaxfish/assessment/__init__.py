"""Stock assessment from catch at age, and reference points. Arrays are years by ages."""

from jaxfish.assessment.catch_at_age.backward import Cohorts
from jaxfish.assessment.catch_at_age.cohorts import acoustic_vpa, vpa
from jaxfish.assessment.catch_at_age.separable import Separable, separable_vpa
from jaxfish.assessment.catch_at_age.tuning import Tuning, laurec_shepherd
from jaxfish.assessment.checks.doubts import AssessmentWarning
from jaxfish.assessment.data import StockData
from jaxfish.assessment.peels import Retrospective, retrospective
from jaxfish.assessment.profile import AgeProfile, ReferencePoint
from jaxfish.assessment.recruitment import BevertonHolt, fit_beverton_holt
from jaxfish.assessment.state_space.couplings import Couplings
from jaxfish.assessment.state_space.fitting import assess_state_space
from jaxfish.assessment.state_space.result import StateSpaceAssessment
from jaxfish.assessment.stock import Assessment, assess

__all__ = [
    "AgeProfile",
    "Assessment",
    "AssessmentWarning",
    "BevertonHolt",
    "Cohorts",
    "Couplings",
    "ReferencePoint",
    "Retrospective",
    "Separable",
    "StateSpaceAssessment",
    "StockData",
    "Tuning",
    "acoustic_vpa",
    "assess",
    "assess_state_space",
    "fit_beverton_holt",
    "laurec_shepherd",
    "retrospective",
    "separable_vpa",
    "vpa",
]

"""Stock assessment from catch at age, and reference points. Arrays are years by ages."""

from jaxfish.assessment.cohorts import Cohorts, acoustic_vpa, vpa
from jaxfish.assessment.peels import Retrospective, retrospective
from jaxfish.assessment.profile import AgeProfile, ReferencePoint
from jaxfish.assessment.recruitment import BevertonHolt, fit_beverton_holt
from jaxfish.assessment.separable import Separable, separable_vpa
from jaxfish.assessment.stock import Assessment, StockData, assess
from jaxfish.assessment.tuning import Tuning, laurec_shepherd

__all__ = [
    "AgeProfile",
    "Assessment",
    "BevertonHolt",
    "Cohorts",
    "ReferencePoint",
    "Retrospective",
    "Separable",
    "StockData",
    "Tuning",
    "acoustic_vpa",
    "assess",
    "fit_beverton_holt",
    "laurec_shepherd",
    "retrospective",
    "separable_vpa",
    "vpa",
]

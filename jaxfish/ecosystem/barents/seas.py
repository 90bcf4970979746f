"""The Barents Seas by name."""

from typing import Literal, get_args

from jaxfish.core.errors import require_choice
from jaxfish.ecosystem.barents.observed import observed_sea
from jaxfish.ecosystem.barents.report import report_sea
from jaxfish.ecosystem.world import Ecosystem

Sea = Literal["1995", "observed"]


def barents_sea(fitted: bool = True, *, sea: Sea = "1995") -> Ecosystem:
    """The Barents Sea's cod, capelin and herring, by age and length.

    Args:
        fitted: if False, the parameters are those that the fit began with.
        sea: "1995" is the reference scenario of Hagen et al. (1995), fitted to that report's
            results. "observed" is fitted to the surveys and assessments of 1972-2009.

    Returns:
        An ecosystem with the species "cod", "capelin" and "herring".
    """
    require_choice("sea", sea, get_args(Sea))
    return report_sea(fitted) if sea == "1995" else observed_sea(fitted)

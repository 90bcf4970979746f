"""One function for each figure. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

from jaxfish.lazy import LazyNames

if TYPE_CHECKING:
    from jaxfish.plot.maps import policy, risk, value
    from jaxfish.plot.open_loop import path, pollution, tax
    from jaxfish.plot.portrait import phase_portrait
    from jaxfish.plot.runs import biomass, trade_off, trajectories
    from jaxfish.plot.series import catches, fan, fitted, residuals
    from jaxfish.plot.state_space import fitted_stock, kobe, one_step_residuals
    from jaxfish.plot.stock import stock_summary, survey_residuals
else:
    _names = LazyNames(__name__)
    __getattr__, __dir__ = _names.find, _names.listed

__all__ = [
    "biomass",
    "catches",
    "fan",
    "fitted",
    "fitted_stock",
    "kobe",
    "one_step_residuals",
    "path",
    "phase_portrait",
    "policy",
    "pollution",
    "residuals",
    "risk",
    "stock_summary",
    "survey_residuals",
    "tax",
    "trade_off",
    "trajectories",
    "value",
]

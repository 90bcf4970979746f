"""Capelin, cod and herring."""

from functools import partial

import numpy as np
import pandas as pd

from jaxfish import Solution, calibration, io, plot, steady_states
from jaxfish.models import CapelinCodHerring
from jaxfish.studies.runs import Runs, quick_grid
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay IV: capelin, cod and herring"
QUICK = f"The policy is solved on {quick_grid(3)}."


def sections(runs: Runs) -> list[Section]:
    model, history = CapelinCodHerring(), io.barents_sea_history()
    with runs.step("Policy"):
        policy = _policy(model, runs.solution(model), history)
    with runs.step("Table 5.2"):
        return [policy, _coefficients(model, history)]


def _stocks_and_catches(history: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    return history.iloc[:, :3], history.iloc[:, 3:].to_numpy()


def _policy(model: CapelinCodHerring, solution: Solution, history: pd.DataFrame) -> Section:
    stocks, actual = _stocks_and_catches(history)
    rest, optimal = steady_states(model, solution), np.asarray(solution.policy(stocks.to_numpy()))
    (unfished,) = steady_states(model, near=[0.0, 3000.0, 3000.0])
    fished = "capelin", "cod"
    rows = [
        *beside("optimal steady state", stocks, rest[0].state, (2730, 3180, 1980)),
        *beside("unfished, no capelin", stocks, unfished.state, (0, 3192, 3316)),
        *beside(
            "correlation with actual catch",
            fished,
            np.diag(np.corrcoef(optimal.T, actual.T), 2),
            (0.75, 0.76),
        ),
        *beside(
            "optimal over actual catch",
            fished,
            optimal.mean(axis=0) / actual.mean(axis=0),
            (0.36, 0.34),
        ),
    ]
    note = (
        "Our steady state meets Pontryagin's conditions, while the published one was read from a "
        "grid. The essay's other unfished equilibria are not roots of its equations."
    )
    figures = [partial(plot.catches, solution, history, j) for j in (0, 1)]
    figures += [partial(plot.policy, solution, j, at=rest[0].state) for j in (0, 1)]
    title = "Steady states (thousand tonnes), and catches in 1973-2005"
    return Section(title, compared(rows), note, figures)


def _coefficients(model: CapelinCodHerring, history: pd.DataFrame) -> Section:
    fit = calibration.fit(model, *_stocks_and_catches(history))
    ours = [fit.estimates[name] for name in fit.names]
    rows = [
        *beside("coefficient", fit.names, ours, [getattr(model, name) for name in fit.names]),
        *beside("fit", ["log-likelihood"], [fit.log_likelihood], [-74.997]),
    ]
    note = (
        "The catch is added in eq. 5.11. The herring biomasses of Table 5.4 are rounded, which "
        "explains the gaps."
    )
    figures = [partial(plot.residuals, fit, history.index)]
    return Section("Table 5.2: maximum likelihood", compared(rows), note, figures)

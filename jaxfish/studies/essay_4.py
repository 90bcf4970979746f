"""Capelin, cod and herring."""

from functools import partial

import numpy as np

from jaxfish import calibration, io, plot, solve, steady_states
from jaxfish.models import CapelinCodHerring
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay IV: capelin, cod and herring"


def sections(replicates: int) -> list[Section]:
    model, history = CapelinCodHerring(), io.barents_sea_history()
    stocks, actual = history.iloc[:, :3], history.iloc[:, 3:].to_numpy()
    solution = solve(model)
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

    fit = calibration.fit(model, stocks, actual)
    coefficients = [
        *beside(
            "coefficient",
            fit.names,
            [fit.estimates[n] for n in fit.names],
            [getattr(model, n) for n in fit.names],
        ),
        *beside("fit", ["log-likelihood"], [fit.log_likelihood], [-74.997]),
    ]
    fit_note = (
        "The catch is added in eq. 5.11. The herring biomasses of Table 5.4 are rounded, which "
        "explains the gaps."
    )
    return [
        Section(
            "Steady states (thousand tonnes), and catches in 1973-2005",
            compared(rows),
            note,
            figures,
        ),
        Section(
            "Table 5.2: maximum likelihood",
            compared(coefficients),
            fit_note,
            [partial(plot.residuals, fit, history.index)],
        ),
    ]

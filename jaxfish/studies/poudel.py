"""Capelin and cod under noise."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfish import Solution, long_term_states, plot, simulate, solve
from jaxfish.models import CapelinCod
from jaxfish.studies.section import Section, beside, compared, findings, listed

TITLE = "Poudel et al. (2014): stochastic capelin and cod"
_QUANTITIES = "capelin", "cod", "capelin SD", "cod SD", "capelin catch", "cod catch"
_STARTS = {"II": [9000.0, 2800.0], "I": [0.0, 2800.0]}
_TABLE_2 = {
    (0.05, "II"): (9125, 2830, 471, 121, 460, 577),
    (0.05, "I"): (0, 2498, 0, 117, 0, 462),
    (0.2, "II"): (8552, 2615, 1788, 502, 281, 509),
    (0.2, "I"): (0, 2340, 0, 464, 0, 365),
}


def _correlated(sigma: float) -> CapelinCod:
    return CapelinCod(noise=[[sigma] * 2] * 2)


def _long_term(sigma: float, solution: Solution, state: str = "II") -> np.ndarray:
    paths = simulate(
        _correlated(sigma),
        solution,
        _STARTS[state],
        years=50,
        replicates=2000,
        key=jax.random.key(0),
    )
    basin = long_term_states(paths, [500, 100])[0]
    return np.concatenate([basin.state_mean, basin.state_sd, basin.control_mean])


def sections(replicates: int) -> list[Section]:
    as_published = functools.cache(lambda sigma: solve(CapelinCod(noise=sigma * 2**0.5)))
    full = functools.cache(lambda sigma: solve(_correlated(sigma)))
    rows, consistent = [], []
    for (sigma, state), published in _TABLE_2.items():
        rows += beside(
            f"σ {sigma}, state {state}",
            _QUANTITIES,
            _long_term(sigma, as_published(sigma), state),
            published,
        )
        consistent += list(_long_term(sigma, full(sigma), state))
    note = (
        "Ours follows the paper: a policy for independent noises of σ√2, simulated with perfect "
        "correlation. The last column solves with that correlation too. Growth and profit are "
        "Essay III's, since the printed ones cannot give this table. Even without noise, the "
        "paper's cod catch is 18% above the optimal one."
    )
    figures = [
        functools.partial(plot.policy, as_published(sigma)) for sigma in (0.05, 0.2, 0.5, 0.9)
    ]
    return [
        Section(
            "Table 2: after 50 years (thousand tonnes)",
            compared(rows).assign(full_hessian=consistent),
            note,
        ),
        Section(
            "The paper's findings",
            _findings(as_published),
            "The paper states these in words, and the measures are ours, on [0, 12000] × [0, "
            "6000]. The figures are for σ = 0.05, 0.2, 0.5 and 0.9.",
            figures,
        ),
    ]


def _findings(solved: Any) -> pd.DataFrame:
    x = np.stack(
        np.meshgrid(np.arange(200.0, 12001, 200), np.arange(200.0, 6001, 200), indexing="ij"), -1
    )
    myopic = np.asarray(solve(CapelinCod(discount=1e3, noise=0.0)).policy(x))
    catch = {
        sigma: np.asarray(solved(sigma).policy(x))
        for sigma in (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9)
    }

    def gap(sigma: float, stock: int, other: np.ndarray = catch[0]) -> float:
        return abs(catch[sigma] - other)[..., stock].mean() / other[..., stock].mean()

    small, cod = [gap(s, 0) for s in (0.05, 0.1)], [gap(s, 1) for s in (0.1, 0.2, 0.3)]
    closed = [np.mean(catch[s][..., 0] < 1) for s in (0, 0.2, 0.3, 0.4)]
    low, high = (
        catch[0.5][part, :, 0].mean() / catch[0][part, :, 0].mean()
        for part in (slice(15), slice(40, None))
    )
    wild = [gap(s, 0, myopic) for s in (0.7, 0.9)]
    ends = np.array([_long_term(s, solved(s)) for s in (0.05, 0.1, 0.2)])[:, [0, 1, 4, 5]]
    return findings(
        [
            (
                "σ ≤ 0.1 hardly changes the capelin policy (under 10%)",
                max(small) < 0.1,
                listed(small, ".0%"),
            ),
            (
                "σ = 0.2-0.4 widens the closed valley (its area, from σ = 0)",
                min(closed[1:]) > closed[0],
                listed(closed, ".0%"),
            ),
            ("σ = 0.5 takes more capelin at low stocks", low > 1, f"{low:.2f} times"),
            ("σ = 0.5 takes less capelin at high stocks", high < 1, f"{high:.2f} times"),
            (
                "σ = 0.7-0.9 fishes capelin myopically (within 10%)",
                max(wild) < 0.1,
                listed(wild, ".0%"),
            ),
            (
                "σ ≤ 0.3 hardly changes the cod policy (under 10%)",
                max(cod) < 0.1,
                listed(cod, ".0%"),
            ),
            (
                "long-term stocks and catches fall with σ",
                (np.diff(ends, axis=0) < 0).all(),
                "; ".join(map(listed, ends)),
            ),
        ]
    )

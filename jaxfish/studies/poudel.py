"""Capelin and cod under noise."""

from functools import partial

import jax
import numpy as np

from jaxfish import Solution, long_term_states, plot, simulate
from jaxfish.models import CapelinCod
from jaxfish.studies.runs import Runs, quick_grid
from jaxfish.studies.section import Finding, Section, beside, compared, findings, listed

TITLE = "Poudel et al. (2014): stochastic capelin and cod"
QUICK = (
    f"The policies are solved on {quick_grid(2)}. Left out: Table 2's column for the full Hessian, "
    "and the paper's findings."
)
_QUANTITIES = "capelin", "cod", "capelin SD", "cod SD", "capelin catch", "cod catch"
_STARTS = {"II": [9000.0, 2800.0], "I": [0.0, 2800.0]}
_TABLE_2 = {
    (0.05, "II"): (9125, 2830, 471, 121, 460, 577),
    (0.05, "I"): (0, 2498, 0, 117, 0, 462),
    (0.2, "II"): (8552, 2615, 1788, 502, 281, 509),
    (0.2, "I"): (0, 2340, 0, 464, 0, 365),
}
_SIGMAS = 0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9
_EXTINCT = 500, 100  # thousand tonnes of capelin and cod, below which a stock counts as lost
_LOW, _HIGH = 3000, 8000  # thousand tonnes of capelin: a low stock's most, and a high one's least


def _independent(sigma: float) -> CapelinCod:
    return CapelinCod(noise=sigma * 2**0.5)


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
    basin = long_term_states(paths, list(_EXTINCT))[0]
    return np.concatenate([basin.state_mean, basin.state_sd, basin.control_mean])


def sections(runs: Runs) -> list[Section | None]:
    return [_table_2(runs), None if runs.quick else _findings(runs)]


def _table_2(runs: Runs) -> Section:
    rows, consistent = [], []
    for (sigma, state), published in runs.in_turn("Table 2", _TABLE_2.items()):
        ours = _long_term(sigma, runs.solution(_independent(sigma)), state)
        rows += beside(f"σ {sigma}, state {state}", _QUANTITIES, ours, published)
        if not runs.quick:
            consistent += list(_long_term(sigma, runs.solution(_correlated(sigma)), state))
    table = compared(rows)
    note = (
        "Ours follows the paper: a policy for independent noises of σ√2, simulated with perfect "
        "correlation. Growth and profit are Essay III's, since the printed ones cannot give this "
        "table. Even without noise, the paper's cod catch is 18% above the optimal one."
    )
    if consistent:
        table["full_hessian"] = consistent
        note += " The last column solves with the correlation too."
    return Section("Table 2: after 50 years (thousand tonnes)", table, note)


def _findings(runs: Runs) -> Section:
    solved = {s: runs.solution(_independent(s)) for s in runs.in_turn("Policies", _SIGMAS)}
    with runs.step("Findings"):
        rows = [*_of_policies(solved), _of_long_term(solved)]
    note = (
        "The paper states these in words, and the measures are ours, on [0, 12000] × [0, 6000]. "
        "The figures are for σ = 0.05, 0.2, 0.5 and 0.9."
    )
    figures = [partial(plot.policy, solved[sigma]) for sigma in (0.05, 0.2, 0.5, 0.9)]
    return Section("The paper's findings", findings(rows), note, figures)


def _myopic_capelin_catch(model: CapelinCod) -> float:
    """Where the marginal cost meets the price. Neither depends on the stocks."""
    exponent = model.capelin_cost_exponent
    norways = (model.capelin_price / (model.capelin_cost * exponent)) ** (1 / (exponent - 1))
    return float(norways / model.capelin_share)


def _of_policies(solved: dict[float, Solution]) -> list[Finding]:
    capelin, cod = np.arange(200.0, 12001, 200), np.arange(200.0, 6001, 200)
    states = np.stack(np.meshgrid(capelin, cod, indexing="ij"), -1)
    catch = {sigma: np.asarray(own.policy(states)) for sigma, own in solved.items()}

    def near(claim: str, sigmas: tuple[float, ...], stock: int, other: np.ndarray) -> Finding:
        gaps = [abs(catch[s] - other)[..., stock].mean() / other[..., stock].mean() for s in sigmas]
        return Finding(claim, max(gaps) < 0.1, listed(gaps, ".0%"))

    closed = [np.mean(catch[sigma][..., 0] < 1) for sigma in (0, 0.2, 0.3, 0.4)]
    low, high = (
        catch[0.5][part, :, 0].mean() / catch[0][part, :, 0].mean()
        for part in (capelin <= _LOW, capelin > _HIGH)
    )
    at_once = np.full(states.shape, _myopic_capelin_catch(CapelinCod()))
    return [
        near("σ ≤ 0.1 hardly changes the capelin policy (under 10%)", (0.05, 0.1), 0, catch[0]),
        Finding(
            "σ = 0.2-0.4 widens the closed valley (its area, from σ = 0)",
            min(closed[1:]) > closed[0],
            listed(closed, ".0%"),
        ),
        Finding("σ = 0.5 takes more capelin at low stocks", low > 1, f"{low:.2f} times"),
        Finding("σ = 0.5 takes less capelin at high stocks", high < 1, f"{high:.2f} times"),
        near("σ = 0.7-0.9 fishes capelin myopically (within 10%)", (0.7, 0.9), 0, at_once),
        near("σ ≤ 0.3 hardly changes the cod policy (under 10%)", (0.1, 0.2, 0.3), 1, catch[0]),
    ]


def _of_long_term(solved: dict[float, Solution]) -> Finding:
    is_mean = [not quantity.endswith("SD") for quantity in _QUANTITIES]
    means = [_long_term(sigma, solved[sigma])[is_mean] for sigma in (0.05, 0.1, 0.2)]
    falls = (np.diff(means, axis=0) < 0).all()
    return Finding("long-term stocks and catches fall with σ", falls, "; ".join(map(listed, means)))

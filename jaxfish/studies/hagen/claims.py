"""What the report concludes in words, checked on our runs of its probing scenarios."""

import numpy as np

from jaxfish.ecosystem import ByYear
from jaxfish.management import Outcome, Scenario
from jaxfish.studies.hagen_scenarios import statistics
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Finding, listed

_CHEATING_STARTS = 50  # the year


def of_probing(outcomes: dict[str, Outcome]) -> list[Finding]:
    """`outcomes` go by species and label, as in "cod Fmax"."""

    def mean(label: str, name: str = "stock") -> float:
        return float(statistics(outcomes[label], label.split()[0])[name])

    def falling(claim: str, *labels: str) -> Finding:
        stocks = list(map(mean, labels))
        return Finding(claim, (np.diff(stocks) < 0).all(), listed(stocks, ".2f"))

    def overfished_cod(rule: str) -> Finding:
        ratios = [
            mean(f"cod {rule}, 40% overfishing", name) / mean(f"cod {rule}", name)
            for name in ("stock", "catch", "quota")
        ]
        claim = f"40% overfishing under {rule} keeps stock and catch, on a quota 30% lower"
        return Finding(claim, np.allclose(ratios, [1, 1, 0.7], atol=0.1), listed(ratios, ".2f"))

    def overfished_herring(rule: str) -> Finding:
        claim = f"overfishing lowers herring under {rule}"
        return falling(claim, f"herring {rule}", f"herring {rule}, 40% overfishing")

    rising_f = "cod Flow", "cod Fmed", "cod Fhigh"
    stocks = [outcomes[label]["cod"].biomass for label in rising_f]
    spread = [np.mean(own.std(axis=1) / own.mean(axis=1)) for own in stocks]
    by_fmax, by_fmed = (
        abs(np.log(mean(f"cod {rule}, VPA M 0.1") / mean(f"cod {rule}, VPA M 0.3")))
        for rule in ("Fmax", "Fmed")
    )
    return [
        falling("the cod stock is larger under F0.1 than Fmax", "cod F0.1", "cod Fmax"),
        falling("and falls from Flow over Fmed to Fhigh", *rising_f),
        Finding(
            "of which Fhigh is the most variable (CV)",
            spread[-1] == max(spread),
            listed(spread, ".2f"),
        ),
        Finding(
            "a wrong M moves the stock far more under Fmax than Fmed (log range)",
            by_fmax > 2 * by_fmed,
            listed([by_fmax, by_fmed], ".2f"),
        ),
        falling("the herring stock is larger under F0.3 than F0.1", "herring F0.3", "herring F0.1"),
        *map(overfished_cod, ("Fmax", "Fmed")),
        *map(overfished_herring, ("F0.1", "F0.3")),
    ]


def of_sudden_cheating(runs: Runs, base: Scenario, honest: Outcome) -> Finding:
    """`honest` is the outcome of `base` itself."""
    overfishing = ByYear({1: 0.0, _CHEATING_STARTS: 0.4})
    cheated = runs.closed_loop(base.changed({"cod.fishery.overfishing": overfishing}))

    def share(field: str, later: int) -> float:
        ours, usual = (getattr(own["cod"], field).mean(axis=0) for own in (cheated, honest))
        return (ours / usual)[_CHEATING_STARTS - 1 + later]

    stock, next_quota, late_quota = share("biomass", 2), share("quota", 1), share("quota", 15)
    claim = (
        "a sudden 40% of under-reporting lowers the stock before the quota (stock 2 years on, and "
        "quota 1 and 15 years on, as shares)"
    )
    holds = stock < 0.9 < next_quota and late_quota < 0.8
    return Finding(claim, holds, listed([stock, next_quota, late_quota], ".2f"))

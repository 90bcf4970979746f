"""The report's Tables 2-6: reference points and quotas for 1993, from today's assessments."""

import jax.numpy as jnp
import numpy as np

from jaxfish.assessment import AgeProfile
from jaxfish.studies.hagen.stocks_1993 import (
    COD,
    COD_RECRUITS,
    COD_SPAWNERS,
    HERRING,
    SPAWNING_YEARS,
    Stock,
)
from jaxfish.studies.section import Section, beside, compared

_COD_M = 0.2
_HERRING_M = np.linspace(0.13, 0.23, len(HERRING.numbers))  # the report gives only this range
_PERCENTILES = {"Fhigh": 90.0, "Fmed": 50.0, "Flow": 10.0}
_SLOPES = {"Fmax": 0.0, "F0.05": 0.05, "F0.1": 0.1, "F0.2": 0.2, "F0.3": 0.3}
_YEARS = {2: (1946, 1990), 3: (1964, 1988)}  # of spawning, by table

# Recruits per kg of spawners, F, and the quota in million tonnes.
_TABLES_2_AND_3 = {
    2: {"Fhigh": (3.007, 1.0, 0.975), "Fmed": (0.921, 0.584, 0.67), "Flow": (0.394, 0.363, 0.457)},
    3: {"Fhigh": (3.007, 1.0, 0.975), "Fmed": (1.059, 0.625, 0.705), "Flow": (0.432, 0.386, 0.48)},
}
# F and the quota.
_TABLE_4 = {
    "Fmax": (0.267, 0.349),
    "F0.05": (0.208, 0.280),
    "F0.1": (0.174, 0.237),
    "F0.3": (0.100, 0.140),
}
_TABLE_5 = {
    "Fmax": (2.250, 1.777),
    "F0.05": (0.500, 0.979),
    "F0.1": (0.375, 0.809),
    "F0.2": (0.188, 0.473),
    "F0.3": (0.125, 0.333),
}
# F at each of these natural mortalities.
_MORTALITIES = 0.1, 0.2, 0.3, 0.4
_TABLE_6 = {
    "Fhigh": (1.156, 1.000, 0.844, 0.680),
    "Fmed": (0.770, 0.625, 0.481, 0.338),
    "Flow": (0.523, 0.386, 0.250, 0.114),
    "Fmax": (0.200, 0.267, 0.395, 0.656),
    "F0.1": (0.140, 0.174, 0.223, 0.297),
}
_NOTES_2_AND_3 = {
    2: "The report does not print its assessment of 1993, so Tables 2-6 use later ones, and "
    "nothing is fitted. Cod's spawners and recruits, and its numbers, selection, weights and "
    "maturity in 1993, are those of ICES's Arctic Fisheries Working Group (2018). M is 0.2, F is "
    "the mean of ages 5-10, and the quota is the catch of 1993. This history has about twice the "
    "report's recruits per spawner, which raises every F. The rows that start from a published "
    "ratio or F leave the history out. Their gaps come from the figures at age, which the report "
    "does not give.",
    3: "Assumed as in Table 2. In the report these years raise Fmed and Flow, and in this history "
    "only Flow.",
}


def tables_2_to_6() -> list[Section]:
    return [_replacement(2), _replacement(3), _table_4(), _table_5(), _table_6()]


def _history(table: int) -> tuple[np.ndarray, np.ndarray]:
    first, last = _YEARS[table]
    used = np.isin(SPAWNING_YEARS, range(first, last + 1))
    return COD_SPAWNERS[used], COD_RECRUITS[used]


def _quota(stock: Stock, profile: AgeProfile, f: float) -> float:
    return float(profile.catch(jnp.asarray(stock.numbers), f)) / 1000


def _replacement(table: int) -> Section:
    profile, (spawners, recruits), rows = COD.profile(_COD_M), _history(table), []
    for rule, (ratio, f, quota) in _TABLES_2_AND_3[table].items():
        our_ratio = np.percentile(recruits / spawners, _PERCENTILES[rule])
        our_f = float(profile.f_replacement(spawners, recruits, _PERCENTILES[rule]).f)
        ours = {
            "ratio": our_ratio,
            "F": our_f,
            "quota": _quota(COD, profile, our_f),
            "F at the published ratio": float(profile.f_replacement([1.0], [ratio]).f),
            "quota at the published F": _quota(COD, profile, f),
        }
        rows += beside(rule, ours, list(ours.values()), (ratio, f, quota, f, quota))
    first, last = _YEARS[table]
    title = (
        f"Table {table}: cod in 1993, by the recruits per kg of spawners in {first}-{last} "
        "(quotas in million tonnes)"
    )
    return Section(title, compared(rows), _NOTES_2_AND_3[table])


def _per_recruit(
    stock: Stock, profile: AgeProfile, published: dict[str, tuple[float, float]]
) -> list[tuple]:
    rows = []
    for rule, (f, quota) in published.items():
        our_f = float(profile.f_slope(_SLOPES[rule]).f)
        ours = [our_f, _quota(stock, profile, our_f), _quota(stock, profile, f)]
        rows += beside(rule, ("F", "quota", "quota at the published F"), ours, (f, quota, quota))
    return rows


def _table_4() -> Section:
    *younger, _, _ = COD.f
    level = COD._replace(f=(*younger, younger[-1], younger[-1])).profile(_COD_M)
    note = (
        "The cod are those of Table 2. ICES's F of 1993 at ages 14 and 15+ is three times the "
        "mean, which steepens the yield at F = 0 and so lowers every Fp. With the F of age 13 at "
        f"those ages, F0.1 would be {float(level.f_slope(_SLOPES['F0.1']).f):.3f}. Fmax "
        "agrees by chance: Table 6 shows how far it moves with M."
    )
    return Section(
        "Table 4: cod in 1993, by yield per recruit (quotas in million tonnes)",
        compared(_per_recruit(COD, COD.profile(_COD_M), _TABLE_4)),
        note,
    )


def _table_5() -> Section:
    note = (
        "The weights and maturity of ages 3-12+ are ICES's for 1993, and the numbers and selection "
        "are from SAM's fit to ICES's data of 1988-2017. The report says only that M is 0.13 to "
        "0.23 and highest for the oldest, so ours rises evenly over that range. It does not say "
        "which ages its F is the mean of, and ours is of 5-10. At the published F this stock gives "
        "larger quotas than the report's did. The yield is almost flat around Fmax, which small "
        "differences therefore move far."
    )
    return Section(
        "Table 5: herring in 1993, by yield per recruit (quotas in million tonnes)",
        compared(_per_recruit(HERRING, HERRING.profile(_HERRING_M), _TABLE_5)),
        note,
    )


def _table_6() -> Section:
    def f_of(rule: str, profile: AgeProfile) -> float:
        if rule in _SLOPES:
            return float(profile.f_slope(_SLOPES[rule]).f)
        return float(profile.f_replacement(*_history(3), _PERCENTILES[rule]).f)

    profiles = {f"F at M {m}": COD.profile(m) for m in _MORTALITIES}
    rows = []
    for rule, published in _TABLE_6.items():
        rows += beside(rule, profiles, [f_of(rule, own) for own in profiles.values()], published)
    note = (
        "The cod are those of Table 3, and differ from the report's as there. Only M changes: the "
        "assessment is not made again, so the ratios and the selection stay. As in the report, a "
        "higher M lowers Fhigh, Fmed and Flow, and raises Fmax and F0.1. From an M of 0.3 our "
        "yield is almost flat around Fmax, which is then far above the report's."
    )
    return Section("Table 6: cod's F in 1993, by natural mortality", compared(rows), note)

"""The probing scenarios of Hagen et al. (1995): their settings, and the published rows."""

from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.management import Outcome, TargetF

_LOW_CATCH = 100.0  # thousand tonnes; the report does not say where a catch is low
_LOW_CATCH_WIDTH = 30.0  # of the smooth step that gives the calibration a gradient there


class Row(NamedTuple):
    """A row of a table. Biomass is in million tonnes, and recruits are in billions."""

    table: int
    label: str
    species: str
    changes: dict[str, Any]
    published: dict[str, float]


@numpy_unless_traced
def statistics(
    xp: ModuleType, outcome: Outcome, species: str, smooth: bool = False
) -> dict[str, Array]:
    """The report's statistics of a 100-year run, averaged over replicates."""
    own = outcome[species]
    low = own.catch < _LOW_CATCH
    if smooth:
        low = (1 + xp.tanh((_LOW_CATCH - own.catch) / _LOW_CATCH_WIDTH)) / 2
    return {
        "stock": own.biomass.mean() / 1000,
        "mature": own.spawning_biomass.mean() / 1000,
        "catch": own.catch.mean() / 1000,
        "quota": own.quota.mean() / 1000,
        "least catch": own.catch.min(axis=1).mean() / 1000,
        "most catch": own.catch.max(axis=1).mean() / 1000,
        "recruits": own.numbers[..., 1].mean() / 1000,
        "F": own.estimated_f.mean(),
        "years of low catch": 100 * xp.mean(low, dtype=own.catch.dtype),
    }


def _cod(
    table: int, rule: str, published: tuple, m: float = 0.2, vpa_m: float = 0.2, limit: float = 45
) -> Row:
    settings = {"M": (m, 0.2), "VPA M": (vpa_m, 0.2), "from cm": (limit, 45)}
    label = ", ".join([rule, *(f"{k} {v:g}" for k, (v, usual) in settings.items() if v != usual)])
    changes = {
        "cod.decide": TargetF(rule),
        "cod.natural_mortality": m,
        "cod.assess.natural_mortality": vpa_m,
        "cod.fishery.min_length": limit,
    }
    columns = "stock", "mature", "catch", "recruits", "F"
    return Row(table, label, "cod", changes, dict(zip(columns, published, strict=True)))


def _overfished_cod(rule: str, *published: float) -> Row:
    # The column headed "VPA stock" repeats the mature stock of Table 7, and is read as that.
    columns = dict(zip(("stock", "mature", "catch", "quota", "F"), published, strict=True))
    changes = {"cod.decide": TargetF(rule), "cod.fishery.overfishing": 0.4}
    return Row(12, f"{rule}, 40% overfishing", "cod", changes, columns)


def _herring(table: int, rule: str, published: tuple, ceiling: float = 0, limit: float = 0) -> Row:
    label, changes = (
        rule,
        {"herring.decide": TargetF(rule), "herring.fishery.overfishing": 0.4 * (table == 16)},
    )
    if ceiling:
        label, changes = (
            f"{label}, at most {ceiling}",
            changes | {"herring.implement.ceiling": 1000 * ceiling},
        )
    if limit:
        low = {
            "herring.implement.spawning_limit": 1000 * limit,
            "herring.implement.low_quota": 40.0,
        }
        label, changes = f"{label}, SSB limit {limit}", changes | low
    columns = [
        "stock",
        "mature",
        "catch",
        *["quota"] * (table == 16),
        "least catch",
        "most catch",
        "F",
    ]
    label += ", 40% overfishing" * (table == 16)
    return Row(table, label, "herring", changes, dict(zip(columns, published, strict=False)))


def _capelin(target: float, floor: float, *published: float) -> Row:
    columns = dict(zip(("stock", "mature", "catch", "years of low catch"), published, strict=True))
    changes = {"capelin.decide.target": 1000 * target, "capelin.implement.floor": 1000 * floor}
    return Row(
        17, f"target {target}" + f", at least {floor}" * bool(floor), "capelin", changes, columns
    )


# The other species are managed as in these three rows, which are the only ones calibrated on.
CALIBRATION = (
    _cod(7, "Fmax", (2.9, 1.19, 0.49, 0.76, 0.24)),
    _herring(14, "F0.1", (4.2, 1.9, 0.48, 0.20, 1.26, 0.19)),
    _capelin(0.5, 0.0, 3.2, 0.43, 1.0, 40),
)
BASE = {path: value for row in CALIBRATION for path, value in row.changes.items()}
PREDICTIONS = (
    _cod(7, "F0.1", (3.5, 1.80, 0.43, 0.74, 0.16)),
    _cod(7, "Fmed", (2.7, 1.07, 0.49, 0.77, 0.27)),
    _cod(7, "Flow", (3.3, 1.61, 0.44, 0.72, 0.18)),
    _cod(9, "Fmax", (2.5, 0.98, 0.24, 0.84, 0.24), m=0.3),
    _cod(9, "Fmed", (2.2, 0.77, 0.28, 0.80, 0.30), m=0.3),
    _cod(9, "Fmax", (1.7, 0.40, 0.33, 0.75, 0.34), m=0.3, vpa_m=0.3),
    _cod(9, "Fmed", (2.4, 0.90, 0.26, 0.83, 0.18), m=0.3, vpa_m=0.3),
    _cod(10, "Fmax", (3.2, 1.39, 0.80, 0.69, 0.24), m=0.1),
    _cod(10, "Fmed", (2.8, 1.01, 0.78, 0.70, 0.31), m=0.1),
    _cod(10, "Fmax", (4.9, 2.92, 0.78, 0.65, 0.20), m=0.1, vpa_m=0.1),
    _cod(10, "Fmed", (3.1, 1.25, 0.79, 0.70, 0.36), m=0.1, vpa_m=0.1),
    _cod(11, "Fmax", (4.2, 2.42, 0.33, 0.73, 0.19), vpa_m=0.1),
    _cod(11, "Fmax", (1.8, 0.43, 0.47, 0.69, 0.36), vpa_m=0.3),
    _cod(11, "Fmed", (2.7, 1.06, 0.47, 0.76, 0.36), vpa_m=0.1),
    _cod(11, "Fmed", (2.4, 0.84, 0.51, 0.77, 0.23), vpa_m=0.3),
    _overfished_cod("Fmax", 2.8, 1.12, 0.48, 0.34, 0.24),
    _overfished_cod("Fmed", 2.7, 1.10, 0.47, 0.34, 0.27),
    _cod(13, "Fmax", (3.0, 1.40, 0.47, 0.80, 0.19), limit=35),
    _cod(13, "Fmed", (2.7, 1.14, 0.46, 0.80, 0.22), limit=35),
    _herring(14, "F0.3", (6.2, 3.4, 0.44, 0.17, 0.83, 0.11)),
    _herring(15, "F0.1", (4.7, 2.3, 0.50, 0.27, 0.60), 0.6),
    _herring(15, "F0.3", (6.0, 3.3, 0.42, 0.17, 0.60), 0.6),
    _herring(15, "F0.1", (6.4, 3.6, 0.41, 0.04, 0.60), 0.6, 2.5),
    _herring(15, "F0.3", (6.2, 3.5, 0.36, 0.04, 0.60), 0.6, 2.5),
    _herring(16, "F0.1", (3.3, 1.3, 0.50, 0.36, 0.18, 1.28)),
    _herring(16, "F0.3", (4.7, 2.3, 0.47, 0.34, 0.23, 1.11)),
    _herring(16, "F0.1", (3.2, 1.3, 0.47, 0.34, 0.14, 0.85), 0.6),
    _herring(16, "F0.3", (4.7, 2.3, 0.46, 0.33, 0.19, 0.86), 0.6),
    _herring(16, "F0.1", (3.7, 1.7, 0.46, 0.33, 0.16, 0.62), 0.43),
    _herring(16, "F0.3", (5.5, 2.8, 0.49, 0.35, 0.19, 0.62), 0.43),
    _capelin(0.5, 0.1, 2.9, 0.35, 1.0, 40),
    _capelin(0.1, 0.0, 2.8, 0.10, 1.0, 50),
)

"""Scenario files: an experiment in TOML."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.core.errors import require_choice, unknown_name
from jaxfish.io.files import PathLike, read_toml
from jaxfish.io.stored import load_solution
from jaxfish.management import (
    CapTool,
    Case,
    CodPlan,
    HerringPlan,
    Scenario,
    SpawningTarget,
    TargetF,
    barents_scenario,
    cross,
    optimal_rules,
    uncertainty_scenarios,
)
from jaxfish.management.strategies import strategy_changes

# Each setting's default, least and most.
_NUMBERS = {
    "years": (100, 2, 10_000),
    "replicates": (100, 1, 1_000_000),
    "seed": (0, 0, 2**32 - 1),
    "skip": (0, 0, 9_999),
    "discount": (0.05, 0, 1),
}
_TABLES = ("set", "species", "strategies", "factors", "limits")
_RULES = {
    "captool": CapTool,
    "cod-plan": CodPlan,
    "herring-plan": HerringPlan,
    "spawning-target": SpawningTarget,
}
_MOST_CASES = 1000


class Experiment(NamedTuple):
    """The cases of a scenario file, and how to run and judge them."""

    cases: list[Case]
    limits: dict[str, float]
    years: int
    replicates: int
    seed: int
    skip: int
    discount: float


def read_experiment(path: PathLike) -> Experiment:
    """Read a scenario file. A strategy that is an optimal policy is solved here."""
    return read_toml(path, lambda content: _experiment(content, Path(path).parent))


def _experiment(content: dict[str, Any], folder: Path) -> Experiment:
    keys = *_NUMBERS, *_TABLES, "without", "design"
    if unknown := content.keys() - keys:
        raise unknown_name("key", min(unknown), keys)
    numbers: Any = {
        name: _number(name, content.get(name, d), type(d), *r) for name, (d, *r) in _NUMBERS.items()
    }
    if numbers["skip"] >= numbers["years"]:
        raise ValueError("skip must be less than years.")
    tables = {name: _table(name, content.get(name, {})) for name in _TABLES}
    base = _with_species(barents_scenario(), tables["species"], content.get("without", []))
    base = base.changed(_changes(tables["set"]))
    limits = {
        name: _number(f"limits.{name}", value, float, 0, math.inf)
        for name, value in tables["limits"].items()
    }
    if unknown := limits.keys() - base.world.species.keys():
        raise unknown_name("species", min(unknown), base.world.species)

    factors: dict[str, Any] = {}
    for path, values in _flat(tables["factors"]):
        if not isinstance(values, list):
            raise ValueError(f"The factor {path} must be a list of values.")
        factors[path] = {str(value): _changes({path: value}) for value in values}
    if math.prod(map(len, factors.values())) * max(len(tables["strategies"]), 1) > _MOST_CASES:
        raise ValueError(f"The strategies and factors make more than {_MOST_CASES:,} cases.")
    require_choice("design", design := content.get("design", "crossed"), ("crossed", "uncertainty"))
    if design == "uncertainty":
        if factors or tables["strategies"]:
            raise ValueError("The uncertainty design has its own factors and strategies.")
        return Experiment(uncertainty_scenarios(base), limits, **numbers)
    strategies = {
        name: _strategy(name, own, base, folder) for name, own in tables["strategies"].items()
    }
    return Experiment(
        cross(base, {"strategy": strategies or {"reference": {}}, **factors}), limits, **numbers
    )


def _number(name: str, value: Any, kind: type, least: float, most: float) -> Any:
    if type(value) not in (int, kind) or not least <= value <= most:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{name} must be {wanted} from {least:,} to {most:,}, not {value!r}.")
    return value


def _table(name: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, as in [{name}].")
    return dict(value)


def _with_species(base: Scenario, added: dict[str, Any], dropped: object) -> Scenario:
    for name, own in added.items():
        like = (settings := _table(f"species.{name}", own)).pop("like", None)
        if (
            not isinstance(like, str)
            or like not in base.strategy
            or "." in name
            or name == "climate"
        ):
            raise ValueError(
                f"species.{name} needs a plain name and like = one of {', '.join(base.strategy)}."
            )
        world = base.world.replace(species={**base.world.species, name: base.world.species[like]})
        base = Scenario(world, {**base.strategy, name: base.strategy[like]}).changed(
            _changes({name: settings})
        )
    if not (isinstance(dropped, list) and all(isinstance(name, str) for name in dropped)):
        raise ValueError('without must be a list of species, such as ["herring"].')
    return base.without(*dropped)


def _strategy(name: str, table: object, base: Scenario, folder: Path) -> dict[str, Any]:
    table = _table(f"strategies.{name}", table)
    changes = strategy_changes(str(table.pop("preset", "reference")))
    if "solution" in table:
        solution = load_solution(folder / str(table.pop("solution")))
        changes |= optimal_rules(solution, table.pop("remove_ridge", False) is True)
    present = {
        path: value for path, value in changes.items() if path.partition(".")[0] in base.strategy
    }
    return present | _changes(table)


def _changes(table: dict[str, Any]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for path, value in _flat(table):
        if path.endswith(".decide.rule") or path.endswith(".decide"):
            # The rule comes first, since the other keys may be its parameters.
            changes = {path.removesuffix(".rule"): _rule(path, value), **changes}
        else:
            changes[path] = value
    return changes


def _rule(path: str, value: Any) -> Any:
    if isinstance(value, str) and not value.lower().startswith("f"):
        if value not in _RULES:
            raise unknown_name("rule", value, [*_RULES, "Flow", "Fmed", "Fhigh", "Fmax", "F0.1"])
        return _RULES[value]()
    return TargetF(value if isinstance(value, str) else _number(path, value, float, 0, 10))


def _flat(table: dict[str, Any], before: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from (
            _flat(value, f"{before}{key}.") if isinstance(value, dict) else [(before + key, value)]
        )

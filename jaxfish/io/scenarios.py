"""Scenario files: an experiment in TOML."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxfish.assessment.given import least_spawning_biomass
from jaxfish.core.errors import require_choice, unknown_name
from jaxfish.core.model import Model
from jaxfish.core.ranges import DISCOUNT, RATE, Range
from jaxfish.ecosystem import ByYear
from jaxfish.ecosystem.barents.seas import Sea
from jaxfish.ecosystem.by_age.stock import require_in_range
from jaxfish.ecosystem.quantities import IN_THE_SEA, split_path
from jaxfish.io.files import PathLike, TomlTable, read_toml
from jaxfish.io.scenario_stocks import stock_from
from jaxfish.io.stored import load_solution
from jaxfish.management import (
    CapTool,
    Case,
    CodPlan,
    HerringPlan,
    IcesRule,
    Scenario,
    SpawningTarget,
    TargetF,
    barents_scenario,
    cross,
    optimal_rules,
    stock_scenario,
    uncertainty_scenarios,
)
from jaxfish.management.experiments import Levels
from jaxfish.management.rules import REFERENCE_POINTS
from jaxfish.management.strategies import strategy_changes


class _Setting(NamedTuple):
    """A number at the top of a file. It must be whole if its default is."""

    default: float
    within: Range


REPLICATES = Range(1, 1_000_000)
_NUMBERS = {
    "years": _Setting(100, Range(2, 10_000)),
    "replicates": _Setting(100, REPLICATES),
    "seed": _Setting(0, Range(0, 2**32 - 1)),
    "skip": _Setting(0, Range(0)),
    "discount": _Setting(0.05, DISCOUNT),
}
_TABLES = ("set", "stocks", "species", "strategies", "factors", "limits")
_RULES: dict[str, Callable[..., Model]] = {
    "captool": CapTool,
    "cod-plan": CodPlan,
    "herring-plan": HerringPlan,
    "ices": IcesRule,
    "spawning-target": SpawningTarget,
}
_MOST_CASES = 1000


class Experiment(NamedTuple):
    """The cases of a scenario file, and how to run and judge them.

    Attributes:
        cases: one for each combination of the strategies and the factors.
        limits: of the spawning biomass, by species, in thousand tonnes.
        years: how many each case runs.
        replicates: of each case.
        seed: of the key that all cases share.
        skip: how many of the first years the measures leave out.
        discount: the yearly rate for the present value.
    """

    cases: list[Case]
    limits: dict[str, float]
    years: int
    replicates: int
    seed: int
    skip: int
    discount: float


def read_experiment(path: PathLike) -> Experiment:
    """Read a scenario file. A strategy that is an optimal policy is solved here.

    Args:
        path: a TOML file. The paths within it start from its folder.

    Returns:
        Its cases, with the settings for `management.evaluate` and `management.performance`.
    """
    return read_toml(path, lambda content: _experiment(content, Path(path).parent))


def _experiment(content: TomlTable, folder: Path) -> Experiment:
    keys = *_NUMBERS, *_TABLES, "without", "design", "sea"
    if unknown := content.keys() - keys:
        raise unknown_name("key", min(unknown), keys)
    numbers = {
        name: _number(name, content.get(name, default), type(default), within)
        for name, (default, within) in _NUMBERS.items()
    }
    if numbers["skip"] >= numbers["years"]:
        raise ValueError("skip must be less than years.")
    tables = {name: _table(name, content.get(name, {})) for name in _TABLES}
    base = _base(content, folder, numbers["seed"])
    base = _with_species(base, tables["species"], content.get("without", []))
    base = base.changed(_changes(tables["set"]))
    limits = _limits(tables["limits"], base)
    cases = _cases(base, content.get("design", "crossed"), tables, folder)
    return Experiment(cases, limits, **numbers)


def _cases(
    base: Scenario, design: object, tables: dict[str, TomlTable], folder: Path
) -> list[Case]:
    factors: dict[str, Levels] = {}
    for path, values in _flat(tables["factors"]):
        if not isinstance(values, list):
            raise ValueError(f"The factor {path} must be a list of values.")
        factors[path] = {str(value): _changes({path: value}) for value in values}
    if math.prod(map(len, factors.values())) * max(len(tables["strategies"]), 1) > _MOST_CASES:
        raise ValueError(f"The strategies and factors make more than {_MOST_CASES:,} cases.")
    require_choice("design", design, ("crossed", "uncertainty"))
    if design == "uncertainty":
        if factors or tables["strategies"]:
            raise ValueError("The uncertainty design has its own factors and strategies.")
        return uncertainty_scenarios(base)
    strategies = {
        name: _strategy(name, own, base, folder) for name, own in tables["strategies"].items()
    }
    return cross(base, {"strategy": strategies or {"reference": {}}, **factors})


def _base(content: TomlTable, folder: Path, seed: int) -> Scenario:
    if "stocks" not in content:
        return barents_scenario(sea=cast(Sea, str(content.get("sea", "1995"))))
    if clash := content.keys() & {"sea", "species"}:
        raise ValueError(f"A scenario with [stocks] has no Barents Sea, and so no {min(clash)}.")
    return stock_scenario(
        {name: stock_from(name, own, folder, seed) for name, own in _stocks(content["stocks"])}
    )


def _stocks(tables: TomlTable, before: str = "") -> Iterator[tuple[str, TomlTable]]:
    """Each stock's name and table. TOML reads [stocks.cod.27.47d20] as tables within tables."""
    for key, value in tables.items():
        table = _table(f"stocks.{before}{key}", value)
        inner = {name: own for name, own in table.items() if isinstance(own, dict)}
        if len(inner) < len(table) or not table:
            yield before + key, {name: own for name, own in table.items() if name not in inner}
        yield from _stocks(inner, f"{before}{key}.")


def _limits(table: TomlTable, base: Scenario) -> dict[str, float]:
    stocks, given = base.world.species, dict(_flat(table))
    if unknown := given.keys() - stocks.keys():
        raise unknown_name("species", min(unknown), stocks)
    limits = {name: _number(f"limits.{name}", v, float, Range(0)) for name, v in given.items()}
    for name, stock in stocks.items():
        if base.world._is_by_age:
            limits.setdefault(name, least_spawning_biomass(stock.past))
            require_in_range(f"limits.{name}", limits[name], stock.past.spawning_biomass)
        else:
            IN_THE_SEA.require(f"limits.{name}, in thousand tonnes,", limits.get(name))
    return limits


def _number(name: str, value: Any, kind: type, within: Range) -> Any:
    if type(value) not in (int, kind):
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    within.require(name, value)
    return value


def _table(name: str, value: object) -> TomlTable:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, as in [{name}].")
    return dict(value)


def _species(tables: TomlTable, before: str = "") -> Iterator[tuple[str, TomlTable]]:
    """As `_stocks`, for tables that have a `like`, and may hold tables of their own."""
    for key, value in tables.items():
        table = _table(f"species.{before}{key}", value)
        if "like" not in table and any(path.endswith(".like") for path, _ in _flat(table)):
            yield from _species(table, f"{before}{key}.")
        else:
            yield before + key, table


def _with_species(base: Scenario, added: TomlTable, dropped: object) -> Scenario:
    for name, settings in _species(added):
        like = settings.pop("like", None)
        if not (isinstance(like, str) and like in base.strategy):
            raise ValueError(f"species.{name} needs like = one of {', '.join(base.strategy)}.")
        world = base.world.replace(species={**base.world.species, name: base.world.species[like]})
        base = Scenario(world, {**base.strategy, name: base.strategy[like]})
        base = base.changed(_changes({name: settings}))
    if not (isinstance(dropped, list) and all(isinstance(name, str) for name in dropped)):
        raise ValueError('without must be a list of species, such as ["herring"].')
    return base.without(*dropped)


def _strategy(name: str, table: object, base: Scenario, folder: Path) -> dict[str, Any]:
    table = _table(f"strategies.{name}", table)
    if base.world._is_by_age:
        if not isinstance(table.get("preset", {}), dict):
            raise ValueError(f"strategies.{name} has a preset, but those are for the Barents Sea.")
        if isinstance(table.get("solution", {}), dict):  # absent, or the name of a stock
            return _changes(table)
    changes = strategy_changes(str(table.pop("preset", "reference")))
    if "solution" in table:
        remove_ridge = table.pop("remove_ridge", False)
        if not isinstance(remove_ridge, bool):
            raise ValueError(
                f"strategies.{name}.remove_ridge must be true or false, not {remove_ridge!r}."
            )
        changes |= optimal_rules(load_solution(folder / str(table.pop("solution"))), remove_ridge)
    present = {
        path: value
        for path, value in changes.items()
        if split_path(base.strategy, path)[0] in base.strategy
    }
    return present | _changes(table)


def _changes(table: TomlTable) -> dict[str, Any]:
    """A rule or an assessment comes first, since the other keys may be its parameters."""
    flat = {path: _series(path, value) for path, value in _flat(table)}
    parts: dict[str, Model | str] = {}
    others = {}
    for path, value in flat.items():
        if path.endswith((".decide.rule", ".decide")):
            parts[path.removesuffix(".rule")] = _rule(path, value, flat)
        elif path.endswith((".assess.method", ".assess")):
            parts[path.removesuffix(".method")] = str(value)
        else:
            others[path] = value
    return parts | others


def _rule(path: str, value: Any, flat: TomlTable) -> Model:
    if isinstance(value, ByYear):
        return TargetF(value)
    if not isinstance(value, str):
        return TargetF(_number(f"The F of {path}", value, float, RATE))
    if value.lower().startswith("f"):
        return TargetF(value)
    if value not in _RULES:
        raise unknown_name("rule", value, [*_RULES, *REFERENCE_POINTS])
    if value != "ices":
        return _RULES[value]()
    decide = path.removesuffix(".rule")
    if not {f"{decide}.f", f"{decide}.trigger"} <= flat.keys():
        raise ValueError(f'{decide} needs all of {{ rule = "ices", f = ..., trigger = ... }}.')
    return IcesRule(0.0, 0.0)  # the two are then set, and checked, like any other key


def _series(path: str, value: Any) -> Any:
    """{ by_year = [0.1, 0.2] }, or { by_year = { 1 = 0.1, 20 = 0.2 } }."""
    if not isinstance(value, dict):
        return value
    given = value["by_year"]
    if isinstance(given, dict):
        given = {int(year) if year.isdecimal() else year: own for year, own in given.items()}
    try:
        return ByYear(given)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _flat(table: TomlTable, before: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested tables, by their dotted paths. A series by year is one value."""
    for key, value in table.items():
        if isinstance(value, dict) and list(value) != ["by_year"]:
            yield from _flat(value, f"{before}{key}.")
        else:
            yield before + key, value

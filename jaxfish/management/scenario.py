"""A world, and the procedure that manages each of its species."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfish.core.errors import known, unknown_name
from jaxfish.core.model import Model
from jaxfish.ecosystem.quantities import (
    MOST_AGES,
    found_at,
    parts,
    require_possible,
    split_path,
    with_value,
)
from jaxfish.ecosystem.world import Ecosystem, require_possible_world
from jaxfish.management.assess.estimate import Estimate
from jaxfish.management.assess.named import assessment_named
from jaxfish.management.observe import Truth
from jaxfish.management.rules import Limits, Situation, for_own_stock

SomeModel = TypeVar("SomeModel", bound=Model)

_STEPS = ("observe", "assess", "decide", "implement")


class Procedure(Model):
    """The four steps of managing one species. Each may be any JAX function, of one replicate.

    Attributes:
        observe: `observe(truth, key)` makes the year's sample of a `Truth`. It is a `Sample`, or
            any pytree that `assess` can read. See `TrawlSurveys`, `AgeSurvey` and `AcousticSurvey`.
        assess: `assess(history, ages, previous)` makes an `Estimate` from the stacked samples of up
            to 30 years, the stock's ages, and last year's estimate. That is all zeros in the first
            year, and None in a call that only finds the shapes.
        decide: `decide(situation)` advises a catch in thousand tonnes, from a `Situation`.
        implement: `implement(advice, situation)` sets the quota, in thousand tonnes.
    """

    observe: Callable[[Truth, PRNGKeyArray], PyTree]
    assess: Callable[[PyTree, range, Estimate | None], Estimate]
    decide: Callable[[Situation], Array]
    implement: Callable[[Array, Situation], Array] = eqx.field(default_factory=Limits)


class Scenario(Model):
    """A world, and how each of its species is managed.

    Parts are addressed by paths such as "cod.natural_mortality", "cod.decide.level" and
    "climate.amplitude". `scenario[path]` reads one, and `changed` sets them.

    Attributes:
        world: the stocks as they really are.
        strategy: a procedure by species. A species without one is not fished.
    """

    world: Ecosystem
    strategy: dict[str, Procedure]

    def __getitem__(self, path: str) -> PyTree:
        return found_at(self._tree(), path)

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with some values or parts changed. New numbers do not recompile.

        Args:
            changes: numbers, series `ByYear` or whole parts, by path, applied in their order. An
                assessment may go by name: "emulator", "vpa", "separable-vpa" or "state-space".

        Returns:
            The changed scenario, which has been `checked`.
        """
        return self._changed(changes).checked()

    def _changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """Not yet checked: a floor may be above its ceiling until a later change raises that."""
        tree = self._tree()
        for path, value in changes.items():
            _require_spelt_right(path, value, self.world.species)
            name, part = split_path(tree, path)
            if part == "decide" and isinstance(value, int | float | str):
                raise ValueError(f"{path} must be a rule, such as TargetF({value!r}).")
            if part == "assess" and isinstance(value, str):
                present = found_at(tree, path)
                value = assessment_named(value, self.world.species[name], present)
            if self.world._is_by_age:
                value = for_own_stock(value)
            tree = with_value(tree, path, value)
            if part in ("first_age", "last_age"):
                tree = _with_reporting_at_all_ages(tree, name)
        species = {name: _with_parts(own, tree[name]) for name, own in self.world.species.items()}
        strategy = {
            name: Procedure(*(tree[name][step] for step in _STEPS)) for name in self.strategy
        }
        climate = self.world.climate if self.world._is_by_age else tree["climate"]
        if isinstance(climate, Mapping):
            climate = _with_parts(self.world.climate, climate)
        return Scenario(Ecosystem(species, climate), strategy)

    def without(self, *names: str) -> "Scenario":
        """The scenario with some species gone.

        Args:
            *names: the species to leave out.

        Returns:
            A copy that holds the others, and their procedures.
        """
        if unknown := set(names) - set(self.world.species):
            raise unknown_name("species", min(unknown), self.world.species)
        kept = {name: own for name, own in self.strategy.items() if name not in names}
        return Scenario(self.world.without(*names), kept)

    def checked(self) -> "Scenario":
        """Refuse any value that is impossible, with a `ValueError` that names its path.

        Returns:
            The scenario itself.
        """
        if unknown := self.strategy.keys() - self.world.species.keys():
            raise unknown_name("species", min(unknown), self.world.species)
        require_possible_world(self.world)
        require_possible(self.strategy)
        return self

    def _tree(self) -> dict[str, PyTree]:
        """What paths address: each species' own parts, beside the steps of its procedure."""
        merged = {
            name: parts(own) | parts(self.strategy.get(name))
            for name, own in self.world.species.items()
        }
        if self.world._is_by_age:
            return merged
        if "climate" in merged:  # a species of that name has no field in common with the climate
            return {**merged, "climate": parts(self.world.climate) | merged["climate"]}
        return {**merged, "climate": self.world.climate}


def _with_parts(model: SomeModel, found: Mapping[str, PyTree]) -> SomeModel:
    return model.replace(**{name: found[name] for name in parts(model)})


def _require_spelt_right(path: str, value: object, species: Mapping[str, object]) -> None:
    """A link to an absent species has no effect, which would hide a slip in its name."""
    if not (path.endswith((".rival", ".predator")) and isinstance(value, str)):
        return
    if value not in species and difflib.get_close_matches(value.lower(), species):
        raise unknown_name(f"species in {path}:", value, species)


def _with_reporting_at_all_ages(tree: dict[str, PyTree], name: str) -> dict[str, PyTree]:
    """Reporting that is the same at all ages stays so when the ages change."""
    own = tree[name]
    reporting = known(getattr(own.get("observe"), "reporting", 1.0))
    if reporting is None or reporting.ndim == 0:  # as for a series by year
        return tree
    ages = np.clip(own["last_age"] - own["first_age"] + 1, 1, MOST_AGES)  # `checked` refuses more
    same = np.full(ages, reporting[0]) if np.ptp(reporting) == 0 else reporting
    return {**tree, name: {**own, "observe": own["observe"].replace(reporting=same)}}

"""The names and units that results carry into tables, files and figures."""

import dataclasses
from typing import Any, NamedTuple

from jaxfish.control.problems.problem import variables
from jaxfish.core.model import Variable


class Labels(NamedTuple):
    model: str
    states: tuple[Variable, ...]
    controls: tuple[Variable, ...]
    value_unit: str
    parameter_units: tuple[tuple[str, str], ...]


def labels_of(problem: Any, states: int, controls: int) -> Labels:
    units = tuple((f.name, f.metadata.get("unit", "")) for f in dataclasses.fields(problem))
    names = variables(problem, states, controls)
    return Labels(type(problem).__name__, *names, problem.value_unit, units)

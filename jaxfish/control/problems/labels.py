"""The names and units that results carry into tables, files and figures."""

import dataclasses
from typing import Any, NamedTuple

from jaxfish.control.problems.problem import variables
from jaxfish.core.model import Variable
from jaxfish.core.tables import free_name


class Labels(NamedTuple):
    model: str
    states: tuple[Variable, ...]
    controls: tuple[Variable, ...]
    value_unit: str
    parameter_units: tuple[tuple[str, str], ...]


def apart_from(labels: Labels, *columns: str) -> Labels:
    """The labels for a table that has these `columns` too. A state called "value" gives way."""
    names: list[str] = []
    for name, _ in labels.states + labels.controls:
        names.append(free_name(name, [*columns, *names]))
    renamed = tuple(map(Variable, names, (unit for _, unit in labels.states + labels.controls)))
    split = len(labels.states)
    return labels._replace(states=renamed[:split], controls=renamed[split:])


def labels_of(problem: Any, states: int, controls: int) -> Labels:
    units = tuple((f.name, f.metadata.get("unit", "")) for f in dataclasses.fields(problem))
    names = variables(problem, states, controls)
    return Labels(type(problem).__name__, *names, problem.value_unit, units)

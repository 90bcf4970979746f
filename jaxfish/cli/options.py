"""How the text of an option is read."""

import dataclasses
import json
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax

from jaxfish.cli.flags.control import Fit, Solve
from jaxfish.core.model import Variable
from jaxfish.core.settings import default_device

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


def all_devices() -> list[jax.Device] | None:
    """Every device of the job that is of the default one's kind, or None if there is just one."""
    devices = jax.devices(default_device().platform)
    return devices if len(devices) > 1 else None


def refuse_unused(flags: "DataclassInstance", names: Collection[str], reason: str) -> None:
    """Refuse a flag that was given, but that the chosen method would ignore."""
    for field in dataclasses.fields(flags):
        if field.name in names and getattr(flags, field.name) != field.default:
            raise ValueError(f"--{field.name.replace('_', '-')} {reason}.")


def pairs(option: str, given: list[str] | None, names: Collection[str] = ()) -> dict[str, str]:
    """A hyphen in a name stands for an underscore, unless the name is one of `names`."""
    found = {}
    for text in given or ():
        name, equals, value = text.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise ValueError(f"{option} takes NAME=VALUE, not {text!r}.")
        name = name.strip()
        found[name if name in names else name.replace("-", "_")] = value.strip()
    return found


def literal(text: str) -> Any:
    """A number, a boolean or a list; any other text stays as it is."""
    for read in (json.loads, float):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def numbers(option: str, text: str, count: int | None = None) -> list[float]:
    try:
        values = [float(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise ValueError(f"{option} takes numbers separated by commas, not {text!r}.")
    if count not in (None, len(values)):
        raise ValueError(f"{option} needs {count} numbers, but {text!r} has {len(values)}.")
    return values


def span(option: str, text: str | None) -> tuple[int, int] | None:
    """The first and the last of some ages or years, as in 5-10."""
    if text is None:
        return None
    first, last = numbers(option, text.replace("-", ","), 2)
    if not (first.is_integer() and last.is_integer()):
        raise ValueError(f"{option} takes two whole numbers, as in 5-10, not {text!r}.")
    return int(first), int(last)


def reading(flags: Fit | Solve, variables: Sequence[Variable]) -> dict[str, Any]:
    """The table options, as `read_table` takes them."""
    units, names = flags.units or [], [name for name, _ in variables]
    for_all = len(units) == 1 and "=" not in units[0]
    return {
        "columns": pairs("--column", flags.columns, names),
        "units": units[0] if for_all else pairs("--unit", units, names),
        "stock": flags.stock,
        "assessment": flags.assessment,
        "decimal": flags.decimal,
        "sheet": flags.sheet,
    }

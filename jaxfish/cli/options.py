"""Options that several commands share, and how their text is read."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
from typer import Option

from jaxfish.control.chains.schemes import MarkovChain, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid, resized
from jaxfish.control.hjb.solve import grid_for
from jaxfish.control.problems.problem import ControlProblem

Out = Annotated[Path | None, Option("--out", metavar="DIR", help="Write results and figures here.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter.")]
Parameters = Annotated[Path | None, Option(metavar="FILE", help="Parameters that `fit` wrote.")]
Precision = Annotated[Literal["float64", "float32"], Option(help="The floating-point type.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The random seed.")]

Nodes = Annotated[str | None, Option("--grid", metavar="N[,N...]", help="Nodes on each axis.")]
Lower = Annotated[str | None, Option(metavar="X[,X...]", help="The grid's lower corner.")]
Upper = Annotated[str | None, Option(metavar="X[,X...]", help="The grid's upper corner.")]
SchemeName = Annotated[Literal["markov-chain", "semi-lagrangian"], Option(help="The scheme.")]

Columns = Annotated[
    list[str] | None, Option("--column", metavar="NAME=HEADER", help="A variable's column.")
]
Units = Annotated[
    list[str] | None, Option("--unit", metavar="[NAME=]UNIT", help="The file's unit of mass.")
]
Stock = Annotated[str | None, Option(help="Which stock of an ICES export to read.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The file's decimal mark.")]
SheetName = Annotated[str | None, Option("--sheet", help="Which sheet of a workbook to read.")]


def use_precision(precision: str) -> None:
    jax.config.update("jax_enable_x64", precision == "float64")


def all_devices() -> Any:
    """Every device of the job, or None if there is just one."""
    return jax.devices() if jax.device_count() > 1 else None


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    found = {}
    for text in given or ():
        name, equals, value = text.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise ValueError(f"{option} takes NAME=VALUE, not {text!r}.")
        found[name.strip().replace("-", "_")] = value.strip()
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


def reading(columns: Any, units: Any, stock: Any, decimal: Any, sheet: Any) -> dict[str, Any]:
    """The table options, as `read_table` takes them."""
    for_all = units and len(units) == 1 and "=" not in units[0]
    return {
        "columns": pairs("--column", columns),
        "units": units[0] if for_all else pairs("--unit", units),
        "stock": stock,
        "decimal": decimal,
        "sheet": sheet,
    }


def chosen_grid(
    model: ControlProblem, nodes: str | None, lower: str | None, upper: str | None
) -> Grid:
    default = model.default_grid()
    if default is None:
        if upper is None:
            raise ValueError(f"{type(model).__name__} has no default_grid, so pass --upper.")
        top = numbers("--upper", upper)
        lower = lower or ",".join("0" * len(top))
        default = Grid.uniform(
            [0] * len(top), [1] * len(top), [{1: 401, 2: 101}.get(len(top), 31)] * len(top)
        )
    default = grid_for(model, default)
    counts = list(map(float, default.shape)) if nodes is None else numbers("--grid", nodes)
    counts *= default.ndim if len(counts) == 1 else 1
    if len(counts) != default.ndim or not all(count.is_integer() for count in counts):
        raise ValueError(f"--grid needs one whole number, or {default.ndim}; got {nodes!r}.")
    shape = list(map(int, counts))
    low, high = (
        corner.tolist() if text is None else numbers(option, text, default.ndim)
        for option, text, corner in (
            ("--lower", lower, default.lower),
            ("--upper", upper, default.upper),
        )
    )
    even = Grid.uniform(low, high, shape, default.periodic)
    return (
        resized(default, shape)
        if lower is None and upper is None and not all(default._even)
        else even
    )


def chosen_scheme(name: str, step: float = 0.05) -> Scheme:
    return MarkovChain() if name == "markov-chain" else SemiLagrangian(step=step)

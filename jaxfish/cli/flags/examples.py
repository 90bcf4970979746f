"""The command that writes the examples."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxfish.cli.flags import shared


@dataclass(frozen=True)
class Examples:
    """Write example data, scenarios and scripts to a folder. Nothing is overwritten."""

    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path("examples")
    as_json: shared.Json = False

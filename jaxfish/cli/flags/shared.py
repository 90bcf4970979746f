"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

Out = Annotated[Path | None, Option("--out", metavar="DIR", help="Write results and figures here.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter.")]
Parameters = Annotated[Path | None, Option(metavar="FILE", help="Parameters that `fit` wrote.")]
Precision = Annotated[Literal["float64", "float32"], Option(help="The floating-point type.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The random seed.")]
Peels = Annotated[int, Option(min=0, help="Years of retrospective analysis.")]
Refits = Annotated[int, Option(min=0, max=1000, help="State-space: refits from scattered starts.")]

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
Stock = Annotated[
    str | None, Option(help="Which stock or species to read, if the file has several.")
]
WhichAssessment = Annotated[
    str | None,
    Option("--assessment", help="Which of the stock's assessments: its year, purpose or key."),
]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The file's decimal mark.")]
SheetName = Annotated[str | None, Option("--sheet", help="Which sheet of a workbook to read.")]

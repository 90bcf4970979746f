"""The commands that take a control problem."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from jaxfish.cli.flags import shared

MODELS = (
    "capelin-cod",
    "capelin-cod-herring",
    "carbon-tax",
    "fox",
    "investment",
    "pella-tomlinson",
    "reed",
    "schaefer",
    "three-species",
    "two-species",
    "two-species-demand",
)
MODEL_HELP = f"One of {', '.join(MODELS)}; or path/to/file.py:ClassName."
Horizon = Annotated[
    float | None, Option(help="The years until the problem ends. Default: the model's, or never.")
]
Order = Annotated[
    int | None,
    Option(min=1, max=2, help="The Markov chain's order. Default: 2 where it is known to do well."),
]
Accuracy = Annotated[
    float | None, Option(help="Refine the grid until the relative error is this small, as 1e-3.")
]
Points = Annotated[
    int | None, Option(min=1, help="Quadrature points for each shock of a problem in years.")
]


@dataclass(frozen=True)
class Solve:
    """Find the optimal quotas and the steady states of a model."""

    model: Annotated[str, Argument(help=MODEL_HELP)]
    settings: shared.Set = None
    parameters: shared.Parameters = None
    grid: shared.Nodes = None
    lower: shared.Lower = None
    upper: shared.Upper = None
    scheme: shared.SchemeName = "markov-chain"
    step: Annotated[float, Option(help="The semi-Lagrangian time step, in years.")] = 0.05
    tol: Annotated[float, Option(help="The relative tolerance of the value.")] = 1e-6
    max_steps: Annotated[int, Option(help="The most policies to try on a grid.")] = 300
    precision: shared.Precision = "float64"
    states: Annotated[Path | None, Option(metavar="FILE", help="Give quotas for these stocks.")] = (
        None
    )
    columns: shared.Columns = None
    units: shared.Units = None
    stock: shared.Stock = None
    assessment: shared.WhichAssessment = None
    decimal: shared.Decimal = None
    sheet: shared.SheetName = None
    horizon: Horizon = None
    time_steps: Annotated[
        int | None, Option(min=2, help="Steps to the horizon, in continuous time.")
    ] = None
    points: Points = None
    replicates: Annotated[
        int, Option(min=0, max=200, help="Draws of a state-space fit to solve; 0 for no quota.")
    ] = 200
    order: Order = None
    accuracy: Accuracy = None
    out: shared.Out = None
    as_json: shared.Json = False


@dataclass(frozen=True)
class Simulate:
    """Run the optimal policy over many replicates: long-term states and the risk of collapse."""

    source: Annotated[str, Argument(help=f"A saved solution, or a model. {MODEL_HELP}")]
    model: Annotated[
        str | None, Option(help="The model of a saved solution, if it is your own.")
    ] = None
    settings: shared.Set = None
    parameters: shared.Parameters = None
    start: Annotated[
        list[str] | None, Option(metavar="X[,X...]", help="A start. Default: each stable state.")
    ] = None
    years: Annotated[int, Option(min=1)] = 50
    replicates: Annotated[int, Option(min=1, help="Paths from each start.")] = 1000
    quotas: Annotated[Literal["continuous", "yearly"], Option()] = "continuous"
    observation_noise: Annotated[float | None, Option(help="Log SD of stock estimates.")] = None
    limit: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=STOCK",
            help="Where a stock has collapsed. Default: the model's own, or 2.5% of its axis.",
        ),
    ] = None
    step: Annotated[float, Option(help="The time step, in years.")] = 0.02
    seed: shared.Seed = 0
    grid: shared.Nodes = None
    lower: shared.Lower = None
    upper: shared.Upper = None
    scheme: shared.SchemeName = "markov-chain"
    precision: shared.Precision = "float64"
    horizon: Horizon = None
    points: Points = None
    order: Order = None
    accuracy: Accuracy = None
    out: shared.Out = None
    as_json: shared.Json = False


@dataclass(frozen=True)
class Fit:
    """Fit a model's growth to your catches, and to stocks or to indices of them."""

    model: Annotated[str, Argument(help=MODEL_HELP)]
    file: Annotated[
        Path, Argument(help="Years, catches, and stocks or indices, as CSV, TSV or xlsx.")
    ]
    method: Annotated[
        Literal["fiml", "least-squares", "diffusion", "state-space"],
        Option(help="Only state-space takes indices."),
    ] = "fiml"
    free: Annotated[list[str] | None, Option(metavar="NAME", help="Fit only these.")] = None
    fix: Annotated[list[str] | None, Option(metavar="NAME", help="Do not fit these.")] = None
    positive: Annotated[list[str] | None, Option(metavar="NAME", help="Keep these above 0.")] = None
    bound: Annotated[
        list[str] | None, Option(metavar="NAME=LOW,HIGH", help="Bound a parameter.")
    ] = None
    bootstrap: Annotated[int, Option(help="Replicates for 95% intervals.")] = 0
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=MEDIAN,SD", help="State-space: a lognormal prior, or NAME=none."),
    ] = None
    timing: Annotated[
        str | None,
        Option(metavar="T[,T...]", help="State-space: when in its year each index was taken."),
    ] = None
    steps_per_year: Annotated[int, Option(min=1, help="State-space: Euler steps.")] = 16
    peels: shared.Peels = 5
    refits: shared.Refits = 5
    seed: shared.Seed = 0
    settings: shared.Set = None
    parameters: shared.Parameters = None
    columns: shared.Columns = None
    units: shared.Units = None
    stock: shared.Stock = None
    assessment: shared.WhichAssessment = None
    decimal: shared.Decimal = None
    sheet: shared.SheetName = None
    precision: shared.Precision = "float64"
    out: shared.Out = None
    as_json: shared.Json = False

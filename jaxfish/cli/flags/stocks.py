"""The commands that assess and manage stocks, and that reproduce the papers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from jaxfish.cli.flags import shared

PAPERS = ("essay-1", "essay-2", "essay-3", "essay-4", "poudel", "hagen", "observed-sea", "link-tol")


@dataclass(frozen=True)
class Assess:
    """Assess a stock from its catch at age: history, reference points and catch options."""

    path: Annotated[Path, Argument(help="A folder of Lowestoft files, or its index file.")]
    survey: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A tuning file, in place of the set's own.")
    ] = None
    terminal_f: Annotated[
        str | None,
        Option(metavar="F[,F...]", help="The last year's F, or one an age. Skips tuning."),
    ] = None
    mean_f_ages: Annotated[
        str | None, Option(metavar="FIRST-LAST", help="The ages of the mean F.")
    ] = None
    method: Annotated[
        Literal["exact", "pope", "state-space", "given"],
        Option(help="A VPA, exact or by Pope; SAM's model; or the given tables of N and F."),
    ] = "exact"
    plus_group: Annotated[
        Literal["separate", "linked", "none"] | None,
        Option(help="Default: linked, or separate if an --oldest option is given."),
    ] = None
    plus_ratio: Annotated[
        float | None, Option(help="The plus group's F over the oldest true age's. Default: 1.")
    ] = None
    oldest_ages: Annotated[
        int | None, Option(min=1, help="The oldest age takes the mean F of this many below it.")
    ] = None
    oldest_ratio: Annotated[float | None, Option(help="...times this.")] = None
    oldest_f: Annotated[float | None, Option(help="...or has this F in every year.")] = None
    taper: Annotated[float | None, Option(help="Years over which surveys lose their weight.")] = (
        None
    )
    shrinkage: Annotated[float, Option(help="Log SE of the pull to recent F; 0 for none.")] = 0.5
    spawning_cap: Annotated[
        float | None, Option(min=0, help="Cap on SSB in Flow, Fmed and Fhigh.")
    ] = None
    peels: shared.Peels = 5
    plus_age: Annotated[int | None, Option(help="Pool all older ages with this one.")] = None
    couplings: Annotated[
        Path | None, Option(metavar="FILE", help="State-space: an edited couplings.toml.")
    ] = None
    refits: shared.Refits = 0
    stochastic: Annotated[
        bool, Option("--stochastic", help="Add Fmsy, Fp.05 and Flim, by EqSim's method.")
    ] = False
    blim: Annotated[
        float | None, Option(help="...with this limit, in the summary's unit. Default: lowest SSB.")
    ] = None
    trigger: Annotated[float, Option(min=0, help="...with F lowered below this SSB.")] = 0.0
    recruitment: Annotated[
        str, Option(metavar="CURVE[,...]", help="...with the best of these.")
    ] = "beverton-holt,ricker,hockey-stick"
    recruitment_years: Annotated[
        str | None, Option(metavar="FIRST-LAST", help="...fitted to these recruits. Default: all.")
    ] = None
    recent_years: Annotated[
        str | None,
        Option(
            metavar="FIRST-LAST", help="...with these years' biology and selection. Default: 5."
        ),
    ] = None
    f_error: Annotated[
        str, Option(metavar="FCV,FPHI", help="...with this AR(1) error in log F.")
    ] = "0.212,0.423"
    seed: shared.Seed = 0
    precision: shared.Precision = "float64"
    out: shared.Out = None
    as_json: shared.Json = False


@dataclass(frozen=True)
class Evaluate:
    """Test management strategies in the year-class simulator. With --out, a stopped run resumes."""

    scenario: Annotated[Path, Argument(help="A scenario file in TOML.")]
    replicates: Annotated[int | None, Option(min=1, help="Overrides the file's.")] = None
    precision: shared.Precision = "float64"
    out: shared.Out = None
    as_json: shared.Json = False


@dataclass(frozen=True)
class Fleets:
    """Adaptive fleets under environmental change: Link and Tol's tables and figures.

    Set parameters by their path, as in --set stocks.cod.price=8 or --set learning=0.3.
    """

    settings: shared.Set = None
    precision: shared.Precision = "float64"
    out: shared.Out = None
    as_json: shared.Json = False


@dataclass(frozen=True)
class Reproduce:
    """Recompute the papers' tables and figures, beside the published numbers.

    The quickest to try is link-tol, which takes seconds. All of them take about eight minutes on
    two cores, or under three with --quick.
    """

    paper: Annotated[
        list[str] | None, Argument(help=f"Any of {', '.join(PAPERS)}. Default: all.")
    ] = None
    replicates: Annotated[int, Option(min=2, help="Replicates of each closed-loop scenario.")] = 20
    quick: Annotated[
        bool,
        Option(
            "--quick", help="Use coarse grids and few replicates, and leave out the longest tables."
        ),
    ] = False
    out: Annotated[Path, Option(metavar="DIR", help="Where report.html and the tables go.")] = Path(
        "results"
    )
    as_json: shared.Json = False

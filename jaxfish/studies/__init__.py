"""The papers' tables, recomputed. These modules serve `jaxfish reproduce`, and are not public.

Each paper has a `TITLE`, a `QUICK` that says what a quick run cuts, and `sections(runs)`, which
gives its tables, with None for each that is left out.
"""

from jaxfish.studies import (
    essay_1,
    essay_2,
    essay_3,
    essay_4,
    hagen,
    link_tol,
    observed_sea,
    poudel,
)

PAPERS = {
    module.__name__.rpartition(".")[2].replace("_", "-"): module
    for module in (essay_1, essay_2, essay_3, essay_4, poudel, hagen, observed_sea, link_tol)
}

"""The three examples of the numerical method."""

from functools import partial

from jaxfish import plot, solve, steady_states
from jaxfish.models import Investment, TwoSpecies, TwoSpeciesDemand
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay II: the numerical method"


def sections(replicates: int) -> list[Section]:
    rows, figures = [], []
    for number, model in enumerate((Investment(), TwoSpecies(), TwoSpeciesDemand()), 1):
        solution = solve(model)
        names = [name for name, _ in solution.labels.states] + ["value"]
        for exact in (rest for rest in steady_states(model, solution) if rest.stable):
            (rough,) = steady_states(model, solution, near=exact.state, refine=False)
            ours = [*rough.state.tolist(), solution.value(exact.state)]
            rows += beside(
                f"example {number}", names, ours, [*exact.state.tolist(), float(exact.value)]
            )
        figures += [partial(plot.policy, solution, name) for name, _ in solution.labels.controls]
    note = (
        "The essay has figures but no tables, so the grid's steady states stand beside those of "
        "Pontryagin's conditions. Equations 3.18 and 3.19 are corrected as the manual describes."
    )
    table = compared(rows).rename(columns={"published": "pontryagin"})
    return [Section("Stable steady states, and Figures 3.1-3.4", table, note, figures)]

"""The three examples of the numerical method."""

from functools import partial

from jaxfish import plot, steady_states
from jaxfish.models import Investment, TwoSpecies, TwoSpeciesDemand
from jaxfish.studies.runs import Runs, quick_grid
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay II: the numerical method"
QUICK = f"Example 2 is solved on {quick_grid(2)}. Left out: examples 1 and 3."


def sections(runs: Runs) -> list[Section]:
    examples = {1: Investment(), 2: TwoSpecies(), 3: TwoSpeciesDemand()}
    rows, figures = [], []
    for number in runs.in_turn("Examples", [2] if runs.quick else examples):
        model = examples[number]
        solution = runs.solution(model)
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

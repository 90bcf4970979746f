"""Fit the Barents Sea as observed, and test it on the years after 2009.

    python -m scripts.observed_sea DATA_FOLDER

Writes jaxfish/ecosystem/barents/fitted.py and docs/observed_sea.png, and prints the manual's table
of errors. The manual lists the files that the folder must hold.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from scripts.observed_sea.data import YEARS, read
from scripts.observed_sea.errors import cod_since_1993, table_of_errors
from scripts.observed_sea.figure import draw
from scripts.observed_sea.fit import FITTED_YEARS, fit, history
from scripts.observed_sea.recruitment import fit_recruitment
from scripts.observed_sea.replay import replay

ROOT = Path(__file__).parents[2]
RECENT = slice(FITTED_YEARS - 10, FITTED_YEARS)  # the ten years whose stocks a run starts from
HEADER = '''"""The observed sea's estimates, which `python -m scripts.observed_sea` writes.

`FITTED` and `RULES` go by path. `ESTIMATED` holds what else the replay from 1972 needed, and
`HISTORY` the recruitment that a run from 1972 must have for history to repeat itself. Its cod of
1972 are those of ICES's Arctic Fisheries Working Group (2018).
"""

from typing import Any

# fmt: off
'''


def starting_stocks(seen):
    return {
        f"{name}.initial_biomass": seen[f"{name} on 1 January"][RECENT].mean()
        for name in ("cod", "capelin", "herring")
    }


def capelin_rule(scenario, seen):
    """The report's rule must know what cod and other causes take between October and April."""
    before, cod = seen["capelin maturing"][RECENT], seen["cod on 1 January"][1:][RECENT]
    left = (seen["capelin spawners"] + seen["capelin catch"])[1:][RECENT]
    mortality = scenario["capelin.natural_mortality"] / 2
    predation = np.mean((np.log(before / left) - mortality) / cod)
    return {"capelin.decide.mortality": mortality, "capelin.decide.predation": predation}


def recruitment_of_history(data, seen, latent):
    """Each year's recruits over their cohort strength, so that they can answer to a policy."""
    cod = data["cod numbers"].loc[YEARS]
    years = slice(FITTED_YEARS)
    return {
        "cod.initial_numbers": cod.iloc[0].to_numpy(),
        "cod.recruitment.maximum": (cod[3].to_numpy()[1:] / seen["cod cohort strength"][:-1])[
            years
        ],
        "capelin.recruitment.maximum": latent["capelin.recruitment.given"]
        / seen["capelin cohort strength"][years],
    }


def write(tables):
    def text(value):
        rounded = [float(f"{number:.4g}") for number in np.ravel(value)]
        if np.ndim(value) == 0:
            return repr(rounded[0])
        rows = (", ".join(map(repr, rounded[i : i + 8])) for i in range(0, len(rounded), 8))
        return "(\n" + "".join(f"        {row},\n" for row in rows) + "    )"

    source = HEADER + "".join(
        f"{name}: dict[str, Any] = {{\n"
        + "".join(f'    "{k}": {text(v)},\n' for k, v in table.items())
        + "}\n"
        for name, table in tables.items()
    )
    (ROOT / "jaxfish/ecosystem/barents/fitted.py").write_text(source)


def main(folder):
    jax.config.update("jax_enable_x64", True)
    data = read(Path(folder))
    parameters, latent = fit(data)
    scenario = history(data, parameters, latent)
    seen = jax.device_get(replay(scenario.world))
    parameters |= fit_recruitment(scenario.world, data, seen, latent)
    seen = jax.device_get(replay(history(data, parameters, latent).world))
    write(
        {
            "FITTED": parameters | starting_stocks(seen),
            "RULES": capelin_rule(scenario, seen),
            "ESTIMATED": latent,
            "HISTORY": recruitment_of_history(data, seen, latent),
        }
    )
    print(*table_of_errors(data, seen), sep="\n")
    print(f"RMS error in cod's log SSB in 1993-2017: {cod_since_1993(data, seen):.3f}")
    draw(data, seen, ROOT / "docs/observed_sea.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])

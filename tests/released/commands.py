"""Command lines whose JSON keys are held, and the inputs that they need."""

import numpy as np
import xarray as xr

import jaxfish as jf
from tests.assessment.truth import simulated

# Every command on a small case. Each is run with `--out results --json` on a clean install.
SHORT_SET = [
    "fit schaefer history.xlsx --column biomass=cod --column catch=cod_catch",
    "solve capelin-cod --grid 21",
    "simulate results/solution.nc --start 9000,2800 --years 2",
    "assess stock --terminal-f 0.4 --peels 0",
    "evaluate scenario.toml",
    "fleets",
    "reproduce link-tol",
]
# The tables that the short set does not print. Each line follows the commands of a page of the
# manual, which have compiled most of what it needs.
OTHER_TABLES = {
    "assessment.md": ["assess nea_cod --mean-f-ages 5-10"],
    "calibration.md": ["fit schaefer barents_sea_2021.csv --stock cod --bootstrap 4"],
    "commands.md": [
        "solve capelin-cod --grid 201 --states my_stocks.xlsx --unit tonnes",
        "solve carbon-tax --set reserves=300 --set cleaning=linear",
    ],
}
SCENARIO = """
years = 3
replicates = 2
without = ["cod", "herring"]
[factors]
capelin.decide.target = [100, 500]
capelin.observe.noise = [0.1, 0.3]
"""


def write_inputs_of_short_set(folder):
    jf.io.barents_sea_history().to_excel(folder / "history.xlsx")
    (folder / "scenario.toml").write_text(SCENARIO)
    catch = xr.DataArray(
        simulated(0).catch, {"year": np.arange(1990, 2020), "age": np.arange(1, 14)}
    )
    same = dict.fromkeys(
        ("natural_mortality", "stock_weight", "catch_weight", "maturity"), 0.2 + 0 * catch
    )
    jf.io.write_lowestoft(xr.Dataset({"catch_numbers": catch, **same}), folder / "stock")


def write_inputs_of_manual(folder, examples, shared):
    tables = shared / "ices_summaries/barents_sea_2021.csv", shared / "answers/spict/hake.csv"
    for path in (examples, shared / "nea_cod", *tables):
        (folder / path.name).symlink_to(path)
    (jf.io.barents_sea_history() * 1000).to_excel(folder / "my_stocks.xlsx")

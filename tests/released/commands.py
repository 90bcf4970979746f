"""Command lines whose JSON keys are held, and the inputs that they need."""

import shutil

import numpy as np
import xarray as xr

import jaxfish as jf
from tests.assessment.truth import simulated
from tests.released.interface import SNAPSHOT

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
# The tables that the short set does not print. Each list is run in order, in a folder of its own.
# The lines follow the manual's, so that they reuse what the tests of its pages have compiled.
OTHER_TABLES = {
    "assess": [
        "examples --out copies",
        "assess examples/simulated_cod --mean-f-ages 3-6",
        "assess examples/simulated_cod --method state-space --mean-f-ages 3-6 --stochastic"
        " --out cod",
        "evaluate examples/own_stock.toml",
    ],
    "fit": [
        f"{SHORT_SET[0]} --bootstrap 4",
        "fit schaefer examples/simulated_catches.csv --method state-space --out fit",
        "solve schaefer --parameters fit/parameters.json --set demand_slope=0.02 --set cost=1000",
    ],
    "solve": [
        "solve capelin-cod --set discount=0.01 --grid 201 --states examples/stocks.csv",
        "solve schaefer --set demand_slope=0.02 --accuracy 1e-3",
        "solve reed --set noise=0.2 --points 31 --horizon 20",
        "solve carbon-tax --set reserves=300 --set cleaning=linear",
        "simulate capelin-cod --set noise=[[0.2],[0.2]] --start 9000,2800 --limit capelin=500",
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


def write_inputs(folder):
    shutil.copytree(SNAPSHOT / "manual/examples", folder / "examples")
    jf.io.barents_sea_history().to_excel(folder / "history.xlsx")
    (folder / "scenario.toml").write_text(SCENARIO)
    catch = xr.DataArray(
        simulated(0).catch, {"year": np.arange(1990, 2020), "age": np.arange(1, 14)}
    )
    same = dict.fromkeys(
        ("natural_mortality", "stock_weight", "catch_weight", "maturity"), 0.2 + 0 * catch
    )
    jf.io.write_lowestoft(xr.Dataset({"catch_numbers": catch, **same}), folder / "stock")

"""The observed sea's estimates, which `python -m scripts.observed_sea` writes.

`FITTED` and `RULES` go by path. `ESTIMATED` holds what else the replay from 1972 needed, and
`HISTORY` the recruitment that a run from 1972 must have for history to repeat itself. Its cod of
1972 are those of ICES's Arctic Fisheries Working Group (2018).
"""

from typing import Any

# fmt: off
FITTED: dict[str, Any] = {
    "capelin.growth.density_effect": 0.4758,
    "capelin.growth.density_scale": 5323.0,
    "capelin.growth.max_length": 25.07,
    "capelin.growth.rate": 0.4375,
    "capelin.growth.weight_coefficient": 1.186e-06,
    "capelin.natural_mortality": 0.05763,
    "capelin.recruitment.length": 9.738,
    "capelin.spawning.length": 13.32,
    "capelin.spawning.slope": 0.4043,
    "cod.diet.prey.capelin.preference": 1.22,
    "cod.diet.prey.cod.preference": 0.2767,
    "cod.diet.prey.herring.preference": 0.2441,
    "cod.diet.stomach.half": 618.1,
    "cod.diet.stomach.length_ratio": 0.3192,
    "cod.diet.stomach.length_spread": 0.5761,
    "cod.diet.stomach.max_fill": 0.003889,
    "cod.fishery.min_length": 32.36,
    "cod.fishery.selection_range": 58.79,
    "cod.growth.density_effect": 0.08994,
    "cod.growth.food_effect": 0.8999,
    "cod.growth.rate": 0.07784,
    "cod.growth.size_effect": 1.2,
    "cod.recruitment.length": 30.74,
    "cod.spawning.length": 74.86,
    "cod.spawning.slope": 0.03149,
    "herring.fishery.min_length": 24.86,
    "herring.fishery.selection_range": 11.94,
    "herring.growth.density_effect": 0.7868,
    "herring.growth.max_length": 38.0,
    "herring.growth.rate": 0.764,
    "herring.spawning.length": 30.49,
    "herring.spawning.slope": 0.1796,
    "cod.recruitment.maximum": 977.5,
    "cod.recruitment.sd": 782.5,
    "cod.recruitment.autocorrelation": 0.6012,
    "herring.recruitment.maximum": 73960.0,
    "herring.recruitment.sd": 89310.0,
    "herring.recruitment.autocorrelation": 0.2648,
    "capelin.recruitment.maximum": 314900.0,
    "capelin.recruitment.half": 7.265,
    "capelin.recruitment.rival_effect": 0.0002293,
    "capelin.recruitment.least_share": 0.05,
    "capelin.recruitment.sd": 313200.0,
    "capelin.recruitment.autocorrelation": 0.463,
    "cod.initial_biomass": 1836.0,
    "capelin.initial_biomass": 1871.0,
    "herring.initial_biomass": 9248.0,
}
RULES: dict[str, Any] = {
    "capelin.decide.mortality": 0.02882,
    "capelin.decide.predation": 0.0002176,
}
ESTIMATED: dict[str, Any] = {
    "capelin.recruitment.given": (
        665000.0, 503400.0, 735000.0, 748800.0, 496300.0, 191400.0, 738900.0, 15910.0,
        435800.0, 264200.0, 361600.0, 162900.0, 69590.0, 14860.0, 4004.0, 43110.0,
        39680.0, 303000.0, 635000.0, 144800.0, 72600.0, 3962.0, 30430.0, 27790.0,
        90910.0, 167500.0, 264300.0, 221100.0, 375000.0, 117900.0, 39280.0, 51640.0,
        41760.0, 51830.0, 175600.0, 623800.0, 396300.0, 134100.0,
    ),
    "cod.fishery.min_length": 24.17,
    "cod.fishery.selection_range": 75.46,
    "herring.recruitment.given": (
        2161.0, 2086.0, 1987.0, 1854.0, 1727.0, 1602.0, 1539.0, 1707.0,
        1941.0, 1369.0, 1197.0, 1301.0, 62810.0, 4303.0, 6495.0, 1729.0,
        2790.0, 10740.0, 25790.0, 38930.0, 111300.0, 152700.0, 44960.0, 16480.0,
        5440.0, 28440.0, 16610.0, 85450.0, 77510.0, 26720.0, 15900.0, 172400.0,
        64080.0, 124500.0, 30580.0, 50170.0, 18100.0, 3091.0,
    ),
}
HISTORY: dict[str, Any] = {
    "cod.initial_numbers": (
        995.3, 300.6, 110.0, 39.93, 31.67, 80.68, 38.9, 7.012,
        1.574, 0.711, 0.505, 0.209, 0.098,
    ),
    "cod.recruitment.maximum": (
        2488.0, 857.7, 801.7, 889.8, 541.4, 822.4, 252.9, 151.4,
        192.3, 231.5, 218.4, 599.6, 837.7, 1877.0, 623.4, 636.0,
        390.3, 301.9, 714.2, 1216.0, 1377.0, 979.5, 633.9, 520.3,
        871.2, 1277.0, 728.1, 908.8, 801.2, 639.4, 1079.0, 350.2,
        833.5, 691.9, 1785.0, 1621.0, 959.3, 395.1,
    ),
    "capelin.recruitment.maximum": (
        666900.0, 507200.0, 761600.0, 764700.0, 506700.0, 195100.0, 752800.0, 16220.0,
        466200.0, 268500.0, 371500.0, 166000.0, 70770.0, 16210.0, 5690.0, 48670.0,
        49490.0, 496400.0, 705800.0, 162400.0, 87690.0, 5822.0, 83070.0, 117700.0,
        198000.0, 233000.0, 323800.0, 257200.0, 481700.0, 193500.0, 74360.0, 73720.0,
        61280.0, 129800.0, 623000.0, 1457000.0, 737900.0, 182200.0,
    ),
}

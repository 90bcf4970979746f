"""Cod and herring on 1 January 1993, as they are assessed today.

Numbers are in millions, weights in kg and biomasses in thousand tonnes. Cod's figures are those of
ICES's Arctic Fisheries Working Group (2018). Herring's weights and maturity are ICES's, and its
numbers and F are from SAM's default fit to ICES's catches and surveys of 1988-2017.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.assessment import AgeProfile

FIRST_AGE = 3
_MEAN_F_AGES = slice(5 - FIRST_AGE, 11 - FIRST_AGE)  # 5-10, as ICES has for cod


class Stock(NamedTuple):
    """By age, from `FIRST_AGE` to a plus group."""

    numbers: tuple[float, ...]
    f: tuple[float, ...]
    stock_weight: tuple[float, ...]
    catch_weight: tuple[float, ...]
    maturity: tuple[float, ...]

    def profile(self, natural_mortality: ArrayLike) -> AgeProfile:
        selectivity = np.divide(self.f, np.mean(self.f[_MEAN_F_AGES]))
        return AgeProfile(
            selectivity, natural_mortality, self.stock_weight, self.catch_weight, self.maturity
        )


# fmt: off
COD = Stock(
    numbers=(925, 531, 251, 71.0, 38.0, 28.2, 17.6, 27.4, 3.34, 0.528, 0.080, 0.018, 0.002),
    f=(0.016, 0.105, 0.290, 0.507, 0.623, 0.660, 0.704, 0.676, 0.721, 0.847, 0.706, 1.82, 1.82),
    stock_weight=(0.344, 1.17, 1.82, 2.82, 4.03, 5.50, 6.77, 8.57, 10.8, 12.6, 14.5, 16.5, 18.4),
    catch_weight=(0.81, 1.52, 2.16, 2.79, 4.07, 5.53, 6.47, 7.19, 7.98, 11.4, 12.8, 14.2, 15.6),
    maturity=(0, 0.028, 0.087, 0.368, 0.704, 0.931, 0.972, 0.994, 1, 1, 1, 1, 1),
)
HERRING = Stock(
    numbers=(4797, 5500, 2378, 180, 61.4, 457, 240, 4421, 33.4, 35.9),
    f=(0.0064, 0.0211, 0.0403, 0.0528, 0.0661, 0.0723, 0.0873, 0.105, 0.0982, 0.0982),
    stock_weight=(0.081, 0.201, 0.265, 0.323, 0.354, 0.358, 0.381, 0.369, 0.396, 0.393),
    # The last two ages have no catch weight in 1993, and take the stock's.
    catch_weight=(0.153, 0.243, 0.282, 0.320, 0.330, 0.365, 0.373, 0.379, 0.396, 0.393),
    maturity=(0, 0.5, 1, 1, 1, 1, 1, 1, 1, 1),
)

# Cod's spawning biomass in each of these years, and the 3-year-olds that came of it.
SPAWNING_YEARS = np.arange(1946, 1991)
COD_SPAWNERS = np.array([
    991, 1022, 837, 625, 562, 511, 499, 396, 410, 331, 284, 207, 204, 443, 403,
    406, 320, 214, 192, 107, 122, 134, 229, 151, 231, 319, 365, 324, 160, 131,
    168, 352, 235, 165, 103, 152, 311, 281, 228, 188, 162, 111, 180, 235, 332,
])
COD_RECRUITS = np.array([
    580, 879, 2462, 2317, 2574, 849, 388, 746, 1421, 1028, 1323, 1477, 1526, 1250, 843,
    486, 908, 1898, 1262, 186, 111, 214, 390, 995, 1859, 641, 599, 609, 373, 630,
    211, 130, 160, 174, 156, 414, 556, 1118, 327, 298, 189, 155, 395, 732, 925,
])
# fmt: on

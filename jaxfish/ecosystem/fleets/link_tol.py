"""Link and Tol's (2006) Barents Sea: the parameters of their Appendix 2."""

from jaxfish.ecosystem.fleets.fleet_model import Fleet, FleetModel
from jaxfish.ecosystem.fleets.yearly_stock import YearlyPredation, YearlyStock

# fmt: off
_COD_NUMBERS = (
    9.82e8, 2.91e8, 1.78e8, 1.17e8, 7.31e7, 3.59e7, 1.25e7, 3.4e6, 8e5, 4e5, 2.6e5, 1.12e5, 4.8e4,
    2.1e4, 9e3,
)
_COD_WEIGHT = (
    0.104, 0.42, 0.85, 1.3, 1.89, 2.73, 3.87, 5.28, 6.87, 8.33, 10.1, 12.36, 12.72, 13.6, 16.71,
)
_COD_MATURITY = 0, 0, 0.02, 0.023, 0.08, 0.315, 0.591, 0.787, 0.891, 0.973, 0.99, 1, 1, 1, 1
_COD_GAIN = 0.25, 0.33, 0.35, 0.46, 0.65, 0.88, 1.09, 1.23, 1.13, 1.37, 1.75, 0.28, 0.68, 2.41, 0.1
# fmt: on


def link_tol() -> FleetModel:
    """The Barents Sea's fleets and stocks, with the parameters of Link and Tol (2006).

    Returns:
        A model with "trawlers" and "coastal" vessels on "cod", and "purse_seiners" on "capelin".
    """
    cod = YearlyStock(
        _COD_NUMBERS,
        _COD_WEIGHT,
        _COD_MATURITY,
        survival=0.8,
        recruit_rate=682e6 / 1e8,
        half=1e8 / 1.5,
        productivity=0.5,
        capacity=6e9,
        price=6.78,
        weight_gain=_COD_GAIN,
    )
    capelin = YearlyStock(
        numbers=(2.16e11, 1.7e11, 5.64e10, 9.97e9, 0.73e9),
        weight=(0.0036, 0.0102, 0.0182, 0.024, 0.0265),
        maturity=(0, 0.01, 0.41, 0.87, 1),
        survival=0.535,
        recruit_rate=4491e9 / 1e8,
        half=1e8 / 9,
        productivity=0.5,
        capacity=10e9,
        price=0.6,
        food_price=4.2,
        plus_group=False,
    )
    fleets = {
        "trawlers": Fleet("cod", 3, 60, 0.0074, 15.12e6, 12.88e6, effort=0.25),
        "coastal": Fleet("cod", 6, 500, 0.00593, 0.65e6, 0.88e6, effort=0.01),
        "purse_seiners": Fleet("capelin", 3, 70, 0.0175, 0.42e6, 0.58e6, effort=0.5),
    }
    return FleetModel({"cod": cod, "capelin": capelin}, fleets, YearlyPredation())

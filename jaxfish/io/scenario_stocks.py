"""The [stocks] of a scenario file."""

import warnings
from pathlib import Path

from jaxfish.core.errors import unknown_name, warn_user
from jaxfish.ecosystem import OperatingModel, operating_model
from jaxfish.io.assessments import read_assessment
from jaxfish.io.files import TomlTable

_PAIRS = "mean_f_ages", "biology_years", "selection_years", "recruitment_years"
_KINDS: dict[str, tuple[type | tuple[type, ...], str]] = {
    "assessment": (str, "the name of a file or a folder"),
    **dict.fromkeys(_PAIRS, (list, "a first and a last, as in [2, 4]")),
    "recruitment": ((str, list), "a curve's name, or a list of them"),
    "resamples": (int, "a whole number"),
    "unit": (str, '"tonnes", "kt" or "kg"'),
    "last_year": (int, "a year"),
    "plus_group": (bool, "true or false"),
}


def stock_from(name: str, table: TomlTable, folder: Path, seed: int) -> OperatingModel:
    """The table's keys are the arguments of `operating_model`. Paths start from `folder`."""
    before = f"stocks.{name}."
    for key, value in table.items():
        if key not in _KINDS:
            raise unknown_name("key", before + key, [before + other for other in _KINDS])
        kind, wanted = _KINDS[key]
        is_pair = isinstance(value, list) and list(map(type, value)) == [int, int]
        if not (is_pair if key in _PAIRS else isinstance(value, kind)):
            raise ValueError(f"{before}{key} must be {wanted}, not {value!r}.")
    if "assessment" not in table:
        raise ValueError(
            f'{before}assessment is needed, as in assessment = "results/assessment.nc".'
        )
    options: TomlTable = {
        key: tuple(value) if key in _PAIRS else value for key, value in table.items()
    }
    tables = read_assessment(folder / options.pop("assessment"))
    # With several stocks, a complaint must say whose it is.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            stock = operating_model(tables, seed=seed, **options)
        except ValueError as error:
            raise ValueError(f"stocks.{name}: {error}") from None
    for doubt in doubts:
        warn_user(f"{name}: {doubt.message}", doubt.category)
    return stock

"""How far the replay is from the data, in the fitted years and in the later ones."""

import numpy as np

from scripts.observed_sea.data import LAST_FITTED, YEARS
from scripts.observed_sea.fit import TERMS, Term, misses


def table_of_errors(data, seen):
    """The manual's rows: the RMS error up to 2009, and the RMS and the mean error later."""
    for name in dict.fromkeys(term.name for term in TERMS):
        fitted, later = (
            np.concatenate(
                [misses(term, data, seen, *years) for term in TERMS if term.name == name]
            )
            for years in ((0, LAST_FITTED), (LAST_FITTED + 1, YEARS[-1]))
        )
        test = f"{_rms(later):.2f} | {later.mean():+.2f}" if later.size else "no data |"
        yield f"| {name} | {_rms(fitted):.2f} | {test} |"


def cod_since_1993(data, seen):
    """The RMS error in cod's log spawning biomass in 1993-2017."""
    return _rms(np.asarray(misses(Term("cod spawners", 1.0, 1993), data, seen, 0, YEARS[-1])))


def _rms(errors):
    return np.sqrt(np.mean(errors**2))

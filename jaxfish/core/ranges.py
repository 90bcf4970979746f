"""The values that a quantity can take.

A range is declared on a model's field, or here if several fields and arguments share it. Flags
and scenario files only set those, so they need no ranges of their own. An upper limit is there
mostly to stop a per cent that was typed for a fraction: it lies above any real value, and below
that value in per cent.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfish.core.errors import known

TINY = 1e-12  # as a lower limit, this says "greater than zero"
UNLIMITED = 1e9  # stands for infinity, whose gradients are NaN
_MOST_SHOWN = 20  # numbers in a message; of more, only the first wrong one is shown
_LARGEST_WHOLE = 2**62  # a larger int may not fit NumPy's, so it is checked as a float
_LARGEST_FRACTION = 10  # a range that goes higher is not that of a share, a rate or a log SD


class Range(NamedTuple):
    """The finite numbers from `low` to `high`, and perhaps also `UNLIMITED`."""

    low: float = -math.inf
    high: float = math.inf
    or_unlimited: bool = False

    def require(self, name: str, value: Any) -> None:
        """Refuse a number that is outside. One that `jit` or `vmap` hides cannot be checked."""
        is_huge = isinstance(value, int) and abs(value) > _LARGEST_WHOLE
        numbers = known(float(value) if is_huge else value)
        if numbers is None or numbers.dtype.kind not in "iuf" or self._holds(numbers).all():
            return
        wrong = numbers[~self._holds(numbers)][0]
        shown = numbers if numbers.size <= _MOST_SHOWN else wrong
        message = f"{name} must be {self._in_words()}, not {shown.tolist()}."
        if 1 <= wrong <= 100 * self.high <= 100 * _LARGEST_FRACTION and numbers.size == 1:
            message += f" For {wrong:g}%, write {wrong / 100:g}."
        raise ValueError(message)

    def above_zero(self) -> "Range":
        return self._replace(low=TINY)

    def _holds(self, numbers: np.ndarray) -> np.ndarray:
        is_high_enough = numbers > 0 if self.low == TINY else numbers >= self.low
        is_low_enough = (numbers <= self.high) | (self.or_unlimited & (numbers >= UNLIMITED))
        return np.isfinite(numbers) & is_high_enough & is_low_enough

    def _in_words(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append("greater than 0" if self.low == TINY else f"at least {self.low:,.10g}")
        if self.high < math.inf:
            limits.append(f"at most {self.high:,.10g}")
        words = " and ".join(limits) or "finite"
        return f"{words} (or {UNLIMITED:g} for no limit)" if self.or_unlimited else words


POSITIVE = Range(TINY)
SHARE = Range(0, 1)
DISCOUNT = Range(0, 0.99)  # a year; this stops short of 1, which is how 1% would be mistyped
RATE = Range(0, 10)  # of mortality or growth, a year; an F of 10 leaves one fish in 22,000
FACTOR = Range(TINY, 10)  # such as a bias, or one age's F over another's
RISE = Range(0, 4, or_unlimited=True)  # a share of the last quota
LOG_SD = Range(0, 3)  # at 3, a third of the draws are off by a factor of 20 or more
VOLATILITY = Range(-LOG_SD.high, LOG_SD.high)  # in a matrix of them, the signs set correlations
CORRELATION = Range(-0.99, 0.99)  # of AR(1) noise, which at 1 would never change
TOLERANCE = Range(0, 0.1)  # a relative error

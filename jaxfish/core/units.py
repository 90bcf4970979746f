"""Units of mass, as people write them."""

import re

_MASSES = {"kg": 1e-3, "t": 1.0, "ton": 1.0, "tonn": 1.0, "tonne": 1.0, "kt": 1e3, "kilotonne": 1e3}
_FACTORS = {"": 1.0, "thousand": 1e3, "000": 1e3, "million": 1e6, "mill": 1e6}
_FACTORS |= {str(10**power): 10.0**power for power in range(1, 7)}
_MOST_WORDS = 4  # in a unit, as in "thousands of metric tonnes"

KNOWN_UNITS = "kg, tonnes and kt, with thousand or million in front"


def tonnes_in(unit: str) -> float | None:
    """The size of a unit of mass, or of mass a year; None for any other unit."""
    text = re.sub(r"(/|\bper\b) *(year|yr|y)\s*$", "", unit.casefold())
    parts = [word.removesuffix("s") for word in re.findall(r"[a-z]+|[\d,]*\d", text)]
    parts = [part.replace(",", "") for part in parts if part not in ("in", "of", "metric", "x")]
    if not parts or parts[-1] not in _MASSES or "".join(parts[:-1]) not in _FACTORS:
        return None
    return _MASSES[parts[-1]] * _FACTORS["".join(parts[:-1])]


def unit_named_in(sentence: str) -> str | None:
    """The first unit of mass in a title or a footnote. A lone "t" may mean anything there."""
    words = re.findall(r"[^\W\d_]+|[\d,]*\d", sentence)
    for end, word in enumerate(words, 1):
        if len(word) > 1 and tonnes_in(word):
            phrases = (
                " ".join(words[start:end]) for start in range(max(end - _MOST_WORDS, 0), end)
            )
            return next(filter(tonnes_in, phrases)).removeprefix("in ")
    return None

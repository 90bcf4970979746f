"""Match a table's headers to a model's variables, and its units to theirs."""

import re
import unicodedata

SAME_NAME, _SAME_WORDS, _SAME_MEANING = 3, 2, 1  # how close a header is to a name
_SYNONYMS = {
    "catches": "catch",
    "landings": "catch",
    "harvest": "catch",
    "yield": "catch",
    "ssb": "biomass",
    "tsb": "biomass",
    "stock": "biomass",
    "stocksize": "biomass",
    "yr": "year",
    "years": "year",
    "år": "year",
    "aar": "year",
    "ages": "age",
    "alder": "age",
}
_MASSES = {"kg": 1e-3, "t": 1.0, "ton": 1.0, "tonn": 1.0, "tonne": 1.0, "kt": 1e3, "kilotonne": 1e3}
_FACTORS = {"": 1.0, "thousand": 1e3, "000": 1e3, "million": 1e6, "mill": 1e6}
_FACTORS |= {str(10**power): 10.0**power for power in range(1, 7)}
_TOTALS = set("total totals tot sum mean average allages totalnum tonsland sop".split())
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


def words(header: object) -> list[str]:
    text = unicodedata.normalize("NFKC", str(header))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return re.findall(r"[^\W_]+", text.casefold())


def squeezed(header: object) -> str:
    return "".join(words(header))


def is_total(header: object) -> bool:
    return squeezed(without_brackets(header)) in _TOTALS


def name_and_unit(header: object) -> tuple[str, str | None]:
    """Split "Cod (tonnes)" or "cod_kt". A bracket that is no unit of mass stays in the name."""
    text = str(header)
    for found in _BRACKETS.finditer(text):
        if tonnes_in(found[1]):
            return text.replace(found[0], " "), found[1]
    parts = words(text)
    for start in range(1, len(parts)):
        if tonnes_in(unit := " ".join(parts[start:])):
            return " ".join(parts[:start]), unit
    return text, None


def closeness(header: object, name: str) -> int:
    """Highest for the same name, then the same words in any order, then synonyms; else 0."""
    own = name_and_unit(header)[0]
    if squeezed(name) in (squeezed(own), squeezed(header)):
        return SAME_NAME
    given, wanted = (set(words(text)) - {"of", "in"} for text in (own, name))
    if given == wanted or given == {f"{word}es" for word in wanted}:
        return _SAME_WORDS
    given -= {"size"} if "stock" in given else set()
    given, wanted = ({_SYNONYMS.get(word, word) for word in side} for side in (given, wanted))
    is_synonym = given == wanted or (given - {"biomass"} == wanted and "catch" not in wanted)
    return _SAME_MEANING if is_synonym else 0


def in_brackets(header: object) -> list[str]:
    return _BRACKETS.findall(str(header))


def without_brackets(header: object) -> str:
    return _BRACKETS.sub(" ", str(header))


def tonnes_in(unit: str) -> float | None:
    """The size of a unit of mass, or of mass a year; None for any other unit."""
    text = re.sub(r"(/|\bper\b) *(year|yr|y)\s*$", "", unit.casefold())
    parts = [word.removesuffix("s") for word in re.findall(r"[a-z]+|[\d,]*\d", text)]
    parts = [part.replace(",", "") for part in parts if part not in ("in", "of", "metric", "x")]
    if not parts or parts[-1] not in _MASSES or "".join(parts[:-1]) not in _FACTORS:
        return None
    return _MASSES[parts[-1]] * _FACTORS["".join(parts[:-1])]

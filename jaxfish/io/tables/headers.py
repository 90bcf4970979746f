"""Match a table's headers to a model's variables, and its units to theirs."""

import re
import unicodedata

from jaxfish.core.units import tonnes_in

SAME_NAME, _SAME_WORDS, _SAME_MEANING = 3, 2, 1  # how close a header is to a name
_SYNONYMS = {
    "catches": "catch",
    "landings": "catch",
    "harvest": "catch",
    "yield": "catch",
    "obsc": "catch",
    "obsi": "index",
    "cpue": "index",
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
_TOTALS = set("total totals tot sum mean average allages totalnum tonsland sop".split())
_LIKE_AN_INDEX = re.compile(r"ind(ex|ices|eks)|[cl]pue|survey|^obsi\d*$")
_ERROR = re.compile(
    r"(index|survey|cpue|log)?(cv|r?se|sd|std|stdev(fac[cie]?)?|stderr|err(or)?|var(iance)?|sigma)\d*"
    r"|ci\d*|[lu]c[il]|low(er)?|upper|high|weights?"
)
_TIME = re.compile(
    r"(?P<before>index|survey|cpue|catch|effort)?(years?|yr|aar|år|times?|timing|date|month)"
    r"(?P<after>[cie]?\d*)"
)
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


def is_index(header: object) -> bool:
    """Whether a header or a variable's name is that of an index of abundance."""
    return bool(_LIKE_AN_INDEX.search(squeezed(header)))


def is_error(header: object) -> bool:
    """Whether a column says how sure an index is, as "index_cv" and "CPUE (SE)" do."""
    return any(map(_ERROR.fullmatch, words(header)))


def series_name(header: object) -> str:
    """As a column of times would name it. SPiCT's obsI has the times timeI."""
    return squeezed(name_and_unit(without_brackets(header))[0]).removeprefix("obs")


def owner_of_times(header: object) -> str | None:
    """Whose times a column holds: "index" for "index_year", and "" for "Time". None if no times."""
    parts = words(re.sub(r"\.\d+$", "", without_brackets(header)))  # pandas writes year and year.1
    if parts[:1] == ["t"]:  # at the end of a header, that is tonnes
        parts[0] = "time"
    for at, word in enumerate(parts):
        if found := _TIME.fullmatch(word):
            return "".join(
                [*parts[:at], found["before"] or "", found["after"], *parts[at + 1 :]]
            ).removeprefix("of")
    return None

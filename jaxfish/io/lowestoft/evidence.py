"""What a file says of its own role in a set: by its name, its type code and its values."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxfish.io.files import FileError
from jaxfish.io.lowestoft.lines import TUNING_FLAG, Lines, is_value, split
from jaxfish.io.lowestoft.tables import table_in

SHEETS = (".csv", ".tsv", ".xlsx")

# SAM's name comes first, then those of the working groups and of FLR.
NAMES = {
    "landings": ("la", "laton"),
    "catch_numbers": ("cn", "canum", "caa", "catnum", "catage"),
    "catch_weight": ("cw", "weca", "catwt", "wcatch"),
    "stock_weight": ("sw", "west", "stocwt", "wstock"),
    "natural_mortality": ("nm", "natmor", "natmort"),
    "maturity": ("mo", "matprop", "propmat", "mat"),
    "f_before_spawning": ("pf", "fprop", "propf", "fspwn"),
    "m_before_spawning": ("pm", "mprop", "propm", "mspwn"),
    "landed_fraction": ("lf",),
    "discard_weight": ("dw", "wedis", "discw"),
    "landing_weight": ("lw", "weland"),
    "landing_numbers": ("ln", "lanum"),
    "discard_numbers": ("dn", "disnum", "discn"),
    "total_catch": ("ca", "caton"),
    "other_numbers": ("ibn", "bms"),  # industrial by-catch, and landings below the minimum size
    "other_table": ("fo", "fn", "foldest", "flastyr", "diston"),  # an old run's F, discards' mass
    "survey": ("survey", "fleet", "surveys", "fleets"),
}
INDEXED = list(NAMES)[:8]  # the order of an index file, and of the type codes 1 to 8
UNUSED = "other_numbers", "other_table"
LANDED = {
    "total_catch": "landings",
    "catch_numbers": "landing_numbers",
    "catch_weight": "landing_weight",
}

_CODES = dict(enumerate(INDEXED, 1)) | {
    **dict.fromkeys((9, 10, 12, 13, 21), "other_table"),
    22: "discard_numbers",
    23: "discard_weight",
    24: "total_catch",
    25: "catch_numbers",
    26: "catch_weight",
}
_ROLES = {word: role for role, words in NAMES.items() for word in (role, *words)}
_ENDING = re.compile(rf"(.{{3,}}?)({'|'.join(_ROLES)})(fin|final)?")  # as in hadivcn, cod7ekcnfin
_LARGEST_SNIFFED = 2_000_000  # bytes; a century of twenty fleets takes a tenth of this
_ALL_MATURE, _HALF_MATURE = 0.9, 0.5  # an ogive ends above the first, and starts below the second


class Name(NamedTuple):
    """In "had_west_raw", the role is the stock weight, the prefix "had" and the variant "raw"."""

    role: str | None = None
    prefix: str = ""
    variant: str = ""


class Header(NamedTuple):
    is_table: bool = False
    is_tuning: bool = False
    code: int | None = None

    @property
    def role(self) -> str | None:
        return _CODES.get(self.code or 0)


def name_of(file: str) -> Name:
    stem = Path(file.replace("\\", "/")).stem.lower()
    if stem in _ROLES:
        return Name(_ROLES[stem])
    words = re.findall(r"[^\W_]+", stem)
    for at in reversed(range(len(words))):
        if role := _ROLES.get(word := words[at].rstrip("0123456789")):
            return Name(role, "".join(words[:at]), "".join(words[at:]).removeprefix(word))
    for at in reversed(range(len(words))):
        if found := _ENDING.fullmatch(words[at]):
            return Name(_ROLES[found[2]], "".join(words[:at]) + found[1], "".join(words[at + 1 :]))
    return Name()


def header_of(path: Path | None) -> Header:
    """What the first lines show. Any file may be asked, so a fault in them is no error."""
    if path is None or path.suffix.lower() in SHEETS or path.stat().st_size > _LARGEST_SNIFFED:
        return Header()
    try:
        lines = Lines(path)
        lines.skip_title()
        first = split(lines.left[0].text) if lines.left else []
        (flag,) = lines.whole("a flag", 1)
        if lines.left and (flag > TUNING_FLAG or not is_value(split(lines.left[0].text)[0])):
            lines.take("a fleet's name")
            return Header(is_tuning=bool(lines.years()))
        lines.years()
        has_code = len(first) > 1 and first[1].isdecimal()
        return Header(is_table=True, code=int(first[1]) if has_code else None)
    except FileError:
        return Header()


def same_kind(role: str | None, other: str | None) -> bool:
    """Whether two roles agree. The same place and names serve a catch and its landed part."""
    return role is not None and LANDED.get(role, role) == LANDED.get(other or "", other)


def could_be(role: str, path: Path | None) -> bool:
    """False where the values rule the role out."""
    if path is None or path.suffix.lower() in SHEETS:
        return True
    try:
        table = table_in(Lines(path, quiet=True))
    except FileError:
        return True  # it is reported when the file is read
    values, by_age = table.values, table.values.mean().dropna().tolist()
    if not by_age:
        return True
    is_share = values.max(axis=None) <= 1
    is_ogive = is_share and by_age[-1] > _ALL_MATURE and by_age[0] < _HALF_MATURE
    if same_kind(role, "landings"):
        return bool((values.nunique(axis=1) <= 1).all())
    if role.endswith("numbers"):
        return not table.constant
    if role == "natural_mortality":
        return not is_ogive
    if role == "maturity":
        return bool(is_share and by_age[-1] > _HALF_MATURE)
    return bool(is_share and not is_ogive) if role.endswith("spawning") else True

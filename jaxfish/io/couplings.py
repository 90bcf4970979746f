"""A state-space assessment's couplings as a TOML file."""

import dataclasses
import json

from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import Couplings, completed
from jaxfish.core.errors import unknown_name
from jaxfish.io.files import PathLike, TomlTable, read_toml, write_text


def read_couplings(path: PathLike, data: StockData) -> Couplings:
    """The file's keys are the fields of `Couplings`. They are checked against `data`."""
    names = [field.name for field in dataclasses.fields(Couplings)]

    def build(content: TomlTable) -> Couplings:
        if unknown := content.keys() - names:
            raise unknown_name("key", min(unknown), names)
        if isinstance(scales := content.get("catch_scale"), dict):
            content["catch_scale"] = {int(y) if y.isdecimal() else y: scales[y] for y in scales}
        return completed(Couplings(**content), data)

    return read_toml(path, build)


def write_couplings(couplings: Couplings, ages: range, path: PathLike) -> None:
    def as_toml(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    lines = [f"# A key for each age, {ages[0]}-{ages[-1]}. Equal keys share a value; -1 is unused."]
    tables = {name: rows for name, rows in vars(couplings).items() if isinstance(rows, dict)}
    lines += [f"{k} = {as_toml(value)}" for k, value in vars(couplings).items() if k not in tables]
    for name, rows in tables.items():
        lines += ["", f"[{name}]"]
        lines += [f"{as_toml(str(own))} = {as_toml(row)}" for own, row in rows.items()]
    write_text("\n".join(lines) + "\n", path)

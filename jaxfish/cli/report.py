"""What a command shows and writes: facts, tables, figures and files."""

import contextlib
import importlib
import json
import math
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxfish.core import progress
from jaxfish.io.files import is_writer, replacing
from jaxfish.io.tables.series import write_table
from jaxfish.session import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WRITERS = "xarray", "h5netcdf", "h5py", "matplotlib.pyplot", "matplotlib.backends.backend_agg"
_QUICK_SWITCH = 3e-4  # seconds; at Python's 5 ms, each batch of nodes would wait for the imports

_FIGURE_DPI = 130
_WIDTH_IN_A_PIPE = 200  # characters; Rich's default of 80 would fold the tables
_DIGITS = 5  # significant ones, of a column's largest number
# A column's numbers share their decimal places unless that would leave one with too few digits.
_LEAST_SHARE_OF_LARGEST = 5e-4
_FIXED_POINT_RANGE = 1e-3, 1e10


class Report:
    """Collects results. Leaving the `with` block prints them, as JSON if that was asked for."""

    def __init__(self, out: Path | None, as_json: bool) -> None:
        self.out, self.as_json = out, as_json
        self.content: dict[str, Any] = {}
        self.shown: list[Text | Table] = []
        if out is not None:
            # Fail now, and not after the long computation.
            try:
                out.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=out).close()
            except OSError as error:
                raise ValueError(f"Cannot write to the folder {out}: {error.strerror}.") from None
            import matplotlib

            matplotlib.use("agg")

    def __enter__(self) -> "Report":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None or not is_writer():
            return
        if self.as_json:
            print(json.dumps(_plain(self.content | {"warnings": display.warned}), indent=1))
            return
        console = Console(highlight=False)
        if not console.is_terminal:
            console.width = _WIDTH_IN_A_PIPE
        for item in self.shown:
            console.print(item)
        if self.out is not None:
            console.print(Text(f"\nResults are in {self.out}."))

    def say(self, sentence: str, **facts: object) -> None:
        """A sentence for people, and the same facts for scripts."""
        self.shown.append(Text(sentence))
        self.content.update(facts)

    def table(
        self,
        name: str,
        title: str,
        table: pd.DataFrame,
        last: int | None = None,
        hidden: Sequence[str] = (),
    ) -> None:
        """A table, of which people see at most the `last` rows, and no `hidden` column."""
        flat = _flat(table)
        self.content[name] = flat.to_dict("records")
        self.content.setdefault("titles", {})[name] = title
        self.file(f"{name}.csv", lambda path: write_table(table, path))
        if last is not None and last < len(flat):
            title, flat = f"{title}, last {last} of {len(flat)} rows", flat.tail(last)
        if last != 0:
            self.show(title, flat.drop(columns=list(hidden)))

    def show(self, title: str, table: pd.DataFrame) -> None:
        """A table for people only."""
        self.shown += [Text(f"\n{title}", style="bold"), _rendered(_flat(table))]

    @property
    def draws(self) -> bool:
        """Whether figures are wanted. Ask first: to name one of `jf.plot` loads Matplotlib."""
        return self.out is not None

    @contextlib.contextmanager
    def loading_writers(self) -> Iterator[None]:
        """Import what writes files and figures, which takes a second, while the block computes."""
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_QUICK_SWITCH)
        try:
            with ThreadPoolExecutor(1) as thread:
                for name in _WRITERS if self.out is not None else ():
                    thread.submit(importlib.import_module, name)
                yield
        finally:
            sys.setswitchinterval(usual)

    def figure(self, name: str, draw: Callable[[], "Axes | np.ndarray"]) -> None:
        """Write `name`.png, from a function that returns its axes or an array of them."""
        if self.out is not None and is_writer():
            import matplotlib.pyplot as plt

            figure = np.array(draw(), object).flat[0].figure
            figure.set_dpi(_FIGURE_DPI)
            with replacing(self.out / f"{name}.png") as scratch:
                figure.canvas.print_png(scratch)  # `savefig` would lay it out and draw it twice
            plt.close(figure)

    def file(self, name: str, write: Callable[[Path], None]) -> None:
        if self.out is not None:
            write(self.out / name)


@contextlib.contextmanager
def working(task: str) -> Iterator[Callable[[int, int], None]]:
    """A step of a command, shown as a task. It may be told how many parts of how many are done."""
    with progress.task(task) as advance:
        yield lambda done, total: advance(done / total, f"{done:,} of {total:,}")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, if that has a name."""
    return table.reset_index(drop=not any(table.index.names))


def _rendered(flat: pd.DataFrame) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for name, column in flat.items():
        is_numeric = pd.api.types.is_numeric_dtype(column)
        side: Literal["right", "left"] = "right" if is_numeric else "left"
        table.add_column(Text(str(name).replace("_", " ")), justify=side, overflow="fold")
    for row in zip(*(_formatted(column) for _, column in flat.items()), strict=True):
        table.add_row(*map(Text, row))
    return table


def _formatted(column: pd.Series) -> list[str]:
    if column.dtype == bool:
        return ["yes" if flag else "no" for flag in column]
    if column.dtype.kind != "f":
        return ["" if pd.isna(cell) else str(cell) for cell in column]
    style = _number_format(column)
    # Adding zero turns -0.0 into 0.0.
    return ["" if np.isnan(cell) else format(cell + 0.0, style) for cell in column]


def _number_format(column: pd.Series) -> str:
    sizes, (low, high) = abs(column[np.isfinite(column) & (column != 0)]), _FIXED_POINT_RANGE
    least, largest = sizes.min(), sizes.max()
    if sizes.empty or least <= max(_LEAST_SHARE_OF_LARGEST * largest, low) or largest >= high:
        return f".{_DIGITS}g"
    whole_digits = 1 + math.floor(math.log10(max(largest, 1)))
    return f".{max(0, _DIGITS - whole_digits)}f"


def _plain(content: Any) -> Any:
    """JSON has no arrays of ours, and no NaN."""
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, dict):
        return {str(key): _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return list(map(_plain, content))
    return None if isinstance(content, float) and not math.isfinite(content) else content

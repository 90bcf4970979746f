"""What a command shows and writes: facts, tables, figures and files."""

import contextlib
import importlib
import io
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxfish.core import progress
from jaxfish.io.files import is_writer, write_files
from jaxfish.io.results import ResultFolder
from jaxfish.io.stored import require_netcdf
from jaxfish.io.tables.series import write_table
from jaxfish.session import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWING = "matplotlib.pyplot", "matplotlib.backends.backend_agg"
_QUICK_SWITCH = 3e-4  # seconds; at Python's 5 ms, each batch of nodes would wait for the imports

_FIGURE_DPI = 130
_WIDTH_IN_A_PIPE = 200  # characters; Rich's default of 80 would fold the tables
_DIGITS = 5  # significant ones, of a column's largest number
# A column's numbers share their decimal places unless that would leave one with too few digits.
_LEAST_SHARE_OF_LARGEST = 5e-4
_FIXED_POINT_RANGE = 1e-3, 1e10


class Report:
    """Collects results. Leaving the `with` block prints them, and brings their files into sight.

    `writes` names those of the run's files that may also be its inputs, and a NetCDF file if it
    has one. What would keep them from being written is then told before the long computation.
    """

    def __init__(self, folder: ResultFolder | None, as_json: bool, writes: Sequence[str] = ()):
        self.folder, self.as_json = folder, as_json
        self.content: dict[str, Any] = {}
        self.shown: list[Text | Table] = []
        if folder is None:
            return
        for name in writes:
            folder.require_no_input(name)
        if any(name.endswith(".nc") for name in writes):
            require_netcdf()
        import matplotlib

        matplotlib.use("agg")

    @classmethod
    def of(cls, flags: Any, *writes: str, reads: Sequence[Path] = ()) -> "Report":
        """For the command that has these flags, and `reads` some files that they do not name."""
        command = type(flags).__name__.lower()
        folder = flags.out and ResultFolder(flags.out, command, [*_inputs(flags), *reads])
        return cls(folder, flags.as_json, writes)

    def __enter__(self) -> "Report":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        try:
            if kind is None and is_writer():
                self.publish()
                self._print()
        finally:
            if self.folder is not None:
                self.folder.discard()

    def publish(self) -> None:
        if self.folder is not None:
            self.folder.publish()

    def _print(self) -> None:
        if self.as_json:
            print(json.dumps(_plain(self.content | {"warnings": display.warned}), indent=1))
            return
        console = Console(highlight=False)
        if not console.is_terminal:
            console.width = _WIDTH_IN_A_PIPE
        for item in self.shown:
            console.print(item)
        if self.folder is not None:
            console.print(Text(f"\nResults are in {self.folder.path}."))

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
        return self.folder is not None

    @contextlib.contextmanager
    def loading_matplotlib(self) -> Iterator[None]:
        """Import what draws the figures, which takes a second, while the block computes."""
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_QUICK_SWITCH)
        try:
            with ThreadPoolExecutor(1) as thread:
                for name in _DRAWING if self.draws else ():
                    thread.submit(importlib.import_module, name)
                yield
        finally:
            sys.setswitchinterval(usual)

    def figure(self, name: str, draw: Callable[[], "Axes | np.ndarray"]) -> None:
        """Write `name`.png, from a function that returns its axes or an array of them."""
        self.file(f"{name}.png", partial(_write_figure, draw))

    def file(self, name: str, write: Callable[[Path], None]) -> None:
        if self.folder is not None:
            self.folder.add(name, write)


def _inputs(flags: object) -> Iterator[Path]:
    """Whatever the flags may name as a file to read."""
    for name, value in vars(flags).items():
        for given in value if isinstance(value, list) else [value]:
            if name != "out" and (isinstance(given, Path) or name == "source"):
                yield Path(given)


def _write_figure(draw: Callable[[], "Axes | np.ndarray"], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, content = np.array(draw(), object).flat[0].figure, io.BytesIO()
    figure.set_dpi(_FIGURE_DPI)
    figure.canvas.print_png(content)  # `savefig` would lay it out and draw it twice
    plt.close(figure)
    write_files({path: content.getvalue()})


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

"""Show the tasks of `core.progress` as one line, on a terminal or in a notebook."""

import contextlib
import contextvars
import html
import os
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from jaxfish.core.progress import Advance

_DELAY = 2.0  # seconds; a shorter task shows nothing
_PERIOD = 0.25  # seconds between redrawings
_BAR_WIDTH = 20
_COLUMNS = 80  # of a terminal that does not tell its width

warned: list[str] = []  # by the command that is running


@dataclass
class _Task:
    name: str
    share: float | None = None
    note: str = ""

    def advance(self, share: float, note: str) -> None:
        self.share, self.note = min(max(0.0, float(share)), 1.0), note


class _Terminal:
    """A line that is overwritten in place, with no escape codes."""

    def __init__(self, stream: TextIO):
        self.stream, self.length = stream, 0

    def draw(self, name: str, share: float | None, details: str) -> None:
        if share is not None:
            name += f" [{'#' * round(share * _BAR_WIDTH):-<{_BAR_WIDTH}}]"
        # A line that wrapped could not be overwritten.
        columns = os.get_terminal_size(self.stream.fileno()).columns or _COLUMNS
        self._write(f"{name} {details}"[: columns - 1])

    def clear(self) -> None:
        if self.length:
            self._write("")

    def _write(self, line: str) -> None:
        text, self.length = f"\r{line:<{self.length}}\r", len(line)
        self.stream.write(text)
        self.stream.flush()


class _Notebook:
    """An output of the running cell that is updated in place, with no widgets."""

    def __init__(self) -> None:
        self.handle: Any = None

    def draw(self, name: str, share: float | None, details: str) -> None:
        value = "" if share is None else f' value="{share:.3f}"'
        markup = f"{html.escape(name)} <progress{value}></progress> {html.escape(details)}"
        content = {"text/plain": f"{name} {details}", "text/html": markup}
        if self.handle is None:
            self.handle = sys.modules["IPython"].display.display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)

    def clear(self) -> None:
        if self.handle is not None:
            self.handle.update({"text/plain": "", "text/html": ""}, raw=True)


class _Line:
    """The running tasks, outermost first. A thread draws them, so the clock runs while XLA does."""

    def __init__(self, screen: _Terminal | _Notebook):
        self.screen, self.start = screen, time.monotonic()
        self.tasks: list[_Task] = []
        self.finished = threading.Event()
        # A kernel tells by the context which cell an output belongs to.
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=[self._keep_drawing], daemon=True).start()

    def _keep_drawing(self) -> None:
        pause = _DELAY
        while not self.finished.wait(pause):
            pause = _PERIOD
            with _lock, contextlib.suppress(*_SCREEN_ERRORS):
                if not self.finished.is_set():
                    self.screen.draw(*_summary(self.tasks, time.monotonic() - self.start))

    def clear(self) -> None:
        with contextlib.suppress(*_SCREEN_ERRORS):
            self.screen.clear()


_SCREEN_ERRORS = (OSError, ValueError, RuntimeError)  # a closed terminal must not end the work
_lock = threading.RLock()
_line: _Line | None = None


@contextlib.contextmanager
def shown(name: str) -> Iterator[Advance]:
    """The `display` of `core.progress`."""
    global _line
    task = _Task(name)
    with _lock:
        if _line is None and (screen := _screen()) is not None:
            _line = _Line(screen)
        if (line := _line) is not None:
            line.tasks.append(task)
    try:
        yield task.advance
    finally:
        if line is not None:
            with _lock:
                line.tasks = [other for other in line.tasks if other is not task]
                if not line.tasks:
                    _line = None
                    line.finished.set()
                    line.clear()


@contextlib.contextmanager
def cleared() -> Iterator[None]:
    """Keep the line away while something else is printed."""
    with _lock:
        if _line is not None:
            _line.clear()
        yield


def warn(message: str) -> None:
    """Show a command's doubt now, and keep it for its JSON."""
    if message not in warned:
        warned.append(message)
        with cleared():
            print(f"Warning: {message}", file=sys.stderr)


def close() -> None:
    """Remove the line for good, though its tasks have not finished."""
    with cleared():
        if _line is not None:
            _line.finished.set()


def _screen() -> _Terminal | _Notebook | None:
    if os.environ.get("JAXFISH_PROGRESS") == "0":
        return None
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    with contextlib.suppress(AttributeError, ValueError):  # stderr may be None, or closed
        if sys.stderr.isatty():
            return _Terminal(sys.stderr)
    return None


def _summary(tasks: list[_Task], seconds: float) -> tuple[str, float | None, str]:
    """The names, and the share and note of the outermost task that has reported."""
    names = list(dict.fromkeys(task.name for task in tasks))
    elapsed = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
    for task in tasks:
        if task.share is not None:
            # The share is this task's, so those inside it go unnamed.
            name = ": ".join(names[: names.index(task.name) + 1])
            return name, task.share, f"{task.share:4.0%}  {elapsed}  {task.note}".rstrip()
    return ": ".join(names), None, f" {elapsed}"

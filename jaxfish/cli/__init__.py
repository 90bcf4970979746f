"""The `jaxfish` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import matplotlib
import typer

from jaxfish import __version__
from jaxfish.cli import assess, evaluate, fit, fleets, reproduce, simulate, solve
from jaxfish.core.errors import ConvergenceError

_MISTAKES = (ValueError, OSError, MemoryError, ConvergenceError)
_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (solve, simulate, fit, assess, evaluate, fleets, reproduce):
    _app.command(_module.__name__.rpartition(".")[2])(_module.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@_app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True)
    ] = False,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the other processes of a cluster job.")
    ] = False,
) -> None:
    """Optimal quotas for fisheries of several interacting species."""
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", True)
    if distributed:
        # JAX finds these for itself under Slurm and MPI.
        count, number = (os.environ.get(f"JAX_{name}") for name in ("NUM_PROCESSES", "PROCESS_ID"))
        jax.distributed.initialize(
            num_processes=int(count) if count else None, process_id=int(number) if number else None
        )
    _use_compilation_cache()


def _use_compilation_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfish"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends with one message and exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", UserWarning)
        try:
            _app(arguments, prog_name="jaxfish")
        except _MISTAKES as error:
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(2) from None

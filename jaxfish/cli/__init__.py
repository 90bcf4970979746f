"""The `jaxfish` command."""

import atexit
import contextlib
import gc
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import jaxfish as jf
from jaxfish.cli.flags.control import Fit, Simulate, Solve
from jaxfish.cli.flags.examples import Examples
from jaxfish.cli.flags.stocks import Assess, Evaluate, Fleets, Reproduce
from jaxfish.session import display
from jaxfish.session.interrupt import exit_at_interrupt

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at Python's own 700, a first solve loses half a second

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(jf.__version__)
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


def _command(kind: type) -> Callable[..., None]:
    """The command whose flags are the fields of `kind`. Its module is imported when it runs."""

    def command(context: typer.Context, **given: Any) -> None:
        _set_up(given.get("precision", "float64"), context.find_root().params["distributed"])
        folder = "cli.state_space" if given.get("method") == "state-space" else "cli"
        importlib.import_module(f"jaxfish.{folder}.{command.__name__}").run(kind(**given))

    context = inspect.signature(command).parameters["context"]
    flags = inspect.signature(kind).parameters.values()
    vars(command)["__signature__"] = inspect.Signature([context, *flags])
    command.__name__, command.__doc__ = kind.__name__.lower(), kind.__doc__
    return command


for _kind in (Solve, Simulate, Fit, Assess, Evaluate, Fleets, Reproduce, Examples):
    _app.command()(_command(_kind))


def _set_up(precision: str, distributed: bool) -> None:
    import jax

    from jaxfish.core.settings import has_float64

    jax.config.update("jax_enable_x64", precision == "float64")
    if distributed:
        # JAX finds these for itself under Slurm and MPI.
        count, number = (os.environ.get(f"JAX_{name}") for name in ("NUM_PROCESSES", "PROCESS_ID"))
        jax.distributed.initialize(
            num_processes=int(count) if count else None, process_id=int(number) if number else None
        )
    if precision == "float64" and not has_float64():
        warnings.warn(
            f"The {jax.default_backend()} device has no float64, so this runs on the CPU. "
            "Where a command takes --precision float32, that uses the device.",
            stacklevel=1,
        )
        jax.config.update("jax_default_device", jax.local_devices(backend="cpu")[0])
    jf.keep_compiled()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    display.warn(str(message))


def _collect_garbage_seldom() -> None:
    """Nearly all that imports and tracing make stays alive, so searching it only costs time."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends with one message and exit status 2."""
    if arguments is None:  # the process is the command's own
        exit_at_interrupt()
        _collect_garbage_seldom()
    display.warned.clear()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", UserWarning)
        try:
            try:
                _app(arguments, prog_name="jaxfish")
            finally:
                _flush()
        except Exception as error:
            if (message := _for_the_user(error)) is None:
                raise
            print(f"Error: {message}", file=sys.stderr)
            raise SystemExit(2) from None


def _flush() -> None:
    """Write out what was printed, which fails if it goes to a file on a full disk."""
    try:
        sys.stdout.flush()
    except OSError as error:
        with contextlib.suppress(OSError):
            sys.stdout.close()  # or Python would try again at exit, and print a second message
        raise OSError(f"Cannot write to standard output: {error.strerror}.") from None


def _for_the_user(error: Exception) -> str | None:
    """The message of an error that the user can mend; None for a fault of jaxfish's own."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"This needs the package {error.name.partition('.')[0]}, which is not installed."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return str(error) or "The memory ran out."
    return str(error) if isinstance(error, ValueError | OSError | jf.ConvergenceError) else None

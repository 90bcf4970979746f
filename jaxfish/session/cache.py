"""Keep compiled programs on disk, so that the next process need not compile them."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxfish.core.errors import require_count, warn_user
from jaxfish.core.jit import jit_state
from jaxfish.core.jit.programs import Program
from jaxfish.io.files import PathLike
from jaxfish.session import by_lowering
from jaxfish.session.by_source import BySource
from jaxfish.session.entries import Entries, is_private

_DEFAULT_BYTES = 10**9  # all the commands and the manual's examples together take under a tenth


def keep_compiled(folder: PathLike | None = None, *, max_bytes: int | None = None) -> None:
    """Keep what JAX compiles from now on in the cache on disk that the commands use.

    A later process that makes the same call loads the programs instead of compiling them. That
    holds for your own models and `jax.jit` functions too. An entry that is damaged, or that was
    made for other code, settings or hardware, is never used.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR`, or else `jaxfish` in `XDG_CACHE_HOME` or
            `~/.cache`. An empty string keeps nothing. Entries are run as code, so a folder that
            others can write to is skipped, with a warning.
        max_bytes: past this size, the entries that have gone longest unused are removed. By
            default `JAX_COMPILATION_CACHE_MAX_SIZE`, or else 1 GB.
    """
    if max_bytes is None:
        chosen = jax.config.values.get("jax_compilation_cache_max_size", -1)
        max_bytes = _DEFAULT_BYTES if chosen < 0 else chosen
    max_bytes = require_count("max_bytes", max_bytes, least=0)
    if folder is None:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", _own_folder() or "")
    elif "://" in str(folder):
        raise ValueError(f"folder must be a path on this machine; got {folder!r}.")

    Program.store = None
    if folder == "" or "://" in str(folder):  # JAX itself serves a bucket that the variable names
        by_lowering.uninstall()
        return
    path = Path(os.path.abspath(os.path.expanduser(folder)))
    if os.path.exists(path) and not is_private(path.stat()):
        _skip(path)
        return
    entries = Entries(path, max_bytes)
    lowered = by_lowering.install(entries)
    if lowered is not None and jit_state.AVAILABLE:
        Program.store = BySource(entries, lowered)


def _skip(folder: Path) -> None:
    warn_user(
        f"Others can write to {folder}, and a cache's entries are run as code, so it is not used. "
        "To keep compiled programs, make it yours alone (chmod go-w), or name another folder in "
        "JAX_COMPILATION_CACHE_DIR.",
        UserWarning,
    )
    # JAX reads the same variable, and would go on to use the folder for a cache of its own.
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    try:
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # a container's user may have no home
        return None
    return caches.absolute() / "jaxfish"

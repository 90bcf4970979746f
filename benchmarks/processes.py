"""Fresh processes that import one given copy of jaxfish: this one, or the released commit."""

import compileall
import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "883b8b6"
_WHERE = "import importlib.util; print(importlib.util.find_spec('jaxfish').origin)"


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"This group needs a clone with commit {RELEASE}. {done.stderr.decode()}")
    return done.stdout


@functools.cache
def current():
    compileall.compile_dir(ROOT / "jaxfish", quiet=1)
    return ROOT


@functools.cache
def released():
    """A folder with the released package. It is pure Python, so to unpack it is to install it."""
    folder = ROOT / "build" / f"jaxfish-{RELEASE}"
    with tarfile.open(fileobj=io.BytesIO(git("archive", RELEASE, "jaxfish"))) as archive:
        archive.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    return folder


class NewUser:
    """Runs Python with a copy of jaxfish, in an empty folder and with an empty cache."""

    def __init__(self, copy):
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        settings = ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_X64")
        self.environment = {name: text for name, text in os.environ.items() if name not in settings}
        self.environment |= {
            "PYTHONPATH": os.pathsep.join([str(copy), str(ROOT)]),  # the second for `benchmarks`
            "XDG_CACHE_HOME": str(self.folder / "cache"),
        }
        found = Path(self.run("-c", _WHERE).strip()).parents[1]
        if found != copy:
            raise RuntimeError(f"A new process finds jaxfish in {found}, and not in {copy}.")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._temporary.cleanup()

    def start(self, *arguments, **streams):
        command = [sys.executable, *map(str, arguments)]
        place = {"cwd": self.folder, "env": self.environment}
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **place, **streams)

    def run(self, *arguments):
        """What the process prints."""
        with self.start(*arguments, stderr=subprocess.PIPE) as process:
            printed, errors = process.communicate()
        if process.returncode:
            raise RuntimeError(f"{process.args} failed:\n{errors}")
        return printed

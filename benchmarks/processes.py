"""Fresh processes that import this clone's jaxfish."""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


class NewUser:
    """Runs Python in an empty folder and with an empty cache."""

    def __init__(self):
        compileall.compile_dir(ROOT / "jaxfish", quiet=1)  # as installing it would
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        settings = ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_X64")
        self.environment = {name: text for name, text in os.environ.items() if name not in settings}
        self.environment |= {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(self.folder / "cache")}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._temporary.cleanup()

    def run(self, *arguments):
        """What the process prints."""
        command = [sys.executable, *map(str, arguments)]
        place = {"cwd": self.folder, "env": self.environment}
        done = subprocess.run(command, capture_output=True, text=True, **place)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        return done.stdout

"""A folder of checksummed files, within a size limit, that several processes may share."""

import contextlib
import hashlib
import os
import re
import stat
import sys
import threading
import time
import uuid
from pathlib import Path

from jaxfish.io.files import scratch_paths

_ENTRY = re.compile(
    r"\w*-[0-9a-f]{64}\.compiled(\.[0-9a-f]{8}\.part)?"
)  # or a killed writer's part
_LONGEST_LABEL = 40  # characters; a file's name may have only so many
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Listing the folder at every write would be slow, so a trim leaves this share of the limit free,
# and the next comes when that much has been written.
_SLACK = 0.1


class Entries:
    """Bytes by key. Whatever goes wrong with the folder or a file, the entry is just absent."""

    def __init__(self, folder: Path, max_bytes: int):
        self.folder, self.max_bytes = folder, max_bytes
        self._room = 0.0
        self._lock = threading.Lock()

    def read(self, name: str, key: str) -> bytes | None:
        path = self._path(name, key)
        try:
            # Someone may have made or swapped the folder since it was chosen.
            with open(path, "rb") as file:
                content = file.read() if is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        checksum, value = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(key, value):
            return None
        with contextlib.suppress(OSError):
            _mark_used(path)
        return value

    def write(self, name: str, key: str, value: bytes) -> None:
        content = _checksum(key, value) + value
        with contextlib.suppress(OSError):
            if len(content) <= (1 - _SLACK) * self.max_bytes:
                self._replace(self._path(name, key), content)
            with self._lock:
                self._room -= len(content)
                if self._room < 0:
                    self._trim()
                    self._room = _SLACK * self.max_bytes

    def _path(self, name: str, key: str) -> Path:
        label = re.sub(r"\W", "", name, flags=re.ASCII)[:_LONGEST_LABEL]
        return self.folder / f"{label}-{hashlib.sha256(key.encode()).hexdigest()}.compiled"

    def _replace(self, path: Path, content: bytes) -> None:
        # Entries are run as code, so the folder is private. The checksum makes fsync needless.
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        scratch = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.part")
        scratch_paths.add(scratch)
        try:
            scratch.touch(mode=0o600, exist_ok=False)
            scratch.write_bytes(content)
            _mark_used(scratch)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
            scratch_paths.discard(scratch)

    def _trim(self) -> None:
        """Remove the entries that have gone longest unused."""
        found = []
        with os.scandir(self.folder) as files:
            for file in files:
                with contextlib.suppress(OSError):  # another process may be trimming too
                    if _ENTRY.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                        found.append((file.stat().st_mtime_ns, file.stat().st_size, file.path))
        excess = sum(size for _, size, _ in found) - (1 - _SLACK) * self.max_bytes
        for _, size, path in sorted(found):
            if excess <= 0:
                break
            with contextlib.suppress(OSError):
                os.unlink(path)
            excess -= size


def is_private(status: os.stat_result) -> bool:
    """Whether only this user and root can write to a file or a folder. Windows does not tell."""
    if sys.platform == "win32":
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _mark_used(path: Path) -> None:
    now = time.time_ns()  # finer than the file system's own clock
    os.utime(path, ns=(now, now))


def _checksum(key: str, value: bytes) -> bytes:
    """Of the key too, so that a sound file under another's name is refused."""
    digest = hashlib.sha256(hashlib.sha256(key.encode()).digest())
    digest.update(value)
    return digest.digest()

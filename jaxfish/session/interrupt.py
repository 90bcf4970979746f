"""End a command at Ctrl-C, at once and cleanly.

Python acts on a signal only when its main thread returns from XLA, and at exit it waits for
threads that are compiling. So a thread listens for the signal, and ends the process itself.
"""

import contextlib
import os
import shutil
import signal
import socket
import sys
import threading
from types import ModuleType

from jaxfish.session import display

_STATUS = 128 + signal.SIGINT  # as shells report it
_LONGEST_TIDYING = 1.0  # seconds


def exit_at_interrupt() -> None:
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # as in a background job, which ignores Ctrl-C
    receiver, sender = socket.socketpair()  # Windows takes no pipe here
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    listener = threading.Thread(target=_listen, args=[receiver], daemon=True)
    listener.start()

    def stand_still(*_: object) -> None:
        """So that the main thread starts no new file. It first ends any moving of results."""
        moving = getattr(_files(), "moving", None)
        if moving is None or not moving.locked():
            listener.join()

    signal.signal(signal.SIGINT, stand_still)


def _files() -> ModuleType | None:
    """The module that writes files. If it has not loaded yet, nothing is being written."""
    return sys.modules.get("jaxfish.io.files")


def _listen(receiver: socket.socket) -> None:
    while receiver.recv(1) != bytes([signal.SIGINT]):
        pass
    # Only for so long: the main thread may have stopped with the display's lock in hand.
    clearing = threading.Thread(target=display.close, daemon=True)
    clearing.start()
    clearing.join(_LONGEST_TIDYING)
    with contextlib.suppress(OSError):
        os.write(2, b"Interrupted.\n")
    with getattr(_files(), "moving", contextlib.nullcontext()):
        for path in list(getattr(_files(), "scratch_paths", ())):
            with contextlib.suppress(OSError):
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
        os._exit(_STATUS)

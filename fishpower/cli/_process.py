"""What the command may do to start sooner when the process is its own, and never inside another program."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import threading
from contextlib import suppress
from importlib import import_module

# Imports make objects by the hundred thousand and free almost none, so collecting among them is wasted.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
# A kernel that returns waits this long for the thread that imports to let go of the interpreter.
_SWITCH_SECONDS = 0.0005
_owns_process = False


def take_over() -> None:
    """Spare the process needless collections, and idle threads that spin."""
    global _owns_process
    if _owns_process or threading.active_count() > 1:
        return
    _owns_process = True
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads otherwise spin for a tenth of a second, on the cores that read the file.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")


def load_meanwhile(*modules: str) -> None:
    """Import modules on another thread, while kernels read and fit without the interpreter's lock.

    Name only libraries that are entered through their top module: whoever needs one early then waits for it.
    """

    def load() -> None:
        for module in modules:
            # The import that needs the module will say what is wrong with it.
            with suppress(Exception):
                import_module(module)

    if _owns_process:
        sys.setswitchinterval(_SWITCH_SECONDS)
        threading.Thread(target=load, name="fishpower-imports").start()

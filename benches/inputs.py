"""Large input files, which are written once to the folder that `--inputs` names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

BLOCK_BYTES = 1 << 24


def stored(path: Path, write: Callable[[Path], object]) -> Path:
    """Write a file unless it is there, and read it through, so that no contender waits for the disk."""
    if not path.exists():
        # A run that is interrupted must not leave half a file for the next one.
        unfinished = path.with_name(f"unfinished-{path.name}")
        write(unfinished)
        unfinished.replace(path)
    with path.open("rb") as file:
        while file.read(BLOCK_BYTES):
            pass
    return path

from enum import IntEnum
from typing import Any

from fishpower._arrays import Ints

class Stop(IntEnum):
    DONE = 0
    RAGGED = 1
    OPEN_QUOTE = 2
    STRAY_QUOTE = 3
    TOO_LONG = 4

class Dictionary:
    def __len__(self) -> int: ...
    def since(self, first: int) -> list[bytes]: ...
    def absorb(self, other: Dictionary) -> Ints: ...

def unfilled(size: int) -> bytearray: ...
def split(
    block: bytes | bytearray, shape: Any, labels: Ints, numbers: Ints, decimal: int
) -> tuple[Any, ...]: ...

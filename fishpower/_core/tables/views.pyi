from typing import Any

from fishpower._arrays import Ints

def distinct_texts(column: Any, threads: int = 1) -> tuple[Ints, list[str]] | None: ...

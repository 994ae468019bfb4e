from typing import Any

from fishpower._arrays import Ints

def distinct_texts(column: Any) -> tuple[Ints, list[str]] | None: ...

from fishpower._arrays import Array, Floats, Ints

COLUMNS: int

def place(level: Ints, first_level: int, levels: int, column: Ints, first_column: int) -> Ints | None: ...
def count(
    window_starts: Ints, level: Ints, first_level: int, column: Ints, first_column: int, parts: int
) -> tuple[Array, Ints, Ints] | None: ...
def listed(
    window_starts: Ints,
    tables: Array,
    carries: Ints,
    stray_starts: Ints,
    stray_columns: Ints,
    stray_weights: Floats,
) -> tuple[Ints, Ints, Floats]: ...

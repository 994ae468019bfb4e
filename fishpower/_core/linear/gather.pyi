from fishpower._arrays import Floats, Ints

def by_level(
    level: Ints, first_level: int, levels: int, column: Ints, first_column: int, weights: Floats, threads: int
) -> tuple[Ints, Ints, Floats]: ...
def add_up(
    starts: Ints, columns: Ints, weights: Floats, renamed: Ints, width: int, threads: int
) -> tuple[Ints, Ints, Floats]: ...
def merge(
    starts: Ints,
    columns: Ints,
    weights: Floats,
    other_starts: Ints,
    other_columns: Ints,
    other_weights: Floats,
) -> tuple[Ints, Ints, Floats]: ...

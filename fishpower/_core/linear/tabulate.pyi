from fishpower._arrays import Floats, Ints

def count(
    level: Ints, first_level: int, levels: int, column: Ints, first_column: int, width: int, parts: int
) -> tuple[Ints, Ints, Floats]: ...
def weigh(
    level: Ints,
    first_level: int,
    levels: int,
    column: Ints,
    first_column: int,
    width: int,
    row_weights: Floats,
    max_parts: int,
    threads: int,
) -> tuple[Ints, Ints, Floats]: ...
def join_parts(by_part: Floats, column: Ints, width: int, threads: int) -> tuple[Ints, Ints, Floats]: ...

from fishpower._arrays import Floats, Ints

def count(
    boat: Ints, first_boat: int, boats: int, column: Ints, first_column: int, width: int, parts: int
) -> tuple[Ints, Ints, Floats]: ...
def weigh(
    boat: Ints,
    first_boat: int,
    boats: int,
    column: Ints,
    first_column: int,
    width: int,
    row_weights: Floats,
    most_parts: int,
    threads: int,
) -> tuple[Ints, Ints, Floats]: ...
def join_parts(by_part: Floats, column: Ints, width: int, threads: int) -> tuple[Ints, Ints, Floats]: ...

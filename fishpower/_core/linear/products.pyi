from fishpower._arrays import Floats, Ints

def times(starts: Ints, columns: Ints, weights: Floats, x: Floats, threads: int) -> Floats: ...
def transposed_times(
    starts: Ints, columns: Ints, weights: Floats, width: int, x: Floats, threads: int
) -> Floats: ...
def cross(
    starts: Ints,
    columns: Ints,
    weights: Floats,
    width: int,
    other_starts: Ints,
    other_columns: Ints,
    other_weights: Floats,
    other_width: int,
    scale: Floats,
    threads: int,
) -> Floats: ...
def through_levels(
    starts: Ints, columns: Ints, weights: Floats, scale: Floats, x: Floats, threads: int
) -> Floats: ...

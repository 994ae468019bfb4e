from fishpower._arrays import Floats, Ints

PANEL_WIDTH: int

def factorise(values: Floats, offsets: Ints, ends: Ints, threads: int) -> bool: ...
def solve(values: Floats, offsets: Ints, ends: Ints, x: Floats, threads: int) -> None: ...
def invert(values: Floats, offsets: Ints, ends: Ints, threads: int) -> None: ...
def quadratic(
    values: Floats,
    offsets: Ints,
    ends: Ints,
    starts: Ints,
    columns: Ints,
    weights: Floats,
    boats: Ints,
    threads: int,
) -> Floats: ...

from fishpower._arrays import Floats, Ints

MOST_VECTORS: int

def times(
    absorbed: list[tuple[Ints, Ints, Floats, int, int]],
    joint: list[tuple[Ints, Ints, Floats, int, int]],
    scale: Floats,
    diagonal: Floats,
    x: Floats,
    threads: int,
) -> Floats: ...
def advance(x: Floats, residual: Floats, direction: Floats, image: Floats, lengths: Floats) -> None: ...
def squares(starts: Ints, columns: Ints, weights: Floats, width: int, scale: Floats) -> Floats: ...
def vote(starts: Ints, columns: Ints, weights: Floats, labels: Ints, count: int) -> Ints: ...

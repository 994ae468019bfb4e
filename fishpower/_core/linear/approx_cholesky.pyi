from fishpower._arrays import Floats, Ints

def factorise(
    starts: Ints, columns: Ints, weights: Floats, width: int
) -> tuple[Ints, Floats, Ints, Ints, Floats]: ...
def solve(
    order: Ints,
    pivots: Floats,
    bounds: Ints,
    neighbours: Ints,
    shares: Floats,
    right: Floats,
    nodes: int,
    threads: int,
) -> Floats: ...

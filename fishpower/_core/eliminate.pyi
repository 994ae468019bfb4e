from fishpower._arrays import Floats, Ints

def assemble(
    starts: Ints,
    columns: Ints,
    weights: Floats,
    scale: Floats,
    boats: Ints,
    offsets: Ints,
    ends: Ints,
    extra_diagonal: Floats,
    thin_cost: float,
    threads: int,
) -> Floats: ...

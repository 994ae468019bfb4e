from fishpower._arrays import Floats, Ints

def lay_out(starts: Ints, columns: Ints, width: int, position: Ints) -> tuple[Ints, Ints, float]: ...
def assemble(
    starts: Ints,
    columns: Ints,
    weights: Floats,
    scale: Floats,
    offsets: Ints,
    ends: Ints,
    extra_diagonal: Floats,
    thin_cost: float,
    threads: int,
) -> Floats: ...

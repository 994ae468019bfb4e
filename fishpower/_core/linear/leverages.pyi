from fishpower._arrays import Floats, Ints

def cell_values(
    starts: Ints, columns: Ints, values: Floats, level: Ints, column: Ints, threads: int
) -> Floats: ...

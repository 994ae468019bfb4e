from fishpower._arrays import Floats, Ints

def solve_two(
    first: Ints, second: Ints, y: Floats, weights: Floats, max_cells: int, min_pivot: float
) -> tuple[list[Floats], int, int, float] | None: ...

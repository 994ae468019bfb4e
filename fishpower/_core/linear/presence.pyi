from fishpower._arrays import Floats, Ints

def shifted_chances(
    codes: list[Ints],
    origins: list[int],
    numbers: list[Floats],
    centres: Floats,
    size: int,
    eta: Floats,
    shifts: Floats,
    groups: Ints | None,
    n_groups: int,
    threads: int,
) -> tuple[Floats, Floats, Floats]: ...
def weighted_presences(
    codes: list[Ints],
    origins: list[int],
    effects: Floats,
    inflations: Floats,
    eta: Floats,
    y: Floats,
    levels: Ints,
    n_levels: int,
    grid_start: float,
    grid_step: float,
    grid_points: int,
    threads: int,
) -> tuple[Floats, Ints, list[Floats]]: ...

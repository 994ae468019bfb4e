from fishpower._arrays import Floats, Ints

HAS_OPENMP: bool

def integer_range(values: Ints, threads: int) -> tuple[int, int]: ...
def log_ratio(top: Floats, bottom: Floats, threads: int) -> tuple[Floats, bool] | None: ...
def level_sums(
    codes: list[Ints],
    origin: Ints,
    n_levels: int,
    numbers: list[Floats],
    weights: Floats,
    threads: int,
) -> tuple[Ints, Floats, Floats, Floats, Floats]: ...

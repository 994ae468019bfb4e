from fishpower._arrays import Array, Floats, Ints

HAS_OPENMP: bool

def empty(n: int, dtype: type) -> Array: ...
def integer_range(values: Ints, threads: int) -> tuple[int, int]: ...
def log_ratio(top: Floats, bottom: Floats, threads: int) -> tuple[Floats, bool] | None: ...
def run_starts(codes: Ints, max_runs: int) -> Ints | None: ...
def level_sums(
    codes: list[Ints],
    origin: Ints,
    n_levels: int,
    numbers: list[Floats],
    weights: Floats,
    breaks: Ints,
    threads: int,
) -> tuple[Ints, Floats, Floats, Floats, Floats, Ints, Floats]: ...

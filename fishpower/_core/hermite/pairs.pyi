from fishpower._arrays import Floats, Ints

ESTIMATORS: tuple[str, ...]

def fit_pairs(
    rows: Ints,
    weights: Ints,
    first: tuple[Ints, Floats, Ints],
    second: tuple[Ints, Floats, Ints],
    degree: int,
    estimator: int,
    threads: int,
) -> tuple[Floats, Floats, Floats]: ...

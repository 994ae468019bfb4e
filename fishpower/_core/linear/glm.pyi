from fishpower._arrays import Floats, Ints

def work(
    places: Ints,
    numbers: Floats,
    coefficients: Floats,
    y: Floats,
    prior: Floats,
    logit: bool,
    power: float,
    before: Floats,
    out: Floats,
    threads: int,
) -> tuple[float, float, float]: ...
def shifted_chances(
    places: Ints, numbers: Floats, size: int, eta: Floats, shifts: Floats, threads: int
) -> tuple[Floats, Floats]: ...

from fishpower._arrays import Floats, Ints

def vessel_cells(
    first_trip: Ints, first_row: Ints, strata: Ints, years: Ints, width: int
) -> tuple[Ints, Ints]: ...
def linearise(
    first_trip: Ints,
    first_row: Ints,
    strata: Ints,
    times: Floats,
    years: Ints,
    y: Floats,
    weights: Floats,
    cell_starts: Ints,
    cell_columns: Ints,
    x: Floats,
    log_scale: bool,
    variance_power: int,
    curvature: bool,
    threads: int,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats, Floats, Floats]: ...

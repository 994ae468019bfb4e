from fishpower._arrays import Floats, Ints

def cells(
    starts: Ints,
    columns: Ints,
    share_starts: Ints,
    share_clusters: Ints,
    shares: Floats,
    times: Floats,
    levels: Ints,
    renamed: Ints,
) -> tuple[Ints, Ints, Floats]: ...

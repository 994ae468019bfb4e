from fishpower._arrays import Floats, Ints

class LeveragedRows:
    def __init__(
        self,
        codes: list[Ints],
        firsts: list[int],
        sizes: list[int],
        numbers: list[Floats],
        shift: Floats,
        diagonal: Floats,
        by_slope: Floats,
        tables: list[tuple[int, int, Ints, Ints, Floats]],
    ) -> None: ...
    def changes(
        self,
        x: Floats,
        y: Floats,
        prior: Floats,
        offset: Floats,
        logit: bool,
        power: float,
        theta: float,
        threads: int,
    ) -> tuple[Floats, float, Floats]: ...

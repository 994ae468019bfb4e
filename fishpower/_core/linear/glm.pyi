from fishpower._arrays import Floats, Ints

class Design:
    def __init__(
        self, codes: list[Ints], origin: Ints, numbers: list[Floats], shift: Floats, size: int, n: int
    ) -> None: ...
    def times(self, x: Floats, threads: int) -> Floats: ...
    def work(
        self,
        x: Floats,
        step: Floats,
        y: Floats,
        prior: Floats,
        offset: Floats,
        logit: bool,
        power: float,
        theta: float,
        expected: bool,
        weights: Floats,
        scores: Floats,
        gradient_only: bool,
        threads: int,
    ) -> tuple[Floats, float, float, float, float]: ...

def rates(logs: Floats, threads: int) -> Floats: ...

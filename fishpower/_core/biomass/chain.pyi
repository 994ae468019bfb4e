from collections.abc import Collection

from numpy.random import BitGenerator

from fishpower._arrays import Floats

MOVES: tuple[str, ...]

class Chain:
    def __init__(
        self,
        generator: BitGenerator,
        catches: Floats,
        log_index: Floats,
        known: Floats,
        dynamics: tuple[float, float, float],
        K: tuple[float, float, float],
        R: tuple[float, float],
        q: tuple[float, float, float],
        process: tuple[float, float, float],
        observation: tuple[float, float, float],
        start: tuple[float, float, float],
        log_biomass: Floats,
    ) -> None: ...
    def choose(self, moves: Collection[str], tuning: bool) -> None: ...
    def learn(
        self,
        slopes: Floats,
        slope_K: float,
        slope_R: float,
        q_shape: tuple[float, float, float],
        pair: tuple[float, float, float],
    ) -> None: ...
    def acceptance(self) -> dict[str, float]: ...
    def advance(self, start: int, stop: int, thin: int, scalars: Floats, biomass: Floats) -> None: ...

def variates(generator: BitGenerator, n: int, shape: float = 0) -> Floats: ...

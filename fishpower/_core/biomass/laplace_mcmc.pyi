from collections.abc import Sequence

from numpy.random import BitGenerator

from fishpower._arrays import Floats

MOST_JOINED: int
MOVES: tuple[str, ...]

class LaplaceChain:
    def __init__(
        self,
        generator: BitGenerator,
        catches: Floats,
        log_index: Floats,
        known: Floats,
        timing: Sequence[float],
        dynamics: tuple[float, float, float, float],
        lag: int,
        priors: Sequence[tuple[float, float]],
        fixed: Sequence[float],
        variances: Sequence[tuple[float, float, float]],
        q_priors: Sequence[tuple[float, float]],
        theta: Floats,
        log_biomass: Floats,
    ) -> None: ...
    def join(self, index: int) -> None: ...
    def learn(self, shape: Floats, log_size: float, centre: Floats, root: Floats) -> None: ...
    def choose(self, newton_steps: int, tuning: bool) -> None: ...
    def acceptance(self) -> dict[str, float]: ...
    def advance(self, start: int, stop: int, thin: int, scalars: Floats, biomass: Floats) -> None: ...

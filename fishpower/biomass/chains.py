"""Several chains on threads, with progress and an answer to Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from fishpower._arrays import Floats
from fishpower._machine import require_memory, thread_count
from fishpower._progress import progress
from fishpower.biomass.checks import whole

# Years times sweeps in one call of the kernel: few enough that Ctrl-C is answered at once.
_PIECE = 500_000


@dataclass(frozen=True)
class Settings:
    sampler: str
    chains: int
    draws: int
    warmup: int
    thin: int

    @classmethod
    def checked(cls, sampler: str, chains: int, draws: int, warmup: int, thin: int) -> Settings:
        sizes = whole("chains", chains, 1), whole("draws", draws, 8), whole("warmup", warmup, 0)
        return cls(sampler, *sizes, whole("thin", thin, 1))


class Kernel(Protocol):
    def advance(self, start: int, stop: int, thin: int, scalars: Floats, biomass: Floats) -> None: ...
    def acceptance(self) -> dict[str, float]: ...


_Chain = TypeVar("_Chain", bound=Kernel)


class _Stopped(Exception):
    """Ends a chain's thread after an interrupt, or after another chain's failure."""


class Runner:
    """One run of chains that each record so many scalars and years. cost is a year's work, 1 for `sample`."""

    def __init__(
        self, settings: Settings, scalars: int, years: int, threads: int | None, cost: int = 1
    ) -> None:
        self.settings, self._scalars, self._years = settings, scalars, years
        self._workers = min(settings.chains, thread_count(threads))
        self._piece = max(1, _PIECE // (years * cost))
        self._stop, self._counting = threading.Event(), threading.Lock()
        # Tables of the result sort a copy or two of the biomass.
        size = 8 * settings.chains * settings.draws * (3 * years + scalars)
        require_memory(size, "Keeping the draws", "Ask for fewer draws, with a larger thin.")

    def run(
        self, chains: Sequence[_Chain], warm_up: Callable[[_Chain], None]
    ) -> tuple[Floats, Floats, dict[str, float]]:
        """Return (scalars, chains, draws), the biomass (chains, draws, years), and each move's acceptance."""
        draws, thin = self.settings.draws, self.settings.thin
        scalars = np.empty((self._scalars, len(chains), draws))
        biomass = np.empty((len(chains), draws, self._years))

        def run_one(k: int) -> None:
            warm_up(chains[k])
            self._sweep(chains[k], draws * thin, thin, scalars[:, k], biomass[k])

        with progress("Sampling", len(chains) * (self.settings.warmup + draws * thin)) as self._advance:
            if self._workers == 1:
                for k in range(len(chains)):
                    run_one(k)
            else:
                with ThreadPoolExecutor(self._workers) as pool:
                    try:
                        for future in [pool.submit(run_one, k) for k in range(len(chains))]:
                            # On Windows, a wait with no limit does not answer Ctrl-C.
                            while not wait([future], timeout=0.2).done:
                                pass
                            future.result()
                    finally:
                        self._stop.set()

        rates = [chain.acceptance() for chain in chains]
        moves = dict.fromkeys(move for rate in rates for move in rate)
        acceptance = {move: float(np.mean([rate[move] for rate in rates if move in rate])) for move in moves}
        return scalars, biomass, acceptance

    def stage(self, chain: Kernel, sweeps: int, thin: int) -> tuple[Floats, Floats]:
        """Make some sweeps of warm-up, and return the scalars and the biomass of every thin-th."""
        scalars, biomass = np.empty((self._scalars, sweeps // thin)), np.empty((sweeps // thin, self._years))
        self._sweep(chain, sweeps, thin, scalars, biomass)
        return scalars, biomass

    def _sweep(self, chain: Kernel, sweeps: int, thin: int, scalars: Floats, biomass: Floats) -> None:
        for start in range(0, sweeps, self._piece):
            end = min(sweeps, start + self._piece)
            chain.advance(start, end, thin, scalars, biomass)
            if self._stop.is_set():
                raise _Stopped
            with self._counting:
                self._advance(end - start)

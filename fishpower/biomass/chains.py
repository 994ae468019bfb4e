"""Warm-up and sampling of several chains, on threads."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.biomass.chain import Chain
from fishpower._machine import require_memory, thread_count
from fishpower._progress import progress
from fishpower.biomass.state_space import SCALARS, StateSpace

# Years times sweeps in one call of the kernel: few enough that Ctrl-C is answered at once.
_PIECE = 500_000
# Warm-up learns from at most this many draws of each stage.
_MOST_LEARNED = 400
# The shear's t law has 5% of its mass beyond 2.92 widths. It errs on the wide side, which costs far less.
_WIDTH = 1.9 / 2.92
# Where the process variance is below this share of the observation variance, the path is tied to K and R.
_STIFF = 0.3


@dataclass(frozen=True)
class Settings:
    sampler: str
    chains: int
    draws: int
    warmup: int
    thin: int


class _Stopped(Exception):
    """Ends a chain's thread after an interrupt, or after another chain's failure."""


def run_chains(
    space: StateSpace, settings: Settings, rng: np.random.Generator, threads: int | None
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Return the draws by name, and the mean acceptance rate of each move."""
    chains, years = settings.chains, len(space.data.years)
    workers = min(chains, thread_count(threads))
    # Tables of the result sort a copy or two of the biomass.
    size = 8 * chains * settings.draws * (3 * years + len(SCALARS))
    require_memory(size, "Keeping the draws", "Ask for fewer draws, with a larger thin.")
    scalars = np.empty((len(SCALARS), chains, settings.draws))
    biomass = np.empty((chains, settings.draws, years))
    started = [space.start((k + rng.random()) / chains, rng) for k in range(chains)]
    stop, counting = threading.Event(), threading.Lock()

    with progress("Sampling", chains * (settings.warmup + settings.draws * settings.thin)) as advance:

        def report(sweeps: int) -> None:
            if stop.is_set():
                raise _Stopped
            with counting:
                advance(sweeps)

        def run(k: int) -> None:
            _warm_up(started[k], space, settings, report)
            _sweep(
                started[k], settings.draws * settings.thin, settings.thin, scalars[:, k], biomass[k], report
            )

        if workers == 1:
            for k in range(chains):
                run(k)
        else:
            with ThreadPoolExecutor(workers) as pool:
                try:
                    for future in [pool.submit(run, k) for k in range(chains)]:
                        # On Windows, a wait with no limit does not answer Ctrl-C.
                        while not wait([future], timeout=0.2).done:
                            pass
                        future.result()
                finally:
                    stop.set()

    draws = {name: values for name, values in zip(SCALARS, scalars, strict=True) if name in space.priors}
    rates = [chain.acceptance() for chain in started]
    moves = dict.fromkeys(move for rate in rates for move in rate)
    acceptance = {move: float(np.mean([rate[move] for rate in rates if move in rate])) for move in moves}
    return draws | {"B": biomass}, acceptance


def _sweep(
    chain: Chain, sweeps: int, thin: int, scalars: Floats, biomass: Floats, report: Callable[[int], None]
) -> None:
    piece = max(1, _PIECE // biomass.shape[1])
    for start in range(0, sweeps, piece):
        end = min(sweeps, start + piece)
        chain.advance(start, end, thin, scalars, biomass)
        report(end - start)


def _warm_up(chain: Chain, space: StateSpace, settings: Settings, report: Callable[[int], None]) -> None:
    """Leave the chain with its moves chosen and frozen. Each chain learns alone, so they stay independent."""

    def stage(moves: set[str], share: float) -> tuple[Floats, Floats]:
        sweeps = math.ceil(share * settings.warmup)
        thin = max(1, sweeps // _MOST_LEARNED)
        kept = sweeps // thin
        scalars, biomass = np.empty((len(SCALARS), kept)), np.empty((kept, len(space.data.years)))
        chain.choose(moves, True)
        _sweep(chain, sweeps, thin, scalars, biomass, report)
        return scalars, biomass

    unknown = [kind for kind in ("process", "observation") if f"{kind}_variance" in space.priors]
    moves = {f"{kind} variance" for kind in unknown}
    if settings.sampler == "single":
        moves.add("R")
        stage(moves, 1)
    else:
        moves |= {"R from all years", "K with B", *(f"{kind} stretch" for kind in unknown)}
        # Far from the posterior's bulk, the moves that need no learning do the travelling.
        travel, stiff = {"R", "scale"}, {"K and R together", "process errors"}
        chain.learn(np.zeros(len(space.data.years)), 0, 0, (0, 1, 1), (0.1, 0, 0.1))
        scalars, _ = stage(moves | travel | stiff, 0.15)
        for joining, share in ((travel, 0.15), (travel | {"shear"}, 0.15), ({"shear"}, 0.4)):
            scalars, biomass = stage(moves | joining | (stiff if _is_stiff(space, scalars) else set()), share)
            _learn(chain, scalars, biomass)
        moves |= {"shear", *(stiff if _is_stiff(space, scalars) else ())}
        stage(moves, 0.15)
    chain.choose(moves, False)


def _learn(chain: Chain, scalars: Floats, biomass: Floats) -> None:
    """Fit the ridge. The index fixes qB, and in those units the posterior is nearly a straight line in q."""
    K, R, q = scalars[:3]
    if len(q) < 10 or np.ptp(q) == 0:
        return
    centred = q - q.mean()
    heights = np.vstack([np.log(biomass.T * q), np.log(K * q), R * q])
    # Not a matrix product, whose last bits may follow the number of BLAS threads.
    slopes = ((heights - heights[:, :1]) * centred).sum(axis=1) / (centred**2).sum()
    in_R, in_K = (logs - logs.mean() for logs in (np.log(R), np.log(K)))
    spread_R = max(in_R.std(), 1e-9)
    shared = (in_R * in_K).mean() / spread_R
    pair = (spread_R, shared, math.sqrt(max(in_K.var() - shared**2, 1e-18)))
    ordered = np.log(np.sort(q))
    low, centre, high = ordered[[len(q) // 20, len(q) // 2, -1 - len(q) // 20]]
    widths = [max(gap, 1e-12) * _WIDTH for gap in (centre - low, high - centre)]
    chain.learn(slopes[:-2], slopes[-2], slopes[-1], (centre, widths[0], widths[1]), pair)


def _is_stiff(space: StateSpace, scalars: Floats) -> bool:
    """Tell whether the process errors are small beside what the index can see."""
    if not scalars.shape[1]:
        return False
    data, (process, observation) = space.data, np.median(scalars[3:], axis=1)
    return bool(process * np.mean(data.observed / np.maximum(observation + data.se**2, 1e-300)) < _STIFF)

"""Running several chains on threads, with progress and an answer to Ctrl-C, and judging their mixing."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import listing
from fishpower._machine import require_memory, thread_count
from fishpower._progress import progress
from fishpower.biomass.checks import check_count

# Years times sweeps in one call of the kernel: few enough that Ctrl-C is answered at once.
_SWEEP_YEARS_PER_CALL = 500_000
MAX_R_HAT = 1.01
MIN_ESS = 400
_BATCHES = 32


@dataclass(frozen=True)
class McmcSettings:
    """Which sampler runs, and for how long.

    Attributes
    ----------
    sampler : str
    chains, draws, warmup, thin : int
        Each chain makes warmup sweeps, then keeps every thin-th until it has draws.
    """

    sampler: str
    chains: int
    draws: int
    warmup: int
    thin: int

    @classmethod
    def checked(cls, sampler: str, *, chains: int, draws: int, warmup: int, thin: int) -> McmcSettings:
        return cls(
            sampler,
            chains=check_count("chains", chains, 1),
            draws=check_count("draws", draws, 8),
            warmup=check_count("warmup", warmup, 0),
            thin=check_count("thin", thin, 1),
        )


class McmcOutput(NamedTuple):
    """What either model's sampler returns.

    Attributes
    ----------
    draws : dict of str to ndarray of shape (n_chains, n_draws, ...)
        As the result gives them to users.
    estimated : dict of str to ndarray of shape (n_chains, n_draws)
        The draws of each parameter that is not known.
    acceptance : dict of str to float
        The mean acceptance rate of each move.
    """

    draws: dict[str, Floats]
    estimated: dict[str, Floats]
    acceptance: dict[str, float]


class MarkovChain(Protocol):
    """What the compiled chains of both models offer."""

    def advance(self, start: int, stop: int, thin: int, scalars: Floats, biomass: Floats) -> None: ...
    def acceptance(self) -> dict[str, float]: ...


_Chain = TypeVar("_Chain", bound=MarkovChain)


class _Stopped(Exception):
    """Ends a chain's thread after an interrupt, or after another chain's failure."""


class ChainRunner:
    """One run of several chains.

    Attributes
    ----------
    settings : McmcSettings
    _scalars, _years : int
        How many scalars and years of biomass each draw records.
    _workers : int
    _sweeps_per_call : int
        Fewer where a year's work, `cost`, is more than the 1 of `sample`.
    _stop : Event
        Tells the chains to end early.
    _counting : Lock
        Guards `_advance`, which counts sweeps on the progress bar.
    """

    def __init__(
        self, settings: McmcSettings, *, scalars: int, years: int, threads: int | None, cost: int = 1
    ) -> None:
        self.settings = settings
        self._scalars = scalars
        self._years = years
        self._workers = min(settings.chains, thread_count(threads))
        self._sweeps_per_call = max(1, _SWEEP_YEARS_PER_CALL // (years * cost))
        self._stop = threading.Event()
        self._counting = threading.Lock()
        self._advance: Callable[[int], object] = lambda sweeps: None
        # Tables of the result sort a copy or two of the biomass.
        size = 8 * settings.chains * settings.draws * (3 * years + scalars)
        require_memory(size, "Keeping the draws", "Ask for fewer draws, with a larger thin.")

    def run(
        self, chains: Sequence[_Chain], warm_up: Callable[[_Chain], None]
    ) -> tuple[Floats, Floats, dict[str, float]]:
        """Return (scalars, chains, draws), the biomass (chains, draws, years), and each move's acceptance."""
        draws = self.settings.draws
        thin = self.settings.thin
        scalars = np.empty((self._scalars, len(chains), draws))
        biomass = np.empty((len(chains), draws, self._years))

        def run_one(k: int) -> None:
            warm_up(chains[k])
            self._sweep(chains[k], draws * thin, thin, scalars=scalars[:, k], biomass=biomass[k])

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

    def stage(self, chain: MarkovChain, sweeps: int, thin: int) -> tuple[Floats, Floats]:
        """Make some sweeps of warm-up, and return the scalars and the biomass of every thin-th."""
        scalars = np.empty((self._scalars, sweeps // thin))
        biomass = np.empty((sweeps // thin, self._years))
        self._sweep(chain, sweeps, thin, scalars=scalars, biomass=biomass)
        return scalars, biomass

    def _sweep(self, chain: MarkovChain, sweeps: int, thin: int, *, scalars: Floats, biomass: Floats) -> None:
        for start in range(0, sweeps, self._sweeps_per_call):
            end = min(sweeps, start + self._sweeps_per_call)
            chain.advance(start, end, thin, scalars, biomass)
            if self._stop.is_set():
                raise _Stopped
            with self._counting:
                self._advance(end - start)


def r_hat(draws: Floats) -> float:
    """Return the rank-normalised split R-hat. A lone chain's halves are compared."""
    from arviz_stats.base import array_stats

    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(array_stats.rhat(draws))


def ess(draws: Floats, method: str = "bulk") -> float:
    """Return the effective sample size, in the bulk or in the tails."""
    from arviz_stats.base import array_stats

    with np.errstate(invalid="ignore", divide="ignore"):
        return float(array_stats.ess(draws, method=method, prob=0.05 if method == "tail" else None))


def mcse(draws: Floats) -> float:
    """Return the Monte Carlo standard error of the mean."""
    from arviz_stats.base import array_stats

    # arviz takes values that differ by under 1e-15 for a constant, and q may be that small.
    unit = draws.mean()
    return float(array_stats.mcse(draws / unit) * unit)


def _batch_means(draws: Floats) -> Floats:
    length = draws.shape[1] // _BATCHES
    return draws[:, : length * _BATCHES].reshape(len(draws), _BATCHES, length, *draws.shape[2:]).mean(axis=2)


def _plainly_mixed(draws: Floats) -> bool:
    """Tell whether batch means put R-hat and the effective size far on the safe side of their limits.

    Ranking the draws costs about as much as making them, so it is kept for the close calls and the summary.
    """
    if draws.size < 4 * MIN_ESS or draws.shape[1] < 10 * _BATCHES:
        return False
    logs = np.log(draws)
    for values in (logs, np.abs(logs - logs.mean())):
        means = _batch_means(values)
        variance = values.var()
        halves = means.reshape(2 * len(draws), -1).mean(axis=1)
        is_large = variance * means.size > 2.5 * MIN_ESS * means.var(ddof=1)
        if not (is_large and halves.var(ddof=1) < (MAX_R_HAT - 1) * variance):
            return False
    return True


def convergence_warning(
    parameters: Mapping[str, Floats], biomass: Floats, years: Ints, sampler: str
) -> str | None:
    """Check the parameters, the last biomass, and the biomass of the year that mixes worst."""
    watched = [-1]
    if (draws := biomass.shape[1]) >= _BATCHES:
        spread = biomass[:, :: max(1, draws // 200)].var(axis=(0, 1))
        watched.append(int(np.argmax(_batch_means(biomass).var(axis=(0, 1)) / np.maximum(spread, 1e-300))))
    series = {**parameters, **{f"B[{years[t]}]": biomass[..., t] for t in watched}}
    figures = {
        name: (r_hat(values), ess(values)) for name, values in series.items() if not _plainly_mixed(values)
    }
    failed = {name: (r, n) for name, (r, n) in figures.items() if not (r <= MAX_R_HAT and n >= MIN_ESS)}
    if not failed:
        return None
    r_hats, sizes = np.array(list(failed.values())).T
    remedy = "Use the sampler 'shear', or raise" if sampler == "single" else "Raise"
    return (
        f"The chains have not converged for {listing(failed, 7)}: R-hat is up to {r_hats.max():.3f} "
        f"(it should be at most {MAX_R_HAT}) and the effective sample size is down to {sizes.min():,.0f} "
        f"(at least {MIN_ESS}). Do not rely on these results. {remedy} warmup, and draws or thin."
    )

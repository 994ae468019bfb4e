"""The entry point: check the input, run the chains, and warn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from fishpower._errors import warn
from fishpower._random import Seed, generator
from fishpower._result import records_call
from fishpower.biomass.beverton_holt.model import (
    BevertonHoltModel,
    catchability_priors,
    checked_age,
    depletion_prior,
    process_prior,
    size_prior,
    steepness_prior,
)
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.priors import WEAK_PRIOR, Beta, InverseGamma, LogNormal, Variance, variance_prior
from fishpower.biomass.reading import by_index, read_fishery, timings
from fishpower.tables.index_series import Index
from fishpower.tables.open import Data


class _Assumed(float):
    """A default that can be told from the same number given by the user."""


_DEFAULT_STEEPNESS = Beta(4, 2)
_ASSUMED_UNFISHED = _Assumed(1.0)


@records_call("fp.biomass.assess")
def assess(
    catch: Data | ArrayLike,
    index: Index | ArrayLike | Mapping[str, Index | ArrayLike] | None = None,
    *,
    M: float,
    rho: float,
    omega: float,
    recruit_age: int,
    steepness: float | Beta = _DEFAULT_STEEPNESS,
    B0: LogNormal | None = None,
    q: LogNormal | Mapping[str, LogNormal] | None = None,
    start_depletion: float | Beta = _ASSUMED_UNFISHED,
    timing: float | Sequence[float] | Mapping[str, float] = 0.0,
    process_variance: float | InverseGamma | None = None,
    observation_variance: float | InverseGamma | Mapping[str, float | InverseGamma] = WEAK_PRIOR,
    index_se: str | ArrayLike | Mapping[str, str | ArrayLike | None] | None = "auto",
    years: ArrayLike | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    thin: int = 1,
    rng: Seed = None,
    threads: int | None = None,
) -> Assessment:
    """Assess a stock from catches C and indices I, by a delay-difference model with a stock-recruit curve.

    With s = exp(-M), E = B - C, phi = E / B, k = recruit_age and c = (1 - steepness) / (4 steepness)::

        R[t] = R0 E[t-k] / (c B0 + (1 - c) E[t-k]),   where R0 holds an unfished stock at B0
        F[t] = (1 + rho) s E[t-1] - rho s phi[t-1] (s E[t-2] + omega R[t-1]) + R[t]
        log B[t] ~ Normal(log F[t], process_variance)
        log I[j, t] ~ Normal(log q[j] + log(B[t] - timing[j] C[t]),
                             observation_variance[j] + index_se[j, t]^2)

    Before the first year the stock is in equilibrium at start_depletion * B0. Paths on which some
    B[t] <= C[t] or F[t] <= 0 have no probability.

    Most catch histories cannot tell a stock's status. Read `status_is_settled` before any of its figures.

    Parameters
    ----------
    catch : table, file, mapping or array
        The columns year and catch, {year: catch}, or one value a year (see years). It needs three years or
        more, with no gap and 0 where nothing was caught, and may begin long before any index.
    index : index, mapping, list or table, optional
        One index as for `sample`, such as a logbook fit or a survey result; {name: index} or a list of them;
        a long table with year, index and a column series, fleet, index_name, survey or gear; or a wide one
        (see columns). None looks in `catch`. Each needs two years or more; years may be absent or NaN.
    M, rho, omega : float
        Natural mortality; exp(-k) of the growth curve in weight; and a fish's weight a year before it
        recruits, over its weight as a recruit.
    recruit_age : int
        The age at which fish join the fishery and spawn, from 1 to 50.
    steepness : float or Beta, default Beta(4, 2)
        The share of R0 that a stock at 20% of B0 produces. A Beta prior is stretched over 0.2 to 1.
    B0 : LogNormal, optional
        The prior of the unfished biomass. The default has a log SD of 1, and a median that makes the MSY, at
        a steepness of 0.75, half the largest catch.
    q : mapping of str to LogNormal, optional
        Priors of catchability, the index over the biomass in the unit of the catches, for the indices that
        give the scale: {"survey": LogNormal(1, 0.2)} for an acoustic or swept-area estimate. A lone index
        needs no name. The other q are flat in the logarithm. A prior that puts the biomass well below the
        catch in most years is refused.
    start_depletion : float or Beta, optional
        The first year's expected biomass over B0. Left out, it is assumed to be 1, and a fishery that was
        already under way leaves the status unsettled. So does a prior with an SD above 0.1. Giving 1 states
        that the stock was unfished.
    timing : float, sequence or mapping, default 0
        The share of a year's catch that is taken before the index: 0 at the start, 0.5 for a CPUE.
    process_variance : float or InverseGamma, optional
        A known number, or a prior. The default, InverseGamma(2, 0.1 / G), lets an unfished stock wander by
        about 25%, since the recursion multiplies a variance by
        G = (1 + rho s^2) / ((1 - rho s^2) (1 - s^2) (1 - rho^2 s^2)).
    observation_variance : float, InverseGamma or mapping, default InverseGamma(2, 0.01)
        A known number, or a prior, for the variance of each log index besides index_se. It may be 0 where
        every year has a standard error.
    index_se : str, float, array, mapping or None, default "auto"
        Standard errors of the log index, as for `sample`. In a wide table, "auto" takes se_<index> or
        log_se_<index>, both on the log scale, or cv_<index>. It, timing and observation_variance may
        be {name: value} for some of the indices.
    years : array, optional
        The years of catches that come without any.
    columns : mapping, optional
        Other names for "year", "catch", "series" and "index". A list for "index" reads a wide table; it
        is not needed if every index there has a column of errors.
    chains, draws, warmup, thin : int, default 4, 5000, 1000 and 1
        Each chain makes warmup sweeps, then keeps every thin-th until it has draws.
    rng : int or Generator, optional
        The seed. One seed gives the same draws on any number of threads.
    threads : int, optional
        The most chains to run at once. By default one for each core.

    Returns
    -------
    Assessment
        The draws, with methods for the status, projections and checks.

    Examples
    --------
    >>> from fishpower.biomass import simulate_fishery
    >>> fishery = simulate_fishery(rng=1)
    >>> stock = assess(fishery.catch, fishery.index, M=0.3, rho=0.8, omega=0.5, recruit_age=3, rng=1)
    >>> stock.indices, stock.draws["B"].shape, stock.status_is_settled
    (['cpue', 'survey'], (4, 5000, 50), True)
    """
    settings = McmcSettings.checked("guided", chains=chains, draws=draws, warmup=warmup, thin=thin)
    dynamics = Dynamics.checked(M, rho, omega)
    recruit_age = checked_age(recruit_age)
    data = read_fishery(catch, index, years=years, index_se=index_se, columns=columns, takes_several=True)
    names = list(data.indices)
    variances: dict[str, Variance] = by_index(
        "observation_variance", observation_variance, names, default=WEAK_PRIOR, aliases=data.aliases
    )
    if process_variance is None:
        process_variance = process_prior(dynamics)
    model = BevertonHoltModel(
        data,
        dynamics,
        recruit_age,
        B0=size_prior(B0, data, dynamics),
        h=steepness_prior(steepness),
        process_variance=variance_prior("process_variance", process_variance),
        start_depletion=depletion_prior(start_depletion),
        timing=timings(timing, names, data.aliases),
        observation_variance={
            name: variance_prior("observation_variance", variances[name], may_be_zero=series.has_errors)
            for name, series in data.indices.items()
        },
        q=catchability_priors(q, data),
        start_is_given=not isinstance(start_depletion, _Assumed),
    )
    model.refuse_impossible_catches()
    assessment = Assessment(model, settings, generator(rng), threads)
    for message in assessment._warnings:  # noqa: SLF001
        warn(message)
    return assessment

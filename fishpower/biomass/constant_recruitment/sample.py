"""The entry point: check the input, run the chains, and warn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, get_args

from numpy.typing import ArrayLike

from fishpower._errors import check_choice, warn
from fishpower._random import Seed, generator
from fishpower._result import records_call
from fishpower.biomass.constant_recruitment.model import ConstantRecruitmentModel
from fishpower.biomass.constant_recruitment.result import Posterior
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.priors import WEAK_PRIOR, InverseGamma, LogUniform, range_prior, variance_prior
from fishpower.biomass.reading import read_fishery
from fishpower.tables.index_series import Index
from fishpower.tables.open import Data

Sampler = Literal["shear", "single"]


@records_call("fp.biomass.sample")
def sample(
    catch: Data | ArrayLike,
    index: Index | ArrayLike | None = None,
    *,
    M: float,
    rho: float,
    omega: float,
    K: tuple[float, float] | LogUniform,
    R: tuple[float, float],
    q: tuple[float, float] | LogUniform,
    process_variance: float | InverseGamma = WEAK_PRIOR,
    observation_variance: float | InverseGamma = WEAK_PRIOR,
    index_se: str | ArrayLike | None = "auto",
    years: ArrayLike | None = None,
    columns: Mapping[str, str] | None = None,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 2000,
    thin: int = 2,
    sampler: Sampler = "shear",
    rng: Seed = None,
    threads: int | None = None,
) -> Posterior:
    """Sample the posterior of a delay-difference state-space model of biomass B, catch C and index I.

    With s = exp(-M), E = B - C and phi = E / B::

        F[t] = (1 + rho) s E[t-1] - rho s^2 phi[t-1] E[t-2] + R (1 - rho s omega phi[t-1])
        log B[t] ~ Normal(log F[t], process_variance),   F[1] = K,   E[0] = B[1]
        log I[t] ~ Normal(log q + log B[t], observation_variance + index_se[t]^2)

    Paths on which some B[t] <= C[t] or F[t] <= 0 have no probability. The model and the sampler "single"
    are from a paper given at the XXXVIèmes Journées de Statistique (Montpellier, 2004). Recruitment is
    constant and there is one index: for a stock's status, use `assess`.

    Parameters
    ----------
    catch : table, file, mapping or array
        The columns year and catch, {year: catch}, or one value a year (see years). It needs three years or
        more, with no gap and 0 where nothing was caught.
    index : result, table, file or array, optional
        A logbook fit, a survey result, or the table or file of either; a table with the columns year and
        index; or one value for each catch, NaN where there is none. None looks in the table of catches.
    M, rho, omega : float
        Natural mortality; exp(-k) of the growth curve in weight; and a fish's weight a year before it
        recruits, over its weight as a recruit.
    K : (low, high) or LogUniform
        The prior of the first year's expected biomass, in the unit of the catches. A pair is uniform.
    R : (low, high)
        The uniform prior of yearly recruitment, in the unit of the catches.
    q : (low, high) or LogUniform
        The prior of catchability. A logbook index is near 1, so its q is near 1 / biomass.
    process_variance, observation_variance : float or InverseGamma, default InverseGamma(2, 0.01)
        A known number, or a prior. The second may be 0 where every year has a standard error.
    index_se : str, float, array or None, default "auto"
        Standard errors of the log index, as a number, one for each index value, or a column's name. "auto"
        takes those of the fit or survey, or a column log_se, cv or se (in the index's unit), and None ignores
        them. A year that lacks one gets the largest, with a warning. They are shares, not per cent: a CV or
        log error above 5 is refused, and a median above 1 gets a warning.
    years : array, optional
        The years of catches that come without any. The default is 1, 2, ...
    columns : mapping, optional
        Other names for the columns, such as {"catch": "landings", "index": "cpue"}.
    chains, draws, warmup, thin : int, default 4, 5000, 2000 and 2
        Each chain makes warmup sweeps, then keeps every thin-th until it has draws.
    sampler : {"shear", "single"}, default "shear"
        "single" updates one unknown at a time; "shear" also moves whole paths, and mixes far better.
    rng : int or Generator, optional
        The seed. One seed gives the same draws on any number of threads.
    threads : int, optional
        The most chains to run at once. By default one for each core.

    Returns
    -------
    Posterior
        The draws, with methods for tables, projections and checks.

    Raises
    ------
    InputError
        If the priors make the catches impossible: K and R at their upper bounds cannot supply them with a
        process error of +3 standard deviations every year, or the least q puts the biomass well below the
        catch in most years.

    Examples
    --------
    >>> from fishpower.biomass import simulate_stock
    >>> stock = simulate_stock(rng=1)
    >>> priors = {"K": (300, 5000), "R": (0, 1000), "q": LogUniform(0.001, 0.1)}
    >>> posterior = sample(stock["catch"], stock["index"], M=0.3, rho=0.8, omega=0.5, **priors, rng=1)
    >>> posterior.draws["B"].shape, posterior.converged
    ((4, 5000, 30), True)
    """
    check_choice("sampler", sampler, get_args(Sampler))
    settings = McmcSettings.checked(sampler, chains=chains, draws=draws, warmup=warmup, thin=thin)
    dynamics = Dynamics.checked(M, rho, omega)
    data = read_fishery(catch, index, years=years, index_se=index_se, columns=columns, takes_several=False)
    model = ConstantRecruitmentModel(
        data,
        dynamics,
        K=range_prior("K", K),
        R=range_prior("R", R),
        q=range_prior("q", q),
        process_variance=variance_prior("process_variance", process_variance),
        observation_variance=variance_prior(
            "observation_variance", observation_variance, may_be_zero=data.indices["index"].has_errors
        ),
    )
    model.refuse_impossible_catches()
    posterior = Posterior(model, settings, generator(rng), threads)
    for message in posterior._warnings:  # noqa: SLF001
        warn(message)
    return posterior

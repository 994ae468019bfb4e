"""The chains of `sample`: their warm-up learns the ridge along which the shear moves."""

from __future__ import annotations

import math

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.biomass.chain import Chain
from fishpower.biomass.constant_recruitment.model import SCALARS, ConstantRecruitmentModel
from fishpower.biomass.mcmc import ChainRunner, McmcOutput, McmcSettings

# Warm-up learns from at most this many draws of each stage.
_MAX_LEARNED = 400
# The shear's t distribution has 5% of its mass beyond 2.92 widths. Erring on the wide side costs far less.
_WIDTH = 1.9 / 2.92
# Where the process variance is below this share of the observation variance, the path is tied to K and R.
_STIFF = 0.3


def draw(
    model: ConstantRecruitmentModel, settings: McmcSettings, rng: np.random.Generator, threads: int | None
) -> McmcOutput:
    """Run the chains, and return the draws of the biomass and of what is estimated."""
    runner = ChainRunner(settings, scalars=len(SCALARS), years=len(model.data.years), threads=threads)
    started = [model.start((k + rng.random()) / settings.chains, rng) for k in range(settings.chains)]
    scalars, biomass, acceptance = runner.run(started, lambda chain: _warm_up(chain, model, runner))
    estimated = {name: values for name, values in zip(SCALARS, scalars, strict=True) if name in model.priors}
    return McmcOutput(estimated | {"B": biomass}, estimated, acceptance)


def _warm_up(chain: Chain, model: ConstantRecruitmentModel, runner: ChainRunner) -> None:
    """Leave the chain with its moves chosen and frozen. Each chain learns alone, so they stay independent."""
    settings = runner.settings

    def stage(moves: set[str], share: float) -> tuple[Floats, Floats]:
        sweeps = math.ceil(share * settings.warmup)
        thin = max(1, sweeps // _MAX_LEARNED)
        chain.choose(moves, True)
        return runner.stage(chain, sweeps, thin)

    unknown = [kind for kind in ("process", "observation") if f"{kind}_variance" in model.priors]
    moves = {f"{kind} variance" for kind in unknown}
    if settings.sampler == "single":
        moves.add("R")
        stage(moves, 1)
    else:
        moves |= {"R from all years", "K with B", *(f"{kind} stretch" for kind in unknown)}
        # Far from the posterior's bulk, the moves that need no learning do the travelling.
        travel = {"R", "scale"}
        stiff = {"K and R together", "process errors"}
        chain.learn(
            np.zeros(len(model.data.years)), slope_K=0, slope_R=0, q_shape=(0, 1, 1), pair=(0.1, 0, 0.1)
        )
        scalars, _ = stage(moves | travel | stiff, 0.15)
        for joining, share in ((travel, 0.15), (travel | {"shear"}, 0.15), ({"shear"}, 0.4)):
            scalars, biomass = stage(moves | joining | (stiff if _is_stiff(model, scalars) else set()), share)
            _learn(chain, scalars, biomass)
        moves |= {"shear", *(stiff if _is_stiff(model, scalars) else ())}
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
    q_shape = (centre, widths[0], widths[1])
    chain.learn(slopes[:-2], slope_K=slopes[-2], slope_R=slopes[-1], q_shape=q_shape, pair=pair)


def _is_stiff(model: ConstantRecruitmentModel, scalars: Floats) -> bool:
    """Tell whether the process errors are small beside what the index can see."""
    if not scalars.shape[1]:
        return False
    data = model.observations
    process, observation = np.median(scalars[3:], axis=1)
    return bool(process * np.mean(data.observed / np.maximum(observation + data.se**2, 1e-300)) < _STIFF)

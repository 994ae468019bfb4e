"""Minus twice the log-likelihood, with its gradient, at given variances and a family's shape.

Random factor k has q levels, effects u and variance g phi, so its ridge is 1 / g. With C the ridged matrix,

    c = -2 ln f(y | x) + sum u'u / (g phi) + sum q ln g + ln det C - p ln(2 pi phi)

at the mode x and the best phi. That is REML, with p the fixed terms' rank: exact for the normal family, and
Laplace's approximation for the others. ML has p = 0 and the determinant of the random block alone.

The gradient in ln g is e - u'u / (g phi) + t'u / g. Here e = q - trace(G) / g counts the factor's effective
parameters, and t = G X'(h dW/d eta) carries the change in the determinant as the mode moves, h being the
rows' leverages. The information is the average of the observed and the expected one, which needs only solves.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.design import normal_times
from fishpower.linear.evaluation import prior
from fishpower.linear.families import Family
from fishpower.linear.likelihood import Likelihood, greatest, likelihood_of
from fishpower.linear.newton import Newton
from fishpower.linear.ridged import Factorised, Leverages, Mixture, RidgedModel
from fishpower.linear.solved import product
from fishpower.linear.sums import Rows, Sums, sum_margins

# Derivatives in the shape are differences over this step, on rows whose predictors are held.
_SHAPE_STEP = 1e-4
# The fixed effects have settled once the determinant would move them by less than this, in standard errors.
_MOST_PULLS, _LAST_PULL = 100, 1e-7


class Outcome(NamedTuple):
    """The parameters are ln g for each random factor and then, if it is estimated, the shape."""

    criterion: float
    gradient: Floats
    information: Floats  # near the second derivatives, with the dispersion kept at its best
    effective: Floats  # e, by random factor
    dispersion: float
    bend: float  # the second derivative in ln(dispersion); infinite where that is known
    drift: Floats  # of the best ln(dispersion), in each parameter


def shape_of(family: Family) -> float:
    """Return the shape as it is searched for: ln theta, or Tweedie's power."""
    return float(np.log(family.theta)) if family.theta else family.power


def with_shape(family: Family, shape: float) -> Family:
    return (
        family._replace(theta=float(np.exp(shape))) if family.theta else family._replace(power=float(shape))
    )


def _counted(model: RidgedModel, reml: bool) -> Factorised:
    """Return the matrix whose determinant counts: all of it under REML, and the random block under ML."""
    if reml:
        return model.factorised
    return Factorised(model.mixture.random_alone, model.sums, model.ridge, model.mixture.threads)


def _of_ridge(
    model: RidgedModel, counted: Factorised, x: Floats, ratios: Floats, dispersion: float, bend: float
) -> tuple[Outcome, Floats]:
    """Return the ridge's share of the outcome, and each factor's u / g."""
    blocks = model.mixture.blocks
    pulls = np.zeros((model.size, len(blocks)))
    for k, block in enumerate(blocks):
        pulls[block, k] = x[block] / ratios[k]
    sizes = np.array([block.stop - block.start for block in blocks])
    penalties = np.einsum("i,ik->k", x, pulls) / dispersion
    effective = sizes - np.array([counted.diagonal[block].sum() for block in blocks]) / ratios
    held = np.einsum("ij,ik->jk", pulls, model.inverse_times(pulls)) / dispersion
    information = np.diag(penalties) - held - np.outer(penalties, penalties) / bend
    criterion = counted.log_determinant + sizes @ np.log(ratios)
    return Outcome(
        criterion, effective - penalties, information, effective, dispersion, bend, -penalties / bend
    ), pulls


class NormalCriterion:
    """From the sums alone. log_weights is the sum of the logarithms of the rows' weights."""

    def __init__(self, sums: Sums, mixture: Mixture, reml: bool, log_weights: float) -> None:
        self._sums, self._mixture, self._reml, self._log_weights = sums, mixture, reml, log_weights

    def __call__(self, ratios: Floats, shape: float | None) -> Outcome:
        sums, mixture = self._sums, self._mixture
        self.model = model = RidgedModel(sums, mixture, mixture.ridge(ratios))
        free = model.df_residual if self._reml else model.n
        if not model.rss > 1e-11 * sums.gram[-1, -1] or not model.df_residual:
            raise InputError(
                "The model fits every row exactly, so no variance can be estimated. Make its terms fixed."
            )
        counted = _counted(model, self._reml)
        own, _ = _of_ridge(model, counted, model.coefficients, ratios, model.rss / free, free)
        rest = free * (1 + np.log(2 * np.pi * own.dispersion)) - self._log_weights
        return own._replace(criterion=own.criterion + rest)


class LaplaceCriterion:
    """For the other families: each call moves newton to the mode. With no mixture, it is the likelihood."""

    def __init__(self, newton: Newton, mixture: Mixture | None, reml: bool, dispersion: float) -> None:
        self.newton, self._mixture, self._reml, self._dispersion = newton, mixture, reml, dispersion
        self._shape, self._drift = shape_of(newton.family), 0.0

    def __call__(self, ratios: Floats, shape: float | None) -> Outcome:
        newton, mixture = self.newton, self._mixture
        family = newton.family if shape is None else with_shape(newton.family, shape)
        if mixture is None:
            newton.change(family)
            newton.converge()
            best = self._best(family, 0.0, 0)
            none = np.empty(0)
            own = Outcome(-2 * best.value, none, np.empty((0, 0)), none, best.dispersion, 2 * best.bend, none)
            return own if shape is None else self._with_shape(own, np.zeros(2))
        ridge = mixture.ridge(ratios)
        newton.change(family, partial(RidgedModel, mixture=mixture, ridge=ridge), ridge)
        model, counted, leverages, moved = self._mode(mixture, ridge)
        x, free = newton.coefficients, model.rank if self._reml else 0
        best = self._best(family, float((ridge * x * x).sum()), free)
        own, pulls = _of_ridge(model, counted, x, ratios, best.dispersion, 2 * best.bend)
        own = own._replace(
            criterion=own.criterion - 2 * best.value - free * np.log(2 * np.pi),
            gradient=own.gradient + np.einsum("i,ik->k", moved, pulls),
        )
        if shape is None:
            return own
        around = [with_shape(family, shape + side * _SHAPE_STEP) for side in (-1, 1)]
        changes = newton.total(partial(_determinant_changes, around, leverages, moved, newton.rows.threads))
        return self._with_shape(own, changes)

    def _mode(self, mixture: Mixture, ridge: Floats) -> tuple[RidgedModel, Factorised, Leverages, Floats]:
        """Return the model at the mode, the matrix whose determinant counts, its leverages, and t.

        Under ML the fixed effects minimise the whole criterion, so the determinant pulls on them.
        """
        newton = self.newton
        for _ in range(_MOST_PULLS):
            newton.converge()
            model = newton.curvature
            assert isinstance(model, RidgedModel)
            counted = _counted(model, self._reml)
            leverages = counted.leverages()
            slopes = newton.total(
                partial(_determinant_slopes, newton.family, leverages, newton.rows.threads)
            )[:, None]
            moved = counted.solve(slopes)
            if self._reml:
                return model, counted, leverages, moved[:, 0]
            if newton.family.has_dispersion:
                self._best(newton.family, float((ridge * newton.coefficients**2).sum()), 0)
            pull = (normal_times(model.sums, moved, model.threads) - slopes)[:, 0] * self._dispersion / 2
            pull[mixture.is_random] = 0
            change = pull - newton.pull
            if (change * model.inverse_times(change[:, None])[:, 0]).sum() < _LAST_PULL**2 * self._dispersion:
                return model, counted, leverages, moved[:, 0]
            newton.pull = pull
        raise not_converged("The fixed effects")

    def _best(self, family: Family, penalty: float, free: int) -> Likelihood:
        likelihood = likelihood_of(self.newton, family)
        if not family.has_dispersion:
            return Likelihood(float(likelihood(1.0)[0]) - penalty / 2, 1.0, np.inf)
        start = self._dispersion * np.exp(self._drift * (shape_of(family) - self._shape))
        if np.isnan((best := greatest(likelihood, start, penalty, free)).value):
            raise not_converged("The dispersion")
        self._dispersion, self._shape = best.dispersion, shape_of(family)
        return best

    def _with_shape(self, own: Outcome, changes: Floats) -> Outcome:
        """Add the shape to the parameters. changes are the determinant's, at the shapes on either side."""
        family, step, phi = self.newton.family, _SHAPE_STEP, own.dispersion
        shapes = (with_shape(family, shape_of(family) + side * step) for side in (-1, 0, 1))
        low, middle, high = (-2 * likelihood_of(self.newton, each)(phi) for each in shapes)
        slope = (high[0] - low[0] + changes[1] - changes[0]) / (2 * step)
        bend, crossed = (high[0] - 2 * middle[0] + low[0]) / step**2, (high[1] - low[1]) / (2 * step)
        self._drift = -crossed / own.bend
        # Far from the best shape the curve may bend the other way, and any short step downhill serves.
        information = np.pad(own.information, (0, 1))
        information[-1, -1] = max(bend + crossed * self._drift, abs(slope))
        return own._replace(
            gradient=np.append(own.gradient, slope),
            information=information,
            drift=np.append(own.drift, self._drift),
        )


def _determinant_slopes(
    family: Family, leverages: Leverages, threads: int, rows: Rows, eta: Floats
) -> Floats:
    """Return X'(h dW/d eta)."""
    values = leverages.of(rows, threads) * family.curvature(rows.y, eta)[1] * prior(rows)
    margins, shift, _ = sum_margins(Rows(rows.factors, values), thread_count(threads))
    slopes = [
        (values * (x - centre)).sum() for x, centre in zip(rows.covariates, leverages.shift, strict=False)
    ]
    return np.concatenate([*(own.totals[:, 0] + shift[0] * own.counts for own in margins), slopes])


def _determinant_changes(
    families: Sequence[Family], leverages: Leverages, moved: Floats, threads: int, rows: Rows, eta: Floats
) -> Floats:
    """Return ln det under each family, by its weights and its mode: to first order, less a constant."""
    own, shifted = leverages.of(rows, threads), product(rows, leverages.shift, moved, threads)
    terms = (
        own * family.curvature(rows.y, eta)[0] + shifted * family.score(rows.y, eta) for family in families
    )
    return np.array([(prior(rows) * values).sum() for values in terms])


def not_converged(what: str) -> InputError:
    return InputError(
        f"{what} did not converge, so there is no result. Leave out a random term that has few levels or "
        "that nearly repeats another, give theta or the Tweedie power yourself, or look for extreme catches."
    )

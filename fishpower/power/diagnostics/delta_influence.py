"""The influence of a covariate or a curve in a delta fit: on presence, and on the size of a catch.

A mean of logarithms over all the rows will not do here. At depths where the species is never caught, a curve
is far below zero and rests on no catch, so a few such tows would outweigh a year's fishing.

The size of a catch is therefore averaged over the rows that caught something. For presence, each row gets
the chance of a catch that the whole logbook would have with this row's value of the term, and those chances
are averaged as they are.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower.linear.glm.families import BINOMIAL
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.component import ComponentFit
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.predictor import Predictor
from fishpower.power.derived import covariate_means

# Log odds are counted in classes. Beyond the last, a catch is as good as certain or impossible.
_CLASS_WIDTH = 0.05
_LOG_ODDS = np.arange(-500, 501) * _CLASS_WIDTH


def slopes_influence(fit: LogbookModel, term: int) -> Floats:
    """Return the logarithm of the influence of a covariate or a curve, by year."""
    year = fit.spec.require("year", "influence")
    slopes = fit.spec.slopes_of(term)
    presence, positive = (_coefficients(fit, part, slopes) for part in fit.parts)
    means = covariate_means(fit)[slopes]
    batches = fit.frame.batches("This diagnostic")
    predictor = fit.parts[0].sent_with(batches)
    count = partial(
        _count, predictor, year=year, slopes=slopes, means=means, presence=presence, positive=positive
    )
    by_share, by_rest, n_caught, log_sizes = batches.map_reduce(count)

    chances = BINOMIAL.mean(np.add.outer(_LOG_ODDS, _LOG_ODDS).ravel()).reshape(len(_LOG_ODDS), -1)
    expected = by_share @ (chances @ by_rest)
    n_rows = by_share.sum(axis=1)
    on_presence = np.log(expected / n_rows) - np.log(expected.sum() / n_rows.sum())
    on_size = log_sizes / np.maximum(n_caught, 1) - log_sizes.sum() / n_caught.sum()
    return on_presence + np.where(n_caught > 0, on_size, 0)


def _coefficients(fit: LogbookModel, part: ComponentFit, slopes: list[int]) -> Floats:
    """Return a part's slopes, with 0 for those that it lacks."""
    terms = [len(fit.levels) + slope for slope in slopes]
    return np.array([part.effects(term)[0] if part.groups(term)[0] else 0.0 for term in terms])


def _count(
    predictor: Predictor,
    fitted: CodedBatch,
    *,
    year: int,
    slopes: list[int],
    means: Floats,
    presence: Floats,
    positive: Floats,
) -> tuple[Floats, Floats, Floats, Floats] | None:
    """Count the rows by the log odds of this term and of the rest, and sum its effects on the catches."""
    if not len(fitted):
        return None
    rows = fitted.rows
    values = np.column_stack([rows.covariates[slope] for slope in slopes]) - means
    years = rows.factors[year].levels().astype(np.intp)
    n_years = rows.factors[year].size
    n_classes = len(_LOG_ODDS)
    share = values @ presence
    rest = predictor.fitted_link(fitted) - share
    by_share = np.bincount(years * n_classes + _classes(share), minlength=n_years * n_classes)
    by_rest = np.bincount(_classes(rest[~np.isnan(rest)]), minlength=n_classes)
    caught = rows.y > -np.inf
    n_caught = np.bincount(years[caught], minlength=n_years)
    log_sizes = np.bincount(years[caught], values[caught] @ positive, n_years)
    return by_share.reshape(n_years, n_classes), by_rest, n_caught, log_sizes


def _classes(log_odds: Floats) -> Ints:
    return np.rint((log_odds.clip(_LOG_ODDS[0], _LOG_ODDS[-1]) - _LOG_ODDS[0]) / _CLASS_WIDTH).astype(np.intp)

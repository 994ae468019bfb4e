"""Predictions for new rows, where the fit determines them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import listing, warn
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import BINOMIAL, NORMAL
from fishpower.logbook.clean import encode_terms
from fishpower.logbook.fields import levels_on_lattice
from fishpower.model.averaging import log_mean_effect, nested_terms, predicted_effects
from fishpower.model.component import ComponentFit
from fishpower.model.fields.density import mean_chance
from fishpower.model.fields.posterior import at_rows
from fishpower.model.logbook_fit import LogbookModel
from fishpower.tables.open import Data, open_table

SCALES = ("cpue", "log", "mean")


def _predicted(model: LogbookModel, rows: Rows, new: dict[int, Flags], scale: str) -> Floats:
    first = model.parts[0]
    last = model.parts[-1]
    if first.family == NORMAL and scale != "mean":
        log_median = first.predictor.link(rows, new)
        return log_median if scale == "log" else np.exp(log_median)
    if last.family == BINOMIAL:
        log_odds = last.predictor.link(rows)
        if model.spec.fields is not None:
            log_odds = _log_odds(model.with_reml_presence.parts[0], rows, new)
        elif new:
            is_new = np.any(list(new.values()), axis=0)
            log_odds[is_new] = _log_odds(model.with_reml_presence.parts[0], rows, new)[is_new]
        return log_odds if scale == "log" else BINOMIAL.mean(log_odds)
    log_mean = _log_mean(last, rows, new)
    if first.family == BINOMIAL:
        with np.errstate(invalid="ignore"):
            log_chance = -np.logaddexp(0, -_log_odds(model.with_reml_presence.parts[0], rows, new))
        log_mean = log_chance + np.where(log_chance == -np.inf, 0, log_mean)
    with np.errstate(over="ignore"):
        return log_mean if scale == "log" else np.exp(log_mean)


def _by_new_terms(part: ComponentFit, new: dict[int, Flags]) -> Iterator[tuple[list[int], Flags]]:
    """Yield each set of a part's random terms in which some rows have new levels, and those rows."""
    terms = [term for term in new if term in part.variances]
    if terms:
        patterns, pattern_of_row = np.unique(
            np.column_stack([new[t] for t in terms]), axis=0, return_inverse=True
        )
        for number, pattern in enumerate(patterns):
            if pattern.any():
                yield list(compress(terms, pattern)), pattern_of_row.ravel() == number


def _log_mean(part: ComponentFit, rows: Rows, new: dict[int, Flags]) -> Floats:
    """Return ln of the mean under the identity or the log link. A new level stands for any level."""
    predictor = part.predictor
    log_mean = predictor.link(rows, new)
    if part.family == NORMAL:
        log_mean += (part.dispersion / predictor.mean_weight + predictor.conditional_variance(rows, new)) / 2
    if part.frame.spec.fields is not None:
        shifts, variances = at_rows(part, rows)
        log_mean += shifts + variances / 2
    for terms, some in _by_new_terms(part, new):
        log_mean[some] += log_mean_effect(part, terms)
    return log_mean


def _log_odds(part: ComponentFit, rows: Rows, new: dict[int, Flags]) -> Floats:
    """Return the log odds of a catch.

    For new levels it is that of the mean chance over the predicted effects: those of the row's year for terms
    that are nested in the year, as in the index, and all of them for the others.
    """
    log_odds = part.predictor.link(rows, {term: new[term] for term in new if term in part.variances})
    year = part.frame.spec.with_role("year")
    for terms, some in _by_new_terms(part, new):
        some &= np.isfinite(log_odds)
        nested = [] if year is None else nested_terms(part, year, among=terms)
        by_year = predicted_effects(part, nested, year if nested else None)
        overall = predicted_effects(part, [term for term in terms if term not in nested], None)
        distributions = by_year.distributions.plus(overall.distributions)
        years = rows.factors[year].levels()[some] if year is not None and nested else 0
        centres = log_odds[some] + by_year.corrections[years] + overall.corrections[0]
        pairs = list(zip(distributions.points, distributions.weights.T, strict=True))
        caught = sum(weights[years] * BINOMIAL.mean(centres + offset) for offset, weights in pairs)
        missed = sum(weights[years] * BINOMIAL.mean(-centres - offset) for offset, weights in pairs)
        log_odds[some] = np.log(caught / missed)
    if part.frame.spec.fields is not None and part.has_model:
        shifts, variances = at_rows(part, rows)
        caught, missed = (mean_chance(sign * (log_odds + shifts), variances)[0] for sign in (1, -1))
        with np.errstate(divide="ignore"):
            log_odds = np.log(caught) - np.log(missed)
    return log_odds


def predict(data: Data, model: LogbookModel, scale: str) -> Floats:
    frame = model.frame
    spec = frame.spec
    levels = frame.levels
    threads = thread_count(frame.threads)
    batch = open_table(data).read(spec.label_columns, spec.predictor_columns, threads)
    known = np.ones(batch.n_rows, bool)
    reasons: Counter[str] = Counter()

    def lose(rows: Flags | None, reason: str) -> None:
        if rows is not None:
            reasons[reason] += int(np.count_nonzero(rows & known))
            known[rows] = False

    for column in spec.label_columns:
        lose(batch.labels[column].missing, f"a missing {column}")
    for column in spec.predictor_columns:
        batch.refuse(
            np.isinf(batch.numbers[column]), column, "Correct the infinite value, or leave it empty."
        )
        lose(np.isnan(batch.numbers[column]), f"a missing {column}")
    factors = []
    new = {}
    encoded = encode_terms(batch, spec, threads)
    for factor, (term, fitted, (codes, found)) in enumerate(zip(spec.terms, levels, encoded, strict=True)):
        if spec.fields is not None and term.is_field:
            of_found = levels_on_lattice(spec.fields, found)
        else:
            of_found = fitted.find(found)
        level_indices = of_found.take(codes.levels())
        unseen = found.take(np.unique(codes.levels()[known & (level_indices < 0)])).shown()
        if term.is_field:
            lose(level_indices < 0, "a position outside the domain and the fished cells")
        elif factor not in spec.random:
            lose(level_indices < 0, f"a level of {term.name} that was not fitted ({listing(unseen, 3)})")
        elif len(unseen):
            new[factor] = level_indices < 0
            warn(
                f"{np.count_nonzero(known & new[factor]):,} rows have a level of {term.name} that was not "
                f"fitted ({listing(unseen, 3)}). They are predicted from the random term's mean and spread."
            )
        factors.append(Codes(np.maximum(level_indices, 0).astype(np.int32), fitted.size))

    rows = Rows(factors, np.empty(batch.n_rows), None, spec.covariate_values(batch.numbers, encoded[0]))
    for curve in spec.curves:
        curve.warn_beyond(batch.numbers[curve.column][known])
    predicted = _predicted(model, rows, new, scale)
    lose(np.isnan(predicted), "levels that cannot be compared")
    if not known.all():
        counted = "; ".join(f"{rows:,} for {reason}" for reason, rows in reasons.items() if rows)
        warn(f"Predictions are NaN in {np.count_nonzero(~known):,} of {len(known):,} rows: {counted}.")
    return np.where(known, predicted, np.nan)

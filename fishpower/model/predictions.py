"""Predictions for new rows, where the fit determines them."""

from __future__ import annotations

from collections import Counter

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import listing, warn
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes
from fishpower.linear.families import NORMAL
from fishpower.linear.sums import Rows
from fishpower.logbook.hauls import encode_term
from fishpower.model.part import Part
from fishpower.model.predictor import Predictor
from fishpower.tables.read import Data, open_table

SCALES = ("cpue", "log", "mean")


def _predicted(parts: list[Predictor], rows: Rows, new: dict[int, Flags], scale: str) -> Floats:
    first, eta = parts[0], parts[0].link(rows, new)
    if len(parts) == 1:
        if first.family == NORMAL and scale != "log":
            return first.positive_mean(eta) if scale == "mean" else np.exp(eta)
        return eta if scale == "log" else first.family.mean(eta)
    chance = first.family.mean(eta)
    mean = np.where(chance == 0, 0, chance * parts[1].positive_mean(parts[1].link(rows, new)))
    with np.errstate(divide="ignore"):
        return np.log(mean) if scale == "log" else mean


def predict(data: Data, parts: list[Part], scale: str) -> Floats:
    sample = parts[0].sample
    design, levels, threads = sample.design, sample.levels, thread_count(sample.threads)
    batch = open_table(data).read(design.label_columns, design.covariate_columns, threads)
    known = np.ones(batch.n_rows, bool)
    reasons: Counter[str] = Counter()

    def lose(rows: Flags | None, reason: str) -> None:
        if rows is not None:
            reasons[reason] += int(np.count_nonzero(rows & known))
            known[rows] = False

    for column in design.label_columns:
        lose(batch.labels[column].missing, f"a missing {column}")
    for column in design.covariate_columns:
        batch.refuse(
            np.isinf(batch.numbers[column]), column, "Correct the infinite value, or leave it empty."
        )
        lose(np.isnan(batch.numbers[column]), f"a missing {column}")
    factors, new, encoded = [], {}, [encode_term(batch, term, threads) for term in design.terms]
    for factor, (term, fitted, (codes, own)) in enumerate(zip(design.terms, levels, encoded, strict=True)):
        places = fitted.find(own).take(codes.levels())
        unseen = own.take(np.unique(codes.levels()[known & (places < 0)])).shown()
        if factor not in design.random:
            lose(places < 0, f"a level of {term.name} that was not fitted ({listing(unseen, 3)})")
        elif len(unseen):
            new[factor] = places < 0
            warn(
                f"{np.count_nonzero(known & new[factor]):,} rows have a level of {term.name} that was not "
                f"fitted ({listing(unseen, 3)}). They are predicted at the random term's mean."
            )
        factors.append(Codes(np.maximum(places, 0).astype(np.int32), fitted.size))

    rows = Rows(factors, np.empty(batch.n_rows), None, design.covariate_values(batch.numbers, encoded[0]))
    for curve in design.curves:
        curve.warn_beyond(batch.numbers[curve.column][known])
    predicted = _predicted([part.predictor for part in parts], rows, new, scale)
    lose(np.isnan(predicted), "levels that cannot be compared")
    if not known.all():
        counted = "; ".join(f"{rows:,} for {reason}" for reason, rows in reasons.items() if rows)
        warn(f"Predictions are NaN in {np.count_nonzero(~known):,} of {len(known):,} rows: {counted}.")
    return np.where(known, predicted, np.nan)

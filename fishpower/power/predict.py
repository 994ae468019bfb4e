"""The linear predictor for new rows, where the fit determines it."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import listing, warn
from fishpower.linear.codes import Codes
from fishpower.linear.estimable import PROBE_TOLERANCE
from fishpower.linear.model import LinearModel
from fishpower.linear.sums import Rows
from fishpower.power.hauls import encode_term
from fishpower.power.terms import Design, Levels
from fishpower.tables.read import open_table


def predict_log(data: Any, design: Design, levels: list[Levels], model: LinearModel) -> Floats:
    batch = open_table(data).read(design.label_columns, design.covariates, model.threads)
    known = np.ones(batch.n_rows, bool)
    reasons: Counter[str] = Counter()

    def lose(rows: Flags | None, reason: str) -> None:
        if rows is not None:
            reasons[reason] += int(np.count_nonzero(rows & known))
            known[rows] = False

    for column in design.label_columns:
        lose(batch.labels[column].missing, f"a missing {column}")
    for column in design.covariates:
        batch.refuse(
            np.isinf(batch.numbers[column]), column, "Correct the infinite value, or leave it empty."
        )
        lose(np.isnan(batch.numbers[column]), f"a missing {column}")
    factors = []
    for term, fitted in zip(design.terms, levels, strict=True):
        codes, own = encode_term(batch, term, model.threads)
        places = fitted.find(own).take(codes.levels())
        unseen = own.take(np.unique(codes.levels()[known & (places < 0)])).shown()
        lose(places < 0, f"a level of {term.name} that was not fitted ({listing(unseen, 3)})")
        factors.append(Codes(np.maximum(places, 0).astype(np.int32), fitted.size))

    rows = Rows(factors, np.empty(batch.n_rows), None, [batch.numbers[name] for name in design.covariates])
    for probe in model.null_probes.T:
        lose(np.abs(model.predictor(rows, probe)) > PROBE_TOLERANCE, "levels that cannot be compared")
    if not known.all():
        counted = "; ".join(f"{rows:,} for {reason}" for reason, rows in reasons.items() if rows)
        warn(f"Predictions are NaN in {np.count_nonzero(~known):,} of {len(known):,} rows: {counted}.")
    return np.where(known, model.predictor(rows), np.nan)

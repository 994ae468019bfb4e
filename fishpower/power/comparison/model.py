"""Indices on one scale, and their fits' figures. `Comparison` is its public face."""

from __future__ import annotations

from functools import reduce

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, gravest_first, listing, reworded
from fishpower._result import Facts, Files, Model
from fishpower._scipy import ndtri
from fishpower.model.evidence import restricted_like, why_apart
from fishpower.model.trend import Trend
from fishpower.power.comparison.reading import Entry
from fishpower.tables.build import make_table


class ComparisonModel(Model):
    report = "comparison"

    def __init__(self, entries: dict[str, Entry], confidence: float, as_pandas: bool) -> None:
        self.entries, self.confidence, self.as_pandas = entries, confidence, as_pandas
        series = [entry.series for entry in entries.values()]
        times = [own.timing.times.round(6) for own in series]
        common = reduce(np.intersect1d, times)
        if not len(common):
            spans = [
                f"{name}: {own.labels[0]} to {own.labels[-1]}"
                for name, own in zip(entries, series, strict=True)
            ]
            raise InputError(
                f"The indices have no year in common ({'; '.join(spans)}), so they cannot be put on one "
                "scale. Compare those that overlap, and that go by the same step of time."
            )
        self.shared = [np.isin(own, common) for own in times]
        logs = [np.log(own.estimates) for own in series]
        self.logs = [own - own[shared].mean() for own, shared in zip(logs, self.shared, strict=True)]
        self.common_labels = series[0].labels[self.shared[0]]
        self.common_timing = series[0].timing.take(self.shared[0].nonzero()[0])
        # One row an index, on the common years.
        self.common_logs: Floats = np.array(
            [own[shared] for own, shared in zip(self.logs, self.shared, strict=True)]
        )

    def index_columns(self) -> dict[str, Array]:
        series = [entry.series for entry in self.entries.values()]
        logs, se = np.concatenate(self.logs), np.concatenate([own.log_se for own in series])
        reach = ndtri(0.5 + self.confidence / 2) * se
        labels, times = (
            np.concatenate(own)
            for own in zip(*((s.labels.astype(object), s.timing.times) for s in series), strict=True)
        )
        is_yearly = all(own.labels.dtype.kind in "iu" for own in series)
        with np.errstate(over="ignore"):
            return {
                "name": np.repeat(np.array(list(self.entries), object), list(map(len, self.logs))),
                "level": labels.astype(np.int64) if is_yearly else labels.astype(str).astype(object),
                "time": times,
                "log_effect": logs,
                "se": se,
                "estimate": np.exp(logs),
                "lower": np.exp(logs - reach),
                "upper": np.exp(logs + reach),
                "common": np.concatenate(self.shared),
            }

    def slopes(self) -> Floats:
        trends = (Trend.of(self.common_timing, logs) for logs in self.common_logs)
        return np.array([trend.slope if trend else np.nan for trend in trends])

    def aic_columns(self) -> dict[str, list[object]]:
        """Group the fits whose AICs can be compared, and say of each other fit why it stands alone."""
        known = {
            name: own.evidence
            for name, own in self.entries.items()
            if own.evidence and np.isfinite(own.evidence["aic"])
        }
        known = {name: _in_company(name, known) for name in known}
        heads: dict[str, str] = {}
        for name, own in known.items():
            heads[name] = next((head for head in heads.values() if not why_apart(own, known[head])), name)
        groups = [head for head in dict.fromkeys(heads.values()) if list(heads.values()).count(head) > 1]
        rows: list[tuple[object, ...]] = []
        for name, entry in self.entries.items():
            if name not in known:
                rows.append((np.nan, np.nan, None, "no likelihood" if entry.evidence else "no AIC is known"))
            elif heads[name] in groups:
                least = min(own["aic"] for other, own in known.items() if heads[other] == heads[name])
                rows.append(
                    (known[name]["aic"], known[name]["aic"] - least, groups.index(heads[name]) + 1, None)
                )
            else:
                other = next((other for other in [*groups, *known] if other != name), None)
                why = why_apart(known[name], known[other]) if other else "no other fit has one"
                rows.append((known[name]["aic"], np.nan, None, why))
        return dict(
            zip(
                ("aic", "delta_aic", "aic_group", "aic_note"), map(list, zip(*rows, strict=True)), strict=True
            )
        )

    def fit_columns(self) -> dict[str, object]:
        entries, apart = self.entries.values(), np.abs(self.common_logs - self.common_logs[0])
        return {
            "name": list(self.entries),
            "n_obs": [own.n_obs for own in entries],
            "n_dropped": [own.n_dropped for own in entries],
            "n_steps": [len(own.series.labels) for own in entries],
            "trend": np.expm1(self.slopes()),
            "mean_difference": np.expm1(apart.mean(axis=1)),
            "largest_difference": np.expm1(apart.max(axis=1)),
            **self.aic_columns(),
            "errors": [own.errors for own in entries],
            "model": [own.model for own in entries],
        }

    @property
    def doubts(self) -> list[str]:
        """Each fit's own, once however many fits have it."""
        holders: dict[str, list[str]] = {}
        for name, entry in self.entries.items():
            for doubt in entry.doubts:
                holders.setdefault(doubt, []).append(name)
        named = (reworded(doubt, f"{listing(names, 12)}: {doubt}") for doubt, names in holders.items())
        return gravest_first([*self.own_doubts, *named])

    @property
    def own_doubts(self) -> list[str]:
        if len(self.common_labels) > 2:
            return []
        return [f"The indices share only {listing(self.common_labels)}, so their common scale is uncertain."]

    def facts(self) -> Facts:
        return {
            "common": self.common_labels,
            "confidence": self.confidence,
            "fits": self.fit_columns(),
            "warnings": self.doubts,
        }

    def main_table(self) -> Table:
        return make_table(self.fit_columns(), self.as_pandas)

    def files(self) -> Files:
        return {
            "indices.csv": self.index_columns(),
            "fits.csv": self.main_table(),
            "summary.json": self.facts(),
        }


def _in_company(name: str, known: dict[str, Facts]) -> Facts:
    """Return a fit's AIC: the restricted one if it has no random term and only REML fits can go beside it."""
    others = [facts for other, facts in known.items() if other != name]
    if any(why_apart(known[name], facts) is None for facts in others):
        return known[name]
    restricted = (restricted_like(known[name], facts) for facts in others)
    return next(filter(None, restricted), known[name])

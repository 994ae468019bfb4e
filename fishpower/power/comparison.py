"""fp.compare, and what it returns.

Indices on one scale, and their fits' figures. `Comparison` is its public face.

What a comparison takes from a fit, from a run's folder, or from a table.
"""

from __future__ import annotations

import json
import os
from collections.abc import Container, Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import (
    Impact,
    InputError,
    RankedWarning,
    gravest_first,
    listing,
    printable,
    reworded,
    warn,
)
from fishpower._result import Facts, Files, Model, ModelResult, Result, model_of, records_call
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.model.aic import aic_record, restricted_like, why_apart
from fishpower.model.effects import EffectResult
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.trend import Trend
from fishpower.power.fit import about
from fishpower.power.result import Fit
from fishpower.tables.index_series import Index, TimedSeries, timed_series
from fishpower.tables.output import make_table
from fishpower.tables.values.columns import is_from


class ComparedIndex(NamedTuple):
    series: TimedSeries
    model: str | None = None
    n_obs: int | None = None
    n_dropped: int | None = None
    errors: str | None = None
    evidence: Facts | None = None
    warnings: tuple[str, ...] = ()


def entry_of(given: Index, se: str | None) -> ComparedIndex:
    if isinstance(given, Result):
        facts = given._facts()  # noqa: SLF001
        if isinstance(given, Fit) and isinstance(model := model_of(given), LogbookModel):
            # Rows that could be read only once leave a fit with no AIC.
            with suppress(InputError):
                facts = facts | {"likelihood": aic_record(model)}
        if isinstance(given, EffectResult):
            chosen = se or "classical"
            options = {"se": chosen} if se or isinstance(given, Fit) else {}
            errors = {"tables": {"errors": {"index.csv": chosen}}} if options else {}
            return _described(timed_series(given.index(**options)), facts | errors)  # type: ignore[attr-defined]
        return _described(timed_series(given), facts)
    if isinstance(given, str | os.PathLike) and (folder := Path(given).expanduser()).is_dir():
        return _of_folder(folder)
    return ComparedIndex(timed_series(given))


def files_of(folder: Path) -> list[Path]:
    return [folder / name for name in ("index.csv", "area_index.csv", "summary.json")]


def _of_folder(folder: Path) -> ComparedIndex:
    *indices, summary = files_of(folder)
    if not (found := [path for path in indices if path.is_file()]):
        raise InputError(
            f"There is no index.csv in {printable(folder)}. Give the folder that --out wrote for a fit by "
            "year, or for one of its species, or else a table."
        )
    series = timed_series(found[0])
    if not summary.is_file():
        return ComparedIndex(series)
    try:
        return _described(series, json.loads(summary.read_text(encoding="utf-8")), found[0].name)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(
            f"{printable(summary)} is not as fishpower wrote it. Run the fit again, or give its index.csv."
        ) from None


def _described(series: TimedSeries, facts: Facts, file: str = "index.csv") -> ComparedIndex:
    parts = [facts.get("family") or facts.get("method") or facts.get("scale"), facts.get("formula")]
    dropped, known = facts.get("dropped"), facts.get("likelihood")
    if known is not None:
        aic, total = (
            np.nan if known[key] is None else float(known[key]) for key in ("aic", "sum_of_ln_cpue")
        )
        fixed = known.get("fixed_terms_alone")
        known = {key: known[key] for key in ("describes", "rows", "restricted_to")}
        known |= {"aic": aic, "sum_of_ln_cpue": total}
        if fixed is not None:
            known["fixed_terms_alone"] = {
                key: float(fixed[key] or "nan") for key in ("aic", "restricted_aic")
            }
    errors = facts.get("tables", {}).get("errors", {}).get(file)
    return ComparedIndex(
        series,
        ": ".join(filter(None, parts)) or None,
        int(facts["n_obs"]) if "n_obs" in facts else None,
        int(sum(dropped.values())) if isinstance(dropped, Mapping) else None,
        errors and str(errors),
        known,
        tuple(_ranked(text, facts.get("remarks", ())) for text in facts.get("warnings", ())),
    )


def _ranked(text: object, remarks: Container[object]) -> str:
    """A warning that was read from a file has lost its rank, but the file says which are remarks."""
    if isinstance(text, RankedWarning):
        return text
    return RankedWarning(str(text), Impact.NONE if text in remarks else Impact.INDEX)


class ComparisonModel(Model):
    report = "logbook.comparison"

    def __init__(self, entries: dict[str, ComparedIndex], confidence: float, as_pandas: bool) -> None:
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
    def warnings(self) -> list[str]:
        """Each fit's own, once however many fits have it."""
        holders: dict[str, list[str]] = {}
        for name, entry in self.entries.items():
            for doubt in entry.warnings:
                holders.setdefault(doubt, []).append(name)
        named = (reworded(doubt, f"{listing(names, 12)}: {doubt}") for doubt, names in holders.items())
        return gravest_first([*self.comparison_warnings, *named])

    @property
    def comparison_warnings(self) -> list[str]:
        if len(self.common_labels) > 2:
            return []
        return [f"The indices share only {listing(self.common_labels)}, so their common scale is uncertain."]

    def facts(self) -> Facts:
        return {
            "common": self.common_labels,
            "confidence": self.confidence,
            "fits": self.fit_columns(),
            "warnings": self.warnings,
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


@records_call("fp.compare")
def compare(indices: Mapping[str, Index], *, se: str | None = None, confidence: float = 0.95) -> Comparison:
    """Set several indices side by side, each divided by its geometric mean over the years that all have.

    indices maps a name to a fit, a survey result, the folder that a command wrote, or the table or file of
    an index. The others are measured against the first. se chooses the errors of the fits, as for their
    `index`; tables keep their own. `fp.report.write` draws the result.

    >>> import fishpower as fp
    >>> logbook = fp.simulate_fleet(hauls=2000, rng=1).logbook
    >>> fits = {"full": fp.fit(logbook, year="year"), "no vessel": fp.fit(logbook, year="year", vessel=None)}
    >>> fp.compare(fits).table["delta_aic"].arg_min()
    0
    """
    confidence = check_confidence(confidence)
    if not isinstance(indices, Mapping) or len({str(name) for name in indices}) < max(2, len(indices)):
        raise InputError(
            "Give two or more indices, each under its own name: {'this year': fit, 'last year': table}."
        )
    entries = {}
    for name, given in indices.items():
        with about(str(name)):
            entries[str(name)] = entry_of(given, se)
    first = next(iter(indices.values()))
    as_pandas = (
        getattr(first, "_as_pandas", False)
        if isinstance(first, Result)
        else is_from(first, "pandas", "DataFrame")
    )
    model = ComparisonModel(entries, confidence, as_pandas)
    for doubt in model.comparison_warnings:
        warn(doubt)
    return Comparison(model)


class Comparison(ModelResult[ComparisonModel]):
    """What `compare` returns."""

    @property
    def table(self) -> Table:
        """One row an index: its name, rows fitted and dropped, steps of time, trend, differences and AIC.

        trend is the change in a year. mean_difference and largest_difference are exp(|ln ratio|) - 1, from
        the first index. All three are over the common years. delta_aic is above the least in an aic_group:
        the fits whose likelihoods describe the same data. aic_note says why a fit is in none. A lognormal's
        aic is that of CPUE here, like the other families', and so differs from `Fit.aic` by a constant.
        """
        return self._model.main_table()

    def index(self) -> Table:
        """Return the rescaled indices: name, level, time, log_effect, se, estimate, lower, upper, common.

        Each keeps its own errors, with normal intervals.
        """
        return make_table(self._model.index_columns(), self._model.as_pandas)

    def summary(self) -> Summary:
        """Return what was compared, on which years, and every fit's warnings."""
        model, common = self._model, self._model.common_labels
        lines = [(name, entry.model or "a table") for name, entry in model.entries.items()]
        lines.append(("In common", f"{len(common):,} steps, from {common[0]} to {common[-1]}"))
        lines += [("Warning", doubt) for doubt in model.warnings]
        return Summary.of(f"Comparison of {len(model.entries)} indices", lines)

    def __repr__(self) -> str:
        return f"Comparison({', '.join(map(repr, self._model.entries))})"

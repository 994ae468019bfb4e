"""`compare`: several indices on one scale, from fits, the folders of runs, or tables."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Container, Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fishpower._arrays import Array, Flags, Floats, Table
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
from fishpower._result import Facts, Files, Result, model_of, records_call
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.model.aic import aic_record, restricted_like, why_apart
from fishpower.model.covariance.options import SeKind
from fishpower.model.effects import EffectResult
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.summary import fields_in_words
from fishpower.model.trend import Trend
from fishpower.power.fit import about
from fishpower.power.result import Fit
from fishpower.tables.index_series import Index, TimedSeries, timed_series
from fishpower.tables.output import make_table
from fishpower.tables.values.columns import is_from


@records_call("fp.compare")
def compare(
    indices: Mapping[str, Index], *, se: SeKind | None = None, confidence: float = 0.95
) -> Comparison:
    """Set several indices side by side, each divided by its geometric mean over the years that all have.

    Parameters
    ----------
    indices : mapping of str to index
        Two or more, by name. Each is a fit, a survey result, the folder that a command wrote, or the
        table or file of an index. The others are measured against the first.
    se : {"classical", "robust", "cluster", "jackknife", "bootstrap"}, optional
        The errors of the fits, as for their `index`, which has the default. Tables keep their own.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    Comparison
        Their trends, differences and AICs. `fp.report.write` draws it.

    Examples
    --------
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
    compared = {}
    for name, given in indices.items():
        with about(str(name)):
            compared[str(name)] = _read_index(given, se)
    first = next(iter(indices.values()))
    as_pandas = getattr(first, "_as_pandas", False) or is_from(first, "pandas", "DataFrame")
    return Comparison(compared, confidence, as_pandas)


class Comparison(Result):
    """Several indices on one scale, as `compare` returns them.

    Attributes
    ----------
    table : DataFrame
        One row an index. It is pandas if the first index is, and otherwise polars.
    """

    _report = "logbook.comparison"

    def __init__(self, indices: dict[str, ComparedIndex], confidence: float, as_pandas: bool) -> None:
        self._indices = indices
        self._confidence = confidence
        self._as_pandas = as_pandas
        series = [index.series for index in indices.values()]
        self._is_common = _common_steps(dict(zip(indices, series, strict=True)))
        self._logs = []  # of each index, with a mean of 0 over the common steps
        common_logs = []
        for estimates, is_common in zip((one.estimates for one in series), self._is_common, strict=True):
            logs = np.log(estimates)
            logs -= logs[is_common].mean()
            self._logs.append(logs)
            common_logs.append(logs[is_common])
        self._common_logs = np.array(common_logs)  # (indices, common steps)
        self._common_labels = labels = series[0].labels[self._is_common[0]]
        self._common_timing = series[0].timing.take(self._is_common[0].nonzero()[0])
        messages = _named_warnings(indices)
        if len(labels) <= 2:
            message = f"The indices share only {listing(labels)}, so their common scale is uncertain."
            warn(message)
            messages.insert(0, message)
        self._warnings = gravest_first(messages)

    @property
    def table(self) -> Table:
        """One row an index, with these columns. It is pandas if the first index is, and otherwise polars.

        - name, n_obs and n_dropped (the rows), and n_steps (of time).
        - trend, the change in a year over the common years.
        - mean_difference and largest_difference: `exp(|ln ratio|) - 1` from the first index, over those
          years.
        - aic. A lognormal's is that of CPUE here, like the other families', and so differs from `Fit.aic`
          by a constant.
        - delta_aic, above the least in an aic_group: the fits whose likelihoods describe the same data.
          aic_note says why a fit is in none.
        - errors and model, in words.
        """
        return make_table(self._fit_columns(), self._as_pandas)

    def index(self) -> Table:
        """Return the rescaled indices. Each keeps its own errors, with normal intervals.

        Returns
        -------
        DataFrame
            One row an index and step of time: name, level, time, log_effect, se, estimate, lower, upper,
            and common, which tells the steps that all the indices have.
        """
        return make_table(self._index_columns(), self._as_pandas)

    def summary(self) -> Summary:
        """Return what was compared, on which years, and every fit's warnings.

        Returns
        -------
        Summary
            Text to print.
        """
        common = self._common_labels
        lines = [(name, index.model or "a table") for name, index in self._indices.items()]
        lines.append(("In common", f"{len(common):,} steps, from {common[0]} to {common[-1]}"))
        lines += [("Warning", message) for message in self._warnings]
        return Summary.of(f"Comparison of {len(self._indices)} indices", lines)

    def __repr__(self) -> str:
        return f"Comparison({', '.join(map(repr, self._indices))})"

    def _facts(self) -> Facts:
        return {
            "common": self._common_labels,
            "confidence": self._confidence,
            "fits": self._fit_columns(),
            "warnings": self._warnings,
        }

    def _main_table(self) -> Table:
        return self.table

    def _files(self) -> Files:
        return {"indices.csv": self._index_columns(), "fits.csv": self.table, "summary.json": self._facts()}

    def _index_columns(self) -> dict[str, Array]:
        series = [index.series for index in self._indices.values()]
        logs = np.concatenate(self._logs)
        se = np.concatenate([one.log_se for one in series])
        half_width = ndtri(0.5 + self._confidence / 2) * se
        labels = np.concatenate([one.labels.astype(object) for one in series])
        is_yearly = all(one.labels.dtype.kind in "iu" for one in series)
        with np.errstate(over="ignore"):
            return {
                "name": np.repeat(np.array(list(self._indices), object), list(map(len, self._logs))),
                "level": labels.astype(np.int64) if is_yearly else labels.astype(str).astype(object),
                "time": np.concatenate([one.timing.times for one in series]),
                "log_effect": logs,
                "se": se,
                "estimate": np.exp(logs),
                "lower": np.exp(logs - half_width),
                "upper": np.exp(logs + half_width),
                "common": np.concatenate(self._is_common),
            }

    def _slopes(self) -> Floats:
        """Return the yearly slope of each log index over the common steps."""
        trends = (Trend.of(self._common_timing, logs) for logs in self._common_logs)
        return np.array([trend.slope if trend else np.nan for trend in trends])

    def _fit_columns(self) -> dict[str, object]:
        indices = self._indices.values()
        distances = np.abs(self._common_logs - self._common_logs[0])
        return {
            "name": list(self._indices),
            "n_obs": [index.n_obs for index in indices],
            "n_dropped": [index.n_dropped for index in indices],
            "n_steps": [len(index.series.labels) for index in indices],
            "trend": np.expm1(self._slopes()),
            "mean_difference": np.expm1(distances.mean(axis=1)),
            "largest_difference": np.expm1(distances.max(axis=1)),
            **aic_columns(self._indices),
            "errors": [index.errors for index in indices],
            "model": [index.model for index in indices],
        }


def _common_steps(named: dict[str, TimedSeries]) -> list[Flags]:
    """Return, for each series, which of its steps all the others have too."""
    times = [series.timing.times.round(6) for series in named.values()]
    common = reduce(np.intersect1d, times)
    if not len(common):
        spans = [f"{name}: {series.labels[0]} to {series.labels[-1]}" for name, series in named.items()]
        raise InputError(
            f"The indices have no year in common ({'; '.join(spans)}), so they cannot be put on one "
            "scale. Compare those that overlap, and that go by the same step of time."
        )
    return [np.isin(steps, common) for steps in times]


def _named_warnings(indices: dict[str, ComparedIndex]) -> list[str]:
    """Return each of the fits' warnings once, after the names of all the fits that have it."""
    holders: dict[str, list[str]] = {}
    for name, index in indices.items():
        for message in index.warnings:
            holders.setdefault(message, []).append(name)
    return [reworded(message, f"{listing(names, 12)}: {message}") for message, names in holders.items()]


def aic_columns(indices: dict[str, ComparedIndex]) -> dict[str, list[object]]:
    """Group the fits whose AICs can be compared, and say of each other fit why it stands alone."""
    records = {name: index.likelihood for name, index in indices.items() if index.likelihood}
    known = {name: record for name, record in records.items() if np.isfinite(record["aic"])}
    known = {name: _in_company(name, known) for name in known}
    heads: dict[str, str] = {}  # the first fit that each can be compared with
    for name, record in known.items():
        heads[name] = next((head for head in heads.values() if not why_apart(record, known[head])), name)
    groups = [head for head, size in Counter(heads.values()).items() if size > 1]

    def row(name: str) -> tuple[float, float, int | None, str | None]:
        if name not in known:
            return np.nan, np.nan, None, "no likelihood" if name in records else "no AIC is known"
        aic = known[name]["aic"]
        if heads[name] in groups:
            least = min(record["aic"] for other, record in known.items() if heads[other] == heads[name])
            return aic, aic - least, groups.index(heads[name]) + 1, None
        other = next((other for other in [*groups, *known] if other != name), None)
        return aic, np.nan, None, why_apart(known[name], known[other]) if other else "no other fit has one"

    rows = [row(name) for name in indices]
    names = ("aic", "delta_aic", "aic_group", "aic_note")
    return {column: [cells[k] for cells in rows] for k, column in enumerate(names)}


def _in_company(name: str, known: dict[str, Facts]) -> Facts:
    """Return a fit's AIC: the restricted one if it has no random term and only REML fits can go beside it."""
    others = [facts for other, facts in known.items() if other != name]
    if any(why_apart(known[name], facts) is None for facts in others):
        return known[name]
    restricted = (restricted_like(known[name], facts) for facts in others)
    return next(filter(None, restricted), known[name])


class ComparedIndex(NamedTuple):
    """One index, and whatever is known of the fit behind it.

    Attributes
    ----------
    series : TimedSeries
    model : str or None
        The family and the formula.
    n_obs, n_dropped : int or None
    errors : str or None
        The kind of standard error, in words.
    likelihood : dict or None
        As `aic_record` gives it.
    warnings : tuple of str
    """

    series: TimedSeries
    model: str | None = None
    n_obs: int | None = None
    n_dropped: int | None = None
    errors: str | None = None
    likelihood: Facts | None = None
    warnings: tuple[str, ...] = ()


def _read_index(given: Index, se: SeKind | None) -> ComparedIndex:
    if isinstance(given, Result):
        return _of_result(given, se)
    if isinstance(given, str | os.PathLike) and (folder := Path(given).expanduser()).is_dir():
        return _of_folder(folder)
    return ComparedIndex(timed_series(given))


def _of_result(result: Result, se: SeKind | None) -> ComparedIndex:
    facts = result._facts()  # noqa: SLF001
    if isinstance(result, Fit):
        se = se or "classical"
        if isinstance(model := model_of(result), LogbookModel):
            # Rows that could be read only once leave a fit with no AIC.
            with suppress(InputError):
                facts = facts | {"likelihood": aic_record(model)}
    if se and isinstance(result, EffectResult):
        table = result.index(se=se)  # type: ignore[attr-defined]
        return _described(timed_series(table), facts | {"tables": {"errors": {"index.csv": se}}})
    return _described(timed_series(result), facts)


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
    """facts are those of summary.json, and file is the name that they give the index."""
    model = [facts.get("family") or facts.get("method") or facts.get("scale"), facts.get("formula")]
    if fields := facts.get("fields"):
        model[-1] = f"{model[-1]} ({fields_in_words(fields)})"
    dropped = facts.get("dropped")
    record = facts.get("likelihood")
    errors = facts.get("tables", {}).get("errors", {}).get(file)
    return ComparedIndex(
        series,
        model=": ".join(filter(None, model)) or None,
        n_obs=int(facts["n_obs"]) if "n_obs" in facts else None,
        n_dropped=int(sum(dropped.values())) if isinstance(dropped, Mapping) else None,
        errors=errors and str(errors),
        likelihood=None if record is None else _likelihood(record),
        warnings=tuple(_ranked(text, facts.get("remarks", ())) for text in facts.get("warnings", ())),
    )


def _likelihood(record: Facts) -> Facts:
    """Return a record of the AIC with its numbers as floats. JSON has null for NaN."""
    found = {key: record[key] for key in ("describes", "rows", "restricted_to")}
    found |= {key: np.nan if record[key] is None else float(record[key]) for key in ("aic", "sum_of_ln_cpue")}
    if (fixed := record.get("fixed_terms_alone")) is not None:
        found["fixed_terms_alone"] = {key: float(fixed[key] or "nan") for key in ("aic", "restricted_aic")}
    return found


def _ranked(text: object, remarks: Container[object]) -> str:
    """A warning that was read from a file has lost its rank, but the file says which are remarks."""
    if isinstance(text, RankedWarning):
        return text
    return RankedWarning(str(text), Impact.NONE if text in remarks else Impact.INDEX)

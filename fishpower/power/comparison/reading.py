"""What a comparison takes from a fit, from a run's folder, or from a table."""

from __future__ import annotations

import json
import os
from collections.abc import Container, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishpower._errors import Impact, InputError, Ranked, printable
from fishpower._result import Facts, Result, model_of
from fishpower.model.effects import EffectResult
from fishpower.model.evidence import evidence
from fishpower.model.logbook import LogbookModel
from fishpower.power.result import Fit
from fishpower.tables.series import Index, TimedSeries, timed_series


class Entry(NamedTuple):
    series: TimedSeries
    model: str | None = None
    n_obs: int | None = None
    n_dropped: int | None = None
    errors: str | None = None
    evidence: Facts | None = None
    doubts: tuple[str, ...] = ()


def entry_of(given: Index, se: str | None) -> Entry:
    if isinstance(given, Result):
        model = model_of(given)
        facts = model.facts()
        if isinstance(model, LogbookModel):
            # Rows that could be read only once leave a fit with no AIC.
            with suppress(InputError):
                facts = facts | {"likelihood": evidence(model)}
        if isinstance(given, EffectResult):
            chosen = se or "classical"
            options = {"se": chosen} if se or isinstance(given, Fit) else {}
            errors = {"tables": {"errors": {"index.csv": chosen}}} if options else {}
            return _described(timed_series(given.index(**options)), facts | errors)  # type: ignore[attr-defined]
        return _described(timed_series(given), facts)
    if isinstance(given, str | os.PathLike) and (folder := Path(given).expanduser()).is_dir():
        return _of_folder(folder)
    return Entry(timed_series(given))


def files_of(folder: Path) -> list[Path]:
    return [folder / name for name in ("index.csv", "area_index.csv", "summary.json")]


def _of_folder(folder: Path) -> Entry:
    *indices, summary = files_of(folder)
    if not (found := [path for path in indices if path.is_file()]):
        raise InputError(
            f"There is no index.csv in {printable(folder)}. Give the folder that --out wrote for a fit by "
            "year, or for one of its species, or else a table."
        )
    series = timed_series(found[0])
    if not summary.is_file():
        return Entry(series)
    try:
        return _described(series, json.loads(summary.read_text(encoding="utf-8")), found[0].name)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(
            f"{printable(summary)} is not as fishpower wrote it. Run the fit again, or give its index.csv."
        ) from None


def _described(series: TimedSeries, facts: Facts, file: str = "index.csv") -> Entry:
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
    return Entry(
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
    if isinstance(text, Ranked):
        return text
    return Ranked(str(text), Impact.NONE if text in remarks else Impact.INDEX)

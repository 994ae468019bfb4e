"""The diagnostics that a run writes as tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

from fishpower._arrays import Table
from fishpower._errors import Impact, InputError, warn
from fishpower._result import Files
from fishpower.logbook.spec import YEARLY_FIELD
from fishpower.model.outputs import stacked
from fishpower.power.diagnostics.result import Diagnostics

# The arguments of those methods of Diagnostics that need some, by the method's name.
Asked: TypeAlias = Mapping[str, Mapping[str, Any]]


def diagnostic_files(checks: Diagnostics, asked: Asked, *, standard: bool) -> Files:
    """What cannot be had is left out with a warning."""
    makers = _standard(checks) if standard else {}
    makers |= {name: partial(getattr(checks, name), **options) for name, options in asked.items()}

    files = {}
    failed: dict[str, list[str]] = {}
    for stem, make in makers.items():
        # Prefixed, since a user's own table of traits may well be traits.csv.
        name = f"diagnostic_{stem}.csv"
        try:
            files[name] = make()
        except (InputError, OSError, MemoryError) as error:
            failed.setdefault(str(error) or "There is too little memory.", []).append(name)
    for reason, names in failed.items():
        warn(f"Not written: {', '.join(names)}. {reason}", Impact.OTHER_RESULTS)
    return files


def _standard(checks: Diagnostics) -> dict[str, Callable[[], Table]]:
    fit = checks._model  # noqa: SLF001
    factors = [term.name for term in fit.spec.terms]
    names = ["terms", "histogram", "qq"]
    makers = {"variance": lambda: stacked({name: checks.variance(name) for name in factors})}
    if fit.spec.with_role("year") is not None:
        names += ["steps", "influence", "overall_influence", "time_correlation"]
        names += ["presence"] if fit.is_delta else []
        makers["cdi"] = partial(_cdi, checks)
    return {name: getattr(checks, name) for name in names} | makers


def _cdi(checks: Diagnostics) -> Table:
    """Return each term's rows by year and level, with the level's coefficient."""
    tables = {}
    overall = checks.overall_influence()
    for term in overall.filter(overall["n"] > 0, overall["term"] != YEARLY_FIELD)["term"]:
        coefficients, distribution, _ = checks.cdi(term)
        tables[term] = distribution.join(coefficients["level", "estimate"], on="level", maintain_order="left")
    return stacked(tables)

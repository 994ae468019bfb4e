"""fp.compare, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping

from fishpower._arrays import Table
from fishpower._errors import InputError, warn
from fishpower._result import Result, model_of, records_call
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.power.comparison.model import ComparisonModel
from fishpower.power.comparison.reading import entry_of
from fishpower.power.species import about
from fishpower.tables.build import make_table
from fishpower.tables.columns import is_from
from fishpower.tables.series import Index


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
        getattr(model_of(first), "as_pandas", False)
        if isinstance(first, Result)
        else is_from(first, "pandas", "DataFrame")
    )
    model = ComparisonModel(entries, confidence, as_pandas)
    for doubt in model.own_doubts:
        warn(doubt)
    return Comparison(model)


class Comparison(Result[ComparisonModel]):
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
        lines += [("Warning", doubt) for doubt in model.doubts]
        return Summary.of(f"Comparison of {len(model.entries)} indices", lines)

    def __repr__(self) -> str:
        return f"Comparison({', '.join(map(repr, self._model.entries))})"

"""The fit of rows grouped by vessel, which answers as a Fit does."""

from __future__ import annotations

from functools import partial
from typing import Any

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.linear.model import LinearModel
from fishpower.linear.pooled import same_rows, without_boats
from fishpower.power.grouped import reduce_grouped, whole_vessels
from fishpower.power.logbook import Logbook
from fishpower.power.pooled_fit import PooledFit
from fishpower.power.recovery import Recovery
from fishpower.power.result import Fit
from fishpower.power.stream import tally_of
from fishpower.power.terms import Columns, Design
from fishpower.tables.build import make_table
from fishpower.tables.source import Source

_FROM_H = {"confidence", "bias_correction"}


class GroupedFit(PooledFit):
    """Estimates and classical errors keep to the memory of H; the powers reread the rows, vessel by vessel.

    Whatever else Fit offers needs the cells or the rows, and comes from an ordinary fit made on first use.
    """

    def __init__(self, source: Source, design: Design, threads: int) -> None:
        total = reduce_grouped(source, design, threads)
        super().__init__(total, [(design, total._eliminated.sums)], threads)
        self._source, self._is_pandas = source, source.is_pandas

    def _require_second_pass(self) -> None:
        if not self._source.rereadable:
            raise InputError(
                "With grouped=True this needs a second pass over the rows, and an iterator cannot be reread. "
                "Fit from a file, a list of batches, or a function that returns the batches."
            )

    @lazy
    def _vessels(self) -> Recovery:
        self._require_second_pass()
        return self._recovery(
            self._source, partial(whole_vessels, self._source, self._design, self._pool.threads)
        )

    @lazy
    def _ordinary(self) -> Fit:
        self._require_second_pass()
        source, threads = self._source, self._pool.threads
        sums, levels = tally_of(source, self._design, threads).settled(source)
        if not same_rows(self._fleets[0][1], without_boats(sums)):
            raise InputError(
                f"The rows of {source.name} have changed since they were fitted. Fit them again."
            )
        return Fit(
            Logbook(source, self._design, levels, sums, threads), LinearModel(sums, threads), self.dropped
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not (hasattr(Fit, name) or name == "n_separated"):
            raise AttributeError(f"A fit has no attribute {name!r}.")
        return 0 if name == "n_separated" else getattr(self._ordinary, name)

    def effects(
        self, column: Columns, reference: Any = None, se: str | None = "classical", **options: Any
    ) -> Table:
        """See Fit.effects."""
        if se not in (None, "classical") or options.keys() - _FROM_H:
            return self._ordinary.effects(column, reference, se, **options)
        if self._design.find(column) > 0:
            return super().effects(column, reference, se, **options)
        chosen = options.get("confidence", 0.95), options.get("bias_correction")
        return make_table(self._power_columns(self._vessels, reference, se, *chosen), self._is_pandas)

    def powers(self, reference: Any = None, se: str | None = "classical", **options: Any) -> Table:
        """See Fit.powers."""
        return self.effects(self._design.terms[0].columns, reference, se, **options)

    def index(self, reference: Any = None, se: str | None = "classical", **options: Any) -> Table:
        """See Fit.index."""
        if se not in (None, "classical") or options.keys() - _FROM_H:
            return self._ordinary.index(reference, se, **options)
        return super().index(reference, se, **options)

    def covariance(self, column: Columns | None = None, *, reference: Any = None, **options: Any) -> Floats:
        """See Fit.covariance."""
        if options or column is None or self._design.find(column) == 0:
            return self._ordinary.covariance(column, reference=reference, **options)
        return super().covariance(column, reference=reference)

    def _origin(self) -> dict[str, Any]:
        return {"source": f"{self._source.name}, grouped by vessel", "reading": self._source.notes}

"""What `fit_trips` returns.

The files of a run on trips.
"""

from __future__ import annotations

from fishpower._arrays import Floats, Table
from fishpower._result import Files
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectResult, TableOptions
from fishpower.model.outputs import FILE_OF, Request, term_table, told
from fishpower.trips.model import TripModel


class TripFit(EffectResult[TripModel]):
    """What `fit_trips` returns.

    n_obs trips were fitted, and `dropped` counts the table's other rows by reason. rss and sigma2 are on the
    fit's `scale`: for "poisson" and "gamma" they are the deviance and Pearson's dispersion.
    at_bound lists the strata whose density is estimated at zero.
    """

    def __init__(self, model: TripModel) -> None:
        super().__init__(model)
        self.scale, self.iterations, self.at_bound = model.scale, model.iterations, model.at_bound

    def powers(
        self, reference: Reference = None, se: str | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return each vessel's fishing power. The arguments and columns are those of `effects`."""
        return self._model.effect_table(0, TableOptions(reference, ErrorOptions(se), confidence))

    def index(
        self, reference: Reference = None, se: str | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return the abundance index by year, as `effects` does, with the column `nominal` added.

        nominal has the same reference. It is the weighted geometric mean of catch / time on the log scale,
        and the year's catch over its time on the others.
        """
        return self._model.index_table(TableOptions(reference, ErrorOptions(se), confidence))

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effects of the vessels, the years or the strata, named by column or by role.

        reference is a level, a mapping of level to lambda, or None for a geometric mean of 1 over the
        comparable group with most trips. se is "classical", "robust" (HC1), "cluster" (by vessel) or None.

        The columns are level, n (trips), weight (their total), log_effect, se (of log_effect), estimate,
        lower, upper, estimable and component. Levels outside the reference's component are NaN. A stratum at
        its bound has estimate 0, no se, and an upper limit from the standard error of the density itself.
        """
        options = TableOptions(reference, ErrorOptions(se), confidence)
        return self._model.effect_table(self._model.design.find(column), options)

    def covariance(self, column: Columns, *, reference: Reference = None, se: str = "classical") -> Floats:
        """Return the covariance of log_effect in `effects(column, reference)`; NaN where there is none."""
        model = self._model
        return model.covariance(model.effects(model.design.find(column), reference), ErrorOptions(se))

    def residuals(self) -> Floats:
        """Return observed less fitted catch (ln catch on the log scale), for the rows of `trips()`."""
        return self._model.residuals()

    def trips(self) -> Table:
        """Return the fitted trips in label order: trip, vessel, year, time, catch, fitted and residual."""
        return self._model.trip_table()

    def __repr__(self) -> str:
        return f"TripFit(scale={self.scale!r}, n_obs={self.n_obs}, rank={self.rank})"


def trip_files(model: TripModel, request: Request) -> Files:
    """Errors that are clustered by vessel say nothing about the powers, which get robust ones."""
    files, chosen = {}, {}
    for role, name in FILE_OF.items():
        if (term := model.design.with_role(role)) is not None:
            errors = (
                ErrorOptions("robust")
                if (role, request.errors.se) == ("vessel", "cluster")
                else request.errors
            )
            options = request.options(model, term, errors)
            files[name], chosen[role] = term_table(model, term, options), told(options) | {"se": errors.se}
    if request.written:
        files["residuals.csv"] = model.trip_table()
    return files | {"summary.json": model.facts() | {"tables": chosen}}

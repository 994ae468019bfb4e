"""What `combine` returns, and the files that `fishpower combine` writes from it."""

from __future__ import annotations

from typing import Literal

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower._result import Files
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference, reference_from
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import BiasCorrection, EffectResult, TableOptions
from fishpower.model.outputs import FILE_OF, Request, stacked, term_table, told
from fishpower.pooling.model import PooledModel
from fishpower.tables.open import Data, open_hauls
from fishpower.tables.source import Source


class PooledFit(EffectResult[PooledModel]):
    """The index, the other effects and their classical errors, equal to those of the pooled rows.

    Attributes
    ----------
    family : str
        Always "lognormal".
    n_obs, n_vessels : int
        The rows and the vessels of all the fleets.
    dropped : dict of str to int
        The other rows, by reason.
    rank, df_residual : int
        The number of independent parameters, and n_obs less that.
    rank_is_exact : bool
        Always True.
    rss, sigma2 : float
        The weighted residual sum of squares of ln CPUE, and the residual variance.
    """

    family = "lognormal"

    def __init__(self, model: PooledModel) -> None:
        super().__init__(model)
        self.n_vessels = model.n_vessels

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: Literal["classical"] | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return the effects of one term other than the vessels.

        Parameters
        ----------
        column : str or list of str
            The term, by its columns or its role.
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical"} or None, default "classical"
            None skips the standard errors. The other kinds need the rows, which a pool does not hold.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Correct `estimate` for the bias of taking an exponential.

        Returns
        -------
        DataFrame
            One row a level: level, n, weight, log_effect, se, estimate, lower, upper, estimable and
            component, as in `Fit.effects`. pandas if every reduction was made from pandas, else polars.
        """
        options = TableOptions(reference, ErrorOptions(se), confidence, bias_correction)
        return self._model.effect_table(self._model.spec.find(column), options)

    def index(
        self,
        reference: Reference = None,
        se: Literal["classical"] | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return the abundance index by year, with the nominal series.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical"} or None, default "classical"
            None skips the standard errors. The other kinds need the rows, which a pool does not hold.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Correct `estimate` for the bias of taking an exponential.

        Returns
        -------
        DataFrame
            One row a year, with the columns of `effects` and nominal. A year of two columns adds time.
        """
        return self._model.index_table(TableOptions(reference, ErrorOptions(se), confidence, bias_correction))

    def covariance(self, column: Columns | None = None, *, reference: Reference = None) -> Floats:
        """Return the covariance of one term's log_effect.

        Parameters
        ----------
        column : str or list of str
            The term, by its columns or its role. It must be given.
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.

        Returns
        -------
        ndarray of float, (levels, levels)
            In the order of `effects`, with NaN where an effect is not estimable.
        """
        if column is None:
            raise InputError(
                "A pooled fit holds no vessel, so it gives one term's covariance. Name its column."
            )
        model = self._model
        return model.covariance(model.effects(model.spec.find(column), reference), ErrorOptions())

    def powers(
        self,
        reference: Reference = None,
        se: Literal["classical"] | None = "classical",
        *,
        data: Data | None = None,
        catches: Data | None = None,
        tow: Columns | None = None,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return the powers of one fleet's vessels, from the logbook that it reduced.

        They equal those of the pooled rows under the same reference.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            As in `effects`. It must lie within this fleet.
        se : {"classical"} or None, default "classical"
            None skips the standard errors. The other kinds need the rows, which a pool does not hold.
        data : path, DataFrame or any other table that `fit` takes
            The logbook that this fleet reduced. It must be given.
        catches : path or DataFrame, optional
            The table of catches that `reduce` was given.
        tow : str or list of str, optional
            The columns of a haul that `reduce` was given.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Correct `estimate` for the bias of taking an exponential.

        Returns
        -------
        DataFrame
            One row a vessel, with the columns of `effects`. pandas if `data` is, else polars.
        """
        if data is None:
            raise InputError(
                "A pooled fit holds no vessel. Give data= the logbook that one fleet reduced, for its own."
            )
        options = TableOptions(reference, ErrorOptions(se), confidence, bias_correction)
        logbook = open_hauls(data, catches, tow, [self._model.spec.catch])
        return self._model.with_logbook(logbook).effect_table(0, options)

    def _files(self, request: Request | None = None, logbook: Source | None = None) -> Files:
        """Return the files of a run. logbook is what one of the fleets reduced, for its powers."""
        model = self._model
        spec = model.spec
        request = request or Request()
        plain = TableOptions(confidence=request.confidence)
        by_role = {
            role: plain._replace(reference=reference_from(request.references.get(role), ()))
            for role in ("vessel", "year", "stratum")
        }
        files = {}
        for role in ("year", "stratum"):
            if (term := spec.with_role(role)) is not None:
                files[FILE_OF[role]] = term_table(model, term, by_role[role])
        if further := {spec.term_names[k]: model.effect_table(k, plain) for k in spec.further_terms}:
            files["effects.csv"] = stacked(further)
        if logbook is not None:
            files["powers.csv"] = model.with_logbook(logbook).effect_table(0, by_role["vessel"])
        recorded = {role: told(options) for role, options in by_role.items()}
        return files | {"summary.json": model.facts() | {"tables": recorded}}

    def __repr__(self) -> str:
        return f"PooledFit({self._model.formula!r}, n_obs={self.n_obs}, rank={self.rank})"

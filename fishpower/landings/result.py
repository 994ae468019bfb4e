"""What raise_samples, load_numbers and cohort_analysis return.

They are dataclasses that users may copy with `dataclasses.replace`, so each makes its model from its fields.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Table
from fishpower._result import Facts, Model, ModelResult
from fishpower._text import Summary
from fishpower.landings.cohort.result import CohortModel, QuantityEstimates
from fishpower.landings.lengths import Growth
from fishpower.landings.messages import summarise_cohort, summarise_numbers
from fishpower.landings.numbers_at_length import NumbersModel, RaisedModel
from fishpower.landings.strata import CatchYears, NumbersByGear, ReportedStrata
from fishpower.tables.output import make_table

if TYPE_CHECKING:
    from fishpower.tables.output import Destination


def _open(result: ModelResult[Model], kind: type[Model]) -> None:
    """Give a frozen result its model, which has the same fields under open names."""
    model = kind(**{name.removeprefix("_"): value for name, value in vars(result).items()})
    object.__setattr__(result, "_model", model)
    object.__setattr__(result, "_report", model.report)


@dataclass(frozen=True, eq=False, repr=False)
class NumbersAtLength(ModelResult[NumbersModel]):
    """Numbers landed in length classes.

    lower_lengths, numbers and df (the degrees of freedom of each variance) have one value a class, and
    covariance is classes x classes, NaN where it cannot be estimated. The last class has no upper bound.
    growth is what shifted the lengths to mid-year, or None.
    """

    lower_lengths: Floats
    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    unsampled_weight: float
    growth: Growth | None
    confidence: float
    dropped: dict[str, int]
    _with_growth: Floats | None
    _gears: NumbersByGear | None
    _warnings: list[str]
    _as_pandas: bool
    _years: CatchYears | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _open(self, NumbersModel)

    @property
    def se(self) -> Floats:
        return self._model.se

    @property
    def table(self) -> Table:
        """One row a class: length (its lower bound), estimate, se, cv, lower, upper, df."""
        return self._model.main_table()

    def save(self, path: Destination) -> None:
        """Write the JSON file that fp.landings.load_numbers and `fishpower cohort` read."""
        from fishpower.tables.output import write_json

        write_json(self._model.stored(), path)

    def summary(self) -> Summary:
        return summarise_numbers(self._model)

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True, eq=False, repr=False)
class RaisedSamples(NumbersAtLength):
    """What raise_samples returns: numbers at length, and how the sample bears on them.

    sum_of_products is the weight of the numbers by length_weight over the landed weight, or None.
    """

    n_fish: float
    _strata: ReportedStrata
    _domains: dict[str, Array]
    _unsampled: dict[str, Array]
    _stages: dict[str, Floats]
    _method: Facts
    _about: list[tuple[str, object]] = field(default_factory=list)
    _borrowed: dict[str, Array] = field(kw_only=True)
    sum_of_products: float | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:
        _model: RaisedModel = field(init=False)

    def __post_init__(self) -> None:
        _open(self, RaisedModel)

    @property
    def strata(self) -> Table:
        """One row a stratum (and category, in ordering 1): its sample, landed weight and number landed."""
        return make_table(self._domains, self._as_pandas)

    @property
    def unsampled(self) -> Table:
        """The landings that have no sample, and so are not in the numbers."""
        return make_table(self._unsampled, self._as_pandas)

    @property
    def borrowed(self) -> Table:
        """The landings with no sample that `borrow` raised: their weight, their lenders and their number."""
        return make_table(self._borrowed, self._as_pandas)

    @property
    def stages(self) -> Table:
        """The share of each class's variance due to days, boats, boxes and fish within part-measured boxes.

        `undivided` is from strata that have the between-day variance, and `lengths` from the coefficients of
        conversion and growth. Where the units are trips, their share is under `day`. It needs
        se="three-stage".
        """
        return self._model.stage_shares()

    def by(self, column: str) -> Table:
        """Return the table for each level of one column of the strata, such as "quarter" or "gear"."""
        return self._model.by(column)


@dataclass(frozen=True, eq=False, repr=False)
class CohortAnalysis(ModelResult[CohortModel]):
    """Numbers and mortalities by length class.

    N, F and Z have one value a class. N is the number that reach the class's lower length in a year.
    covariance is that of N followed by F, and jacobian their derivatives by the catches (of each gear in
    turn), Linf, K, M and the terminal F/Z. With no error given for any input, the covariance is NaN.
    """

    lower_lengths: Floats
    catches: Floats
    covariance: Floats
    jacobian: Floats
    gears: list[Hashable]
    parameters: dict[str, float]
    confidence: float
    dropped: dict[str, int]
    _estimates: dict[str, QuantityEstimates]
    _about: list[tuple[str, object]]
    _method: Facts
    _warnings: list[str]
    _as_pandas: bool

    def __post_init__(self) -> None:
        _open(self, CohortModel)

    @property
    def N(self) -> Floats:
        return self._estimates["N"].estimate

    @property
    def F(self) -> Floats:
        return self._estimates["F"].estimate

    @property
    def Z(self) -> Floats:
        return self._estimates["Z"].estimate

    @property
    def delta_t(self) -> Floats:
        """The years that a fish takes to cross each class but the last."""
        return -np.diff(np.log(self.parameters["Linf"] - self.lower_lengths)) / self.parameters["K"]

    @property
    def biomass(self) -> Floats:
        """The mean standing weight in each class. It needs length_weight."""
        return self._model.quantity("biomass").estimate

    def estimates(self, quantity: str) -> Table:
        """Return length, estimate, se, cv, lower and upper for one quantity.

        It is "N", "F", "Z", "mean_number" (standing in the sea), "biomass" or "total_biomass" (one row).
        """
        return self._model.quantity_table(quantity)

    @property
    def table(self) -> Table:
        """One row a class: length, catch, then N, F, Z and biomass, each with _se, _lower and _upper."""
        return self._model.main_table()

    @property
    def F_by_gear(self) -> Table:
        """One row a gear and class: F times the gear's share of the catch, with its interval."""
        return self._model.by_gear()

    def terminal_sensitivity(self, terminal_lengths: ArrayLike | None = None) -> Table:
        """Repeat the analysis with the plus group starting lower, at the same terminal F/Z.

        terminal_lengths are lower bounds of classes; by default, all but the first. One row a choice and a
        class: terminal_length, length, N, F, and N_change and F_change relative to this analysis.
        """
        return self._model.terminal_sensitivity(terminal_lengths)

    def summary(self) -> Summary:
        return summarise_cohort(self._model)

    def __repr__(self) -> str:
        return str(self.summary())

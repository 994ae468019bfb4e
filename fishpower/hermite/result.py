"""The power functions of a fleet, and the tables drawn from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._lazy import lazy
from fishpower._progress import progress
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.hermite import binormality, wording
from fishpower.hermite._checks import points
from fishpower.hermite.bootstrap import Statistic, summarise
from fishpower.hermite.fleet import Fleet, Margin, Options, Vessel, fit_fleet
from fishpower.hermite.hauls import Hauls, Names, find_code, grouping_order
from fishpower.hermite.transform import Anamorphosis
from fishpower.tables.build import make_table

_MOST_GRID_POINTS = 50
_CURVES = ("power", "effort", "catch")
_NUMBERS: dict[str, Statistic] = {
    "mean power": lambda vessel, reference: np.asarray(vessel.mean_power(reference))[..., None],
    "rho": lambda vessel, _: np.asarray(vessel.rho)[..., None],
}

Columns = dict[str, Array]


class PowerFunctions(Result):
    """Fishing powers as functions of the catch. `power_functions` makes it.

    `vessels` lists those fitted, `rho` maps each to its correlation, and `reference` has the power 1.
    `left_out` maps the other vessels to the reason. `dropped` counts unused rows, theirs too, by reason.
    """

    def __init__(
        self,
        hauls: Hauls,
        fleet: Fleet,
        reference: int | None,
        names: Names,
        options: Options,
        dropped: dict[str, int],
    ) -> None:
        self._hauls, self._fleet, self._names, self._options = hauls, fleet, names, options
        labels = names.vessels if names.vessels.dtype.kind in "Mm" else names.vessels.tolist()
        self.left_out = {labels[code]: reason for code, (reason, _) in fleet.left_out.items()}
        if not fleet.vessels:
            raise InputError(f"No vessel can be fitted. {wording.left_out(self.left_out)} {wording.REMEDY}")
        if reference is None:
            reference = max(fleet.vessels.values(), key=lambda vessel: len(vessel.hauls.catch)).code
        self._reference = self._fitted(reference, "reference vessel")
        self.reference = labels[reference]
        self.vessels = [labels[code] for code in fleet.vessels]
        self._by_label = dict(zip(self.vessels, fleet.vessels.values(), strict=True))
        self.rho = {labels[code]: float(vessel.rho) for code, vessel in fleet.vessels.items()}
        self.n_obs = sum(len(vessel.hauls.catch) for vessel in fleet.vessels.values())
        unused = Counter(dropped)
        for reason, count in fleet.left_out.values():
            unused[f"vessel with {reason}"] += count
        self.dropped = dict(+unused)
        self._vessel_doubts = wording.vessel_doubts(fleet, self._reference, options)
        self._doubts = wording.doubts(self.left_out, self._vessel_doubts, names)

    def expected_effort(self, vessel: Any, catches: ArrayLike) -> Floats:
        """Return E[effort | catch] in the shape of catches, NaN outside the vessel's observed catches."""
        return self._find(vessel).catch.regression_at(points(catches, "catches"))

    def expected_catch(self, vessel: Any, efforts: ArrayLike) -> Floats:
        """Return E[catch | effort] in the shape of efforts, NaN outside the vessel's observed efforts."""
        return self._find(vessel).effort.regression_at(points(efforts, "efforts"))

    def power(self, vessel: Any, catches: ArrayLike) -> Floats:
        """Return the reference's expected effort over the vessel's, NaN outside the catches of either."""
        return self._find(vessel).power_at(points(catches, "catches"), self._reference)

    def curves(self, of: str = "power", *, at: ArrayLike | None = None, vessel: Any = None) -> Table:
        """Return curves with their pointwise bands: vessel, catch (or effort), estimate, se, lower, upper.

        of: "power", "effort" for E[effort | catch], or "catch" for E[catch | effort].
        at: the catches (or efforts); by default up to 50 observed ones, the reference's for "power".
        vessel: one vessel or a list; by default all.
        """
        check_choice("of", of, _CURVES)
        vessels = self._chosen(vessel)
        if at is None:
            grids = self._default_grids(of, vessels)
        else:
            given = points(at, "efforts" if of == "catch" else "catches").reshape(-1)
            grids = {one.code: given for one in vessels}
        if at is None and vessel is None:
            numbers = self._summaries[of]
        else:
            numbers = summarise({of: _curve(of, grids)}, vessels, self._reference, self._options)[of]
        place = {
            "vessel": self._names.vessels[np.repeat(list(grids), [len(grid) for grid in grids.values()])],
            "effort" if of == "catch" else "catch": np.concatenate(list(grids.values())),
        }
        return self._table(place | numbers)

    def powers(self) -> Table:
        """Return one coefficient a vessel: its power function, weighted by the frequency of its catches.

        Columns: vessel, n, estimate, se, lower, upper; overlap, the share of its hauls that lie within the
        reference's catches and so count; rho, rho_lower, rho_upper.
        """
        return self._table(self._powers(self._summaries))

    def local_powers(self) -> Table:
        """Return `powers()` within each stratum. `note` says why a row has no estimate, or is doubtful."""
        return self._table(self._local_powers)

    def within(self, stratum: Any) -> PowerFunctions:
        """Return the power functions of one stratum's hauls, against the same reference."""
        code = find_code(self._strata, stratum, "stratum")
        hauls = self._hauls.take(np.flatnonzero(self._hauls.stratum == code))
        if self._reference.code not in hauls.vessel:
            raise InputError(
                f"The reference vessel {self.reference!r} has no haul in {stratum!r}. Choose another."
            )
        local = self._local(hauls, fit_fleet(hauls, self._options), code)
        for doubt in local._doubts:
            warn(doubt)
        return local

    def anamorphosis(self, vessel: Any, of: str = "catch") -> Anamorphosis:
        """Return the anamorphosis of a vessel's "catch" or "effort"."""
        check_choice("of", of, ["catch", "effort"])
        return self._anamorphosis(self._find(vessel), of)

    def coefficients(self, vessel: Any = None) -> Table:
        """Return the anamorphoses: vessel, variable, degree, coefficient and the cumulated variance_share."""

        def columns(one: Vessel, of: str) -> Columns:
            fitted = self._anamorphosis(one, of)
            return {
                "variable": np.full(fitted.degree + 1, of, object),
                "degree": np.arange(fitted.degree + 1),
                "coefficient": fitted.coefficients,
                "variance_share": fitted.variance_share,
            }

        return self._by_vessel(vessel, lambda one: _stacked([columns(one, "catch"), columns(one, "effort")]))

    def scores(self, vessel: Any = None) -> Table:
        """Return the cloud of scores, one row a haul: vessel, catch, effort, catch_score, effort_score."""
        return self._by_vessel(
            vessel,
            lambda one: {
                "catch": one.hauls.catch,
                "effort": one.hauls.effort,
                "catch_score": one.catch.scores[one.catch.of_haul],
                "effort_score": one.effort.scores[one.effort.of_haul],
            },
        )

    def mean_scores(self, vessel: Any = None, *, given: str = "catch", by: str = "class") -> Table:
        """Return the mean score of one variable along the `given` other: a check of bi-normality.

        by: "class" for classes of 0.5 in the given score, or "group" for groups of 25 hauls.
        Columns: vessel, given, by, n; score, the mean of the given variable's; estimate and se, the mean of
        the other's; expected, that mean under bi-normality, which is rho x score where nothing is tied.
        """
        check_choice("given", given, ["catch", "effort"])
        check_choice("by", by, ["class", "group"])

        def columns(one: Vessel) -> Columns:
            means = binormality.mean_scores(one, given, by, self._options)
            size = len(means["n"])
            return {"given": np.full(size, given, object), "by": np.full(size, by, object)} | means

        return self._by_vessel(vessel, columns)

    def summary(self) -> Summary:
        return wording.summary(self._facts(), self._names, self._hauls)

    def _facts(self) -> dict[str, Any]:
        options, rho = self._options, list(self.rho.values())
        return {
            "n_obs": self.n_obs,
            "n_vessels": len(self.vessels),
            "reference": self.reference,
            "degree": options.degree,
            "rho": {"estimator": options.rho, "least": min(rho), "median": np.median(rho), "most": max(rho)},
            "min_hauls": options.min_hauls,
            "se": options.se,
            "replicates": options.replicates if options.se else 0,
            "confidence": options.confidence,
            "left_out": self.left_out,
            "dropped": self.dropped,
            "warnings": self._doubts,
        }

    def _main_table(self) -> Table:
        return self.powers()

    def __repr__(self) -> str:
        return f"<PowerFunctions of {len(self.vessels):,} vessels against {self.reference!r}>"

    def _find(self, vessel: Any) -> Vessel:
        if isinstance(vessel, Hashable) and vessel in self._by_label:
            return self._by_label[vessel]
        return self._fitted(find_code(self._names.vessels, vessel, "vessel"), "vessel")

    def _fitted(self, code: int, kind: str) -> Vessel:
        if code not in self._fleet.vessels:
            reason, _ = self._fleet.left_out.get(code, ("no haul in this stratum", 0))
            raise InputError(
                f"The {kind} {listing(self._names.vessels[[code]])} was left out: it has {reason}. "
                f"Choose among {listing(self._names.vessels[list(self._fleet.vessels)], 10)}."
            )
        return self._fleet.vessels[code]

    def _chosen(self, vessel: Any) -> list[Vessel]:
        if vessel is None:
            return list(self._fleet.vessels.values())
        labels = vessel if isinstance(vessel, Iterable) and not isinstance(vessel, str) else [vessel]
        if not (chosen := {one.code: one for one in map(self._find, labels)}):
            raise InputError("The list of vessels is empty. Name one or more, or pass None for all.")
        return list(chosen.values())

    def _table(self, columns: Columns) -> Table:
        return make_table(columns, self._names.as_pandas)

    def _by_vessel(self, vessel: Any, columns: Callable[[Vessel], Columns]) -> Table:
        vessels = self._chosen(vessel)
        parts = [columns(one) for one in vessels]
        codes = np.repeat([one.code for one in vessels], [len(next(iter(part.values()))) for part in parts])
        return self._table({"vessel": self._names.vessels[codes]} | _stacked(parts))

    def _anamorphosis(self, vessel: Vessel, of: str) -> Anamorphosis:
        ascending, options = np.sort(getattr(vessel.hauls, of)), self._options
        return Anamorphosis(
            ascending, options.degree, threads=options.threads, as_pandas=self._names.as_pandas
        )

    def _default_grids(self, of: str, vessels: list[Vessel]) -> dict[int, Floats]:
        if of == "power":
            return dict.fromkeys((one.code for one in vessels), _grid(self._reference.catch))
        return {one.code: _grid(one.effort if of == "catch" else one.catch) for one in vessels}

    @lazy
    def _summaries(self) -> dict[str, Columns]:
        """Everything that is tabulated by default, so that the fleet is resampled once."""
        vessels = self._chosen(None)
        curves = {of: _curve(of, self._default_grids(of, vessels)) for of in _CURVES}
        return summarise(_NUMBERS | curves, vessels, self._reference, self._options)

    def _powers(self, summaries: dict[str, Columns]) -> Columns:
        vessels, rho = self._chosen(None), summaries["rho"]
        n = np.array([len(one.hauls.catch) for one in vessels])
        shared = np.array([one.catch.counts[one.shared_classes(self._reference)].sum() for one in vessels])
        return {
            "vessel": self._names.vessels[list(self._fleet.vessels)],
            "n": n,
            **summaries["mean power"],
            "overlap": shared / n,
            "rho": rho["estimate"],
            "rho_lower": rho["lower"],
            "rho_upper": rho["upper"],
        }

    @property
    def _strata(self) -> Array:
        if self._names.strata is None:
            raise InputError("There are no strata here. Pass stratum= to power_functions.")
        return self._names.strata

    def _local(self, hauls: Hauls, fleet: Fleet, stratum: int) -> PowerFunctions:
        options = self._options._replace(seed=(*self._options.seed, stratum, 1))
        note = f"only the stratum {self._strata[stratum]}"
        names = self._names._replace(strata=None, notes=[*self._names.notes, note])
        return PowerFunctions(hauls._replace(stratum=None), fleet, self._reference.code, names, options, {})

    @lazy
    def _local_powers(self) -> Columns:
        strata, codes = self._strata, np.asarray(self._hauls.stratum)
        order = grouping_order(codes)
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        parts = []
        with progress("Fitting strata", len(groups)) as advance:
            for rows in groups:
                parts.append(self._stratum_powers(rows, int(codes[rows[0]])))
                advance(1)
        columns = _stacked(parts)
        return columns | {"stratum": strata[columns["stratum"]]}

    def _stratum_powers(self, rows: Ints, stratum: int) -> Columns:
        hauls = self._hauls.take(rows)
        codes, n = np.unique(hauls.vessel, return_counts=True)
        fleet = fit_fleet(hauls, self._options)
        note = np.full(len(codes), "the reference cannot be fitted in this stratum", object)
        note[np.isin(codes, list(fleet.left_out))] = [reason for reason, _ in fleet.left_out.values()]
        names = ("estimate", "se", "lower", "upper", "overlap", "rho", "rho_lower", "rho_upper")
        numbers = {name: np.full(len(codes), np.nan) for name in names}
        if self._reference.code in fleet.vessels:
            local, fitted = self._local(hauls, fleet, stratum), np.isin(codes, list(fleet.vessels))
            powers = local._powers(summarise(_NUMBERS, local._chosen(None), local._reference, local._options))
            for name in names:
                numbers[name][fitted] = powers[name]
            doubts = local._vessel_doubts
            note[fitted] = ["; ".join(d for d in doubts if code in doubts[d]) for code in fleet.vessels]
        place = {"stratum": np.full(len(codes), stratum), "vessel": self._names.vessels[codes], "n": n}
        return place | numbers | {"note": note}


def _stacked(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _grid(margin: Margin) -> Floats:
    """Return observed values about evenly spaced in their scores, which gives the long tail its due."""
    if len(margin.values) <= _MOST_GRID_POINTS:
        return margin.values
    scores = margin.scores
    places = np.searchsorted(scores, np.linspace(scores[1], scores[-1], _MOST_GRID_POINTS - 1))
    return margin.values[np.unique(np.append(0, places))]


def _curve(of: str, grids: dict[int, Floats]) -> Statistic:
    def values(vessel: Vessel, reference: Vessel) -> Floats:
        if of == "power":
            return vessel.power_at(grids[vessel.code], reference)
        return (vessel.catch if of == "effort" else vessel.effort).regression_at(grids[vessel.code])

    return values

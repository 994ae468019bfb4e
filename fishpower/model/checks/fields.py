"""Warnings about spatial fields: what their index rests on, and what they cannot cure."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array, Flags
from fishpower._errors import Impact, RankedWarning, listing
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.mixed.lattice import Lattice
from fishpower.logbook.spec import Fields
from fishpower.model.component import ComponentFit
from fishpower.model.derived.variances import with_variances
from fishpower.model.fields.density import DomainDensity

_MUCH_UNFISHED = 0.2
# A density is barely known if its correction v / 2 is above this. Such places may hold this share of a year.
_LARGE_CORRECTION = 1.0
_MUCH_BARELY_KNOWN = 0.1
# The fished area has shrunk, or grown, if its mean in one end third of the years is under this share of the
# other's. At a half, simulated indices ended 23 % too high, and at three quarters 6 %
# (benches/coverage_of_fields.py).
_SHRUNK = 0.7
_LEAST_YEARS = 3
_MANY_ALONE = 0.2
_MUCH_OUTSIDE = 0.5
_FOLLOWS_PLACE = 0.7
_LEAST_RANGE = 2.0  # cells
# Habitat is beyond the rows this many standard deviations from their mean, or this share of a curve's span
# past its ends. So much of the area, or of a year's index, may lie there.
_FAR_DEVIATIONS = 4.0
_FAR_PAST_ENDS = 0.1
_MUCH_BEYOND = 0.1


def field_warnings(parts: list[ComponentFit], density: DomainDensity) -> list[str]:
    frame = parts[-1].frame
    fields = frame.spec.fields
    assert fields is not None
    years = frame.levels[frame.spec.require("year", "fields")].shown()
    return [
        *_strays(fields, density),
        *_lattice_faults(density),
        *_unfished(density, years),
        *_changed_grounds(density, years),
        *_terms_of_place(parts[-1], fields),
        *_habitat_beyond_rows(parts[-1], fields, density),
        *_correlations(parts, density.lattice),
    ]


def _positions(lattice: Lattice, cells: Flags) -> str:
    x, y = (centres[cells] for centres in lattice.centres)
    return listing((f"({east:g}, {north:g})" for east, north in zip(x, y, strict=True)), 3)


def _strays(fields: Fields, density: DomainDensity) -> list[str]:
    assert fields.strays is not None
    strays = fields.strays.copy()
    strays[density.cells] = False  # a domain that holds them says that they are no slip
    if not strays.any():
        return []
    text = (
        f"{density.n_rows[:, strays].sum():,} rows lie far from all the others, in the cells at "
        f"{_positions(density.lattice, strays)}. They are fitted, but those cells are left out of the index. "
        "Check them for a slip of sign or a code for an unknown position. If they are real, give a domain."
    )
    return [RankedWarning(text, Impact.OTHER_RESULTS)]


def _lattice_faults(density: DomainDensity) -> list[str]:
    lattice = density.lattice
    rows = density.n_rows.sum(axis=0)
    counts = np.zeros(lattice.size, bool)
    counts[density.cells] = True
    region = lattice.regions()
    texts: list[str] = []
    if (unseen := counts & (np.bincount(region, rows)[region] == 0)).any():
        share = (density.shares * unseen[density.cells]).sum(axis=1).max()
        text = (
            f"{unseen.sum():,} cells of the domain, at {_positions(lattice, unseen)}, have no row and share "
            f"no side with a region that has one. They hold up to {share:.0%} of a year's index, on no "
            "evidence. Take them out, or join them to the rest by cells of area 0."
        )
        texts.append(RankedWarning(text, Impact.INDEX, shift=share))
    if (share := (np.bincount(region)[region] == 1)[counts].mean()) > _MANY_ALONE:
        text = (
            f"{share:.0%} of the cells share no side with another, so the fields say little about them. Use "
            "larger cells, or give a domain that fills the gaps."
        )
        texts.append(RankedWarning(text, Impact.INDEX))
    if (share := rows[~counts].sum() / rows.sum()) > _MUCH_OUTSIDE:
        text = f"{share:.0%} of the rows lie outside the domain. They inform the fields, but are not summed."
        texts.append(RankedWarning(text, Impact.NONE))
    return texts


def _unfished(density: DomainDensity, years: Array) -> list[str]:
    texts: list[str] = []
    if (much := density.unfished_shares > _MUCH_UNFISHED).any():
        text = (
            f"Over {_MUCH_UNFISHED:.0%} of the index lies in cells that were not fished in "
            f"{listing(years[much], 12)} (up to {density.unfished_shares.max():.0%}). There it rests on the "
            "fields. The intervals allow for that, if the unfished cells are like their neighbours."
        )
        texts.append(RankedWarning(text, Impact.INTERVALS))
    shares = (density.shares * (density.corrections > _LARGE_CORRECTION)).sum(axis=1)
    if (much := shares > _MUCH_BARELY_KNOWN).any():
        text = (
            f"Up to {shares.max():.0%} of the index in {listing(years[much], 12)} comes from places whose "
            "density is barely known, and whose mean is large for that reason alone. That happens far from "
            "any row, in a lone cell, where catches are mostly zero, and where a walk crosses many unfished "
            "years. Try a smaller domain, larger cells, habitat in the domain, or a delta family."
        )
        texts.append(RankedWarning(text, Impact.INDEX, shift=-np.log1p(-min(shares.max(), 0.99))))
    return texts


def _changed_grounds(density: DomainDensity, years: Array) -> list[str]:
    """A fleet leaves the cells that have emptied, and no model of the rows that are left can see that."""
    if len(years) < _LEAST_YEARS:
        return []
    third = len(years) // 3
    early = density.fished_shares_of_area[:third].mean()
    late = density.fished_shares_of_area[-third:].mean()
    if min(early, late) >= _SHRUNK * max(early, late):
        return []
    how, hidden = ("shrinks", "contracts") if late < early else ("grows", "spreads")
    text = (
        f"The fished area {how} from {early:.0%} of the domain in the first years to {late:.0%} in the last. "
        f"If the fleet follows a stock that {hidden}, the index understates its change, and the intervals do "
        "not allow for that: fields remove at most about a third of this bias. Compare it with a survey."
    )
    return [RankedWarning(text, Impact.INDEX)]


def _terms_of_place(part: ComponentFit, fields: Fields) -> list[str]:
    """A term that follows the map takes differences of place from the fields, and out of the density."""
    assert fields.domain is not None
    spec = part.frame.spec
    sums = part.equations.sums
    spatial = spec.field_terms[0]
    n_cells = np.count_nonzero(sums.margins[spatial].counts)
    shares = {}  # of each term's variation that lies between the cells
    for factor, term in enumerate(spec.terms):
        if term.role not in ("stratum", "factor") or set(term.columns) <= fields.domain.labels.keys():
            continue
        # Many random levels, such as trips, are noise within a cell.
        if factor not in spec.random or (part.variances[factor] and sums.sizes[factor] <= n_cells):
            shares[term.name] = _factor_between_cells(sums, factor, spatial)
    slopes = {name: [name] for name in spec.straight} | {curve.column: curve.names for curve in spec.curves}
    for column, names in slopes.items():
        if column not in fields.domain.numbers and column in spec.covariate_columns:
            positions = [spec.covariates.index(name) for name in names]
            shares[column] = max(_covariate_between_cells(sums, k, spatial) for k in positions)
    # As in an adjusted R squared, since cells of few rows differ by chance.
    by_chance = (n_cells - 1) / (sums.n - 1)
    return [
        RankedWarning(
            f"The values of {name!r} follow the map, so they take differences between places from the "
            "fields, and the density leaves those out. Leave the term out, or give a domain with its column.",
            Impact.INDEX,
        )
        for name, share in shares.items()
        if share - by_chance > _FOLLOWS_PLACE * (1 - by_chance) + 1e-9
    ]


def _factor_between_cells(sums: CrossProducts, factor: int, spatial: int) -> float:
    """Return Goodman and Kruskal's tau."""
    weights = sums.margins[factor].weights
    by_cell = sums.cells(spatial, factor)
    alike = ((weights / weights.sum()) ** 2).sum()
    of_cells = sums.margins[spatial].weights[by_cell.row_of_cell()]
    alike_in_cell = (by_cell.weights**2 / of_cells).sum() / weights.sum()
    return float((alike_in_cell - alike) / (1 - alike)) if alike < 1 else 0.0


def _covariate_between_cells(sums: CrossProducts, covariate: int, spatial: int) -> float:
    """Return the R squared of the cells' means."""
    cells = sums.margins[spatial]
    is_fished = cells.weights > 0
    totals = cells.totals[is_fished, covariate]
    of_mean = totals.sum() ** 2 / cells.weights.sum()
    variation = sums.gram[covariate, covariate] - of_mean
    between = (totals**2 / cells.weights[is_fished]).sum() - of_mean
    return float(between / variation) if variation > 1e-9 * of_mean else 0.0


def _habitat_beyond_rows(part: ComponentFit, fields: Fields, density: DomainDensity) -> list[str]:
    """A slope or a curve is carried to any value that the domain has, be it in other units."""
    assert fields.domain is not None
    spec = part.frame.spec
    sums = part.equations.sums
    spans = {}
    for curve in spec.curves:
        margin = _FAR_PAST_ENDS * (curve.knots[-1] - curve.knots[0])
        spans[curve.column] = curve.knots[0] - margin, curve.knots[-1] + margin
    weight = sums.margins[0].weights.sum()
    for name in spec.straight:
        k = spec.covariates.index(name)
        mean = sums.margins[0].totals[:, k].sum() / weight
        reach = _FAR_DEVIATIONS * np.sqrt(max(sums.gram[k, k] / weight - mean**2, 0))
        spans[name] = sums.shift[k] + mean - reach, sums.shift[k] + mean + reach
    texts: list[str] = []
    for name in sorted(spans.keys() & fields.domain.numbers.keys()):
        values = fields.domain.numbers[name][fields.domain.areas > 0]
        is_beyond = (values < spans[name][0]) | (values > spans[name][1])
        of_area = np.average(is_beyond, weights=density.areas)
        of_index = density.shares[:, is_beyond].sum(axis=1).max()
        if max(of_area, of_index) > _MUCH_BEYOND:
            text = (
                f"{of_area:.0%} of the domain, with up to {of_index:.0%} of a year's index, is where "
                f"{name!r} lies far beyond its values in the rows. Its effect is extrapolated there. Check "
                "that both tables have the same units and sign, or take those places out."
            )
            texts.append(RankedWarning(text, Impact.INDEX))
    return texts


def _correlations(parts: list[ComponentFit], lattice: Lattice) -> list[str]:
    texts: list[str] = []
    for place, _, estimates in with_variances(parts):
        if not estimates.correlation_matters[0]:
            continue
        log_range, *of_rho = estimates.correlations
        distance = np.exp(log_range)
        if distance < _LEAST_RANGE * lattice.typical_side:
            text = (
                f"The fields' range{place}, {distance:,.3g} km, is under two cells, so a cell says little "
                "about its neighbours. Smaller cells may show the pattern."
            )
            texts.append(RankedWarning(text, Impact.OTHER_RESULTS))
        elif not estimates.correlation_is_free[0]:
            text = (
                f"The fields' range{place} is at its bound, {distance:,.0f} km: they are a smooth trend "
                "across the domain. Do not quote the range or their variances."
            )
            texts.append(RankedWarning(text, Impact.OTHER_RESULTS))
        if of_rho and estimates.correlation_matters[1] and not estimates.correlation_is_free[1]:
            text = f"rho{place} is at its bound, {np.tanh(of_rho[0]):.3f}."
            advice = " field='walk' may suit these data." if of_rho[0] > 0 else ""
            texts.append(RankedWarning(text + advice, Impact.OTHER_RESULTS))
    return texts

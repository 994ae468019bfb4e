"""From the cells that were fished to the lattice of the fields.

A field is an ordinary random factor to the sums, with a level for every cell of the lattice, fished or not.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from fishpower._arrays import Flags, Ints
from fishpower._errors import InputError, check_choice
from fishpower._machine import fits_in_memory, require_memory
from fishpower.linear.codes import Codes
from fishpower.linear.mixed.fields import FieldKind, FieldStructure, coarser_cells, least_bytes
from fishpower.linear.mixed.lattice import EARTH_RADIUS, Lattice, centres_of
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.domain import Domain, read_domain
from fishpower.logbook.grid import CELL_COLUMNS, Grid
from fishpower.logbook.levels import Levels
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import SPATIAL_FIELD, YEARLY_FIELD, Fields, ModelSpec, Term
from fishpower.tables.source import Source
from fishpower.tables.values.time_labels import known_timing

# A stray cell lies beyond a gap of this many cells, and this many times as wide as the fishery, in distance
# from its middle. All the strays together have at most this share of the rows.
_STRAY_CELLS = 4
_STRAY_GAP = 1.0
_STRAY_SHARE = 0.01
# With no domain given, a region of fewer cells is given this many rings of sea.
_SMALL_REGION = 25
_RINGS = 2
# With fewer years, the yearly field cannot be told from the spatial one.
_LEAST_YEARS = {"constant": 1, "independent": 2, "walk": 2, "ar1": 3}


def with_fields(spec: ModelSpec, grid: Grid, kind: FieldKind, domain: Source | None) -> ModelSpec:
    """Return the model with the fields as its last random terms."""
    check_choice("field", kind, get_args(FieldKind))
    if (year := spec.with_role("year")) is None:
        raise InputError("Fields need a year. Name its column with year= or --year.")
    if year in spec.random:
        raise InputError("Beside fields the year is fixed. Leave it out of the random terms.")
    year_columns = spec.terms[year].columns
    terms = [Term(SPATIAL_FIELD, CELL_COLUMNS)]
    if kind != "constant":
        terms.append(Term(YEARLY_FIELD, (*year_columns, *CELL_COLUMNS)))
    places = None
    if domain is not None:
        factors = [term.columns for term in spec.terms if term.role in ("stratum", "factor")]
        places = read_domain(domain, grid, year_columns, factors, spec.covariate_columns)
    random = (*spec.random, *range(len(spec.terms), len(spec.terms) + len(terms)))
    return replace(spec, terms=(*spec.terms, *terms), random=random, fields=Fields(grid, kind, places))


def on_lattice(frame: ModelFrame) -> ModelFrame:
    """Return the frame in which the fields have a level for every cell of their lattice."""
    spec = frame.spec
    if (fields := spec.fields) is None:
        return frame
    year = spec.require("year", "fields")
    years = frame.levels[year]
    if years.size < _LEAST_YEARS[fields.kind]:
        simpler = "constant" if years.size == 1 else "independent"
        raise InputError(
            f"field={fields.kind!r} needs at least {_LEAST_YEARS[fields.kind]} years, and the rows have "
            f"{years.size}. Use field={simpler!r}."
        )
    spatial = spec.field_terms[0]
    i, j = _cells_of(fields.grid, frame.levels[spatial])
    counts = frame.margins[spatial].counts
    lattice = _lattice(fields, i, j)
    if fields.domain is None:
        lattice = _with_sea_round_islands(lattice, i, j, counts)
    rows_by_cell = np.bincount(lattice.find(i, j), counts, lattice.size)
    strays = _strays(lattice, rows_by_cell)
    if fields.domain is None:
        fields = replace(fields, domain=_fished_cells(spec, fields.grid, lattice, i, j, strays))
    else:
        _check_overlap(fields.grid, fields.domain, lattice, rows_by_cell)
    if not fits_in_memory(size := least_bytes(fields.kind, lattice.size, years.size)):
        what = f"Fitting fields on {lattice.size:,} cells in {years.size:,} years"
        require_memory(size, what, coarser_cells(lattice, fields.kind, years.size, size))
    structure = FieldStructure(lattice, fields.kind, _steps(spec.terms[year], years))
    fields = replace(fields, structure=structure, years=years, strays=strays)

    levels = list(frame.levels)
    sums = frame.known_sums
    renamed = {}
    for factor in spec.field_terms:
        renamed[factor] = levels_on_lattice(fields, frame.levels[factor])
        levels[factor] = _all_levels(lattice, None if factor == spatial else years)
        if sums is not None:
            sums = sums.renamed(factor, renamed[factor], levels[factor].size)
    sizes = [labels.size for labels in levels]
    placed = frame.changed_by(partial(_renamed, renamed, sizes), replace(spec, fields=fields), levels)
    return replace(placed, known_sums=sums, known_log_weights=frame.known_log_weights)


def levels_on_lattice(fields: Fields, labels: Levels) -> Ints:
    """Return a field's level for each of some labels as they are read, or -1 where it has none."""
    assert fields.structure is not None and fields.years is not None
    lattice = fields.structure.lattice
    cells = lattice.find(*_cells_of(fields.grid, labels))
    if len(labels.parts) == len(CELL_COLUMNS):
        return cells
    years = fields.years.find(Levels(labels.parts[: -len(CELL_COLUMNS)]))
    return np.where((cells >= 0) & (years >= 0), years * lattice.size + cells, -1)


def _cells_of(grid: Grid, labels: Levels) -> tuple[Ints, Ints]:
    *_, x, y = labels.parts
    return grid.cells_at(np.asarray(x, float), np.asarray(y, float))


def _lattice(fields: Fields, i: Ints, j: Ints) -> Lattice:
    if fields.domain is not None:
        i = np.append(i, fields.domain.i)
        j = np.append(j, fields.domain.j)
    lattice = Lattice(i, j, fields.grid.sides, degrees=fields.grid.degrees)
    if lattice.size == 1:
        raise InputError("All the rows lie in one cell, so there is no field to fit. Use smaller cells.")
    return lattice


def _with_sea_round_islands(lattice: Lattice, i: Ints, j: Ints, counts: Ints) -> Lattice:
    """Add unfished cells round each small group of fished ones that shares no side with the rest.

    A cell that is absent is land, and a field's variance in a pond of n cells is about
    1.6 (range / side)^2 / n times that in open sea. In a year with no row there, that would swamp the index.
    """
    cells = lattice.find(i, j)
    region = lattice.regions()
    sizes = np.bincount(region)[region]
    is_stray = _strays(lattice, np.bincount(cells, counts, lattice.size))
    on_island = ((sizes < _SMALL_REGION) & (2 * sizes <= lattice.size) & ~is_stray)[cells]
    if not on_island.any():
        return lattice
    east, north = np.mgrid[-_RINGS : _RINGS + 1, -_RINGS : _RINGS + 1].reshape(2, 1, -1)
    sea_i = (i[on_island, None] + east).ravel()
    sea_j = (j[on_island, None] + north).ravel()
    exists = np.abs(centres_of(sea_j, lattice.sides[1])) < (90 if lattice.degrees else np.inf)
    return Lattice(
        np.append(i, sea_i[exists]), np.append(j, sea_j[exists]), lattice.sides, degrees=lattice.degrees
    )


def _fished_cells(spec: ModelSpec, grid: Grid, lattice: Lattice, i: Ints, j: Ints, strays: Flags) -> Domain:
    """Return the default domain. A coordinate that is a covariate too is habitat, on the logbook's scale."""
    cells, first = np.unique(lattice.find(i, j), return_index=True)
    centres = (centres_of(i[first], grid.sides[0]), centres_of(j[first], grid.sides[1]))
    positions = dict(zip(grid.number_columns, centres, strict=False))
    habitat = {column: positions[column] for column in spec.covariate_columns if column in positions}
    return Domain(None, i[first], j[first], np.where(strays, 0, lattice.areas)[cells], habitat, {})


def _all_levels(lattice: Lattice, years: Levels | None) -> Levels:
    if years is None:
        return Levels(lattice.centres)
    of_years = (np.repeat(part, lattice.size) for part in years.parts)
    return Levels((*of_years, *(np.tile(centres, years.size) for centres in lattice.centres)))


def _renamed(renamed: dict[int, Ints], sizes: list[int], batch: CodedBatch) -> CodedBatch:
    factors = list(batch.rows.factors)
    for factor, table in renamed.items():
        factors[factor] = Codes(factors[factor].looked_up(table), sizes[factor])
    return replace(batch, rows=batch.rows._replace(factors=factors))


def _steps(term: Term, years: Levels) -> Ints:
    """Return each year's place in time, so that a missing one keeps its own. Other labels count in order."""
    timing = known_timing(years.parts, term.columns)
    if timing is None or (np.diff(timing.steps) < 1).any():
        return np.arange(years.size)
    return timing.steps.astype(np.int64)


def _strays(lattice: Lattice, rows_by_cell: Ints) -> Flags:
    """Tell the few fished cells that lie beyond a wide gap, as a slip of sign or a position of 0, 0 does."""
    points = np.array(lattice.centres)
    if lattice.degrees:
        longitude, latitude = np.radians(points)
        across = np.cos(latitude)
        points = EARTH_RADIUS * np.array(
            [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
        )
    middle = [np.quantile(axis, 0.5, weights=rows_by_cell, method="inverted_cdf") for axis in points]
    distances = np.linalg.norm(points.T - middle, axis=1)
    fished = np.flatnonzero(rows_by_cell)
    outward = fished[distances[fished].argsort()]
    reached = distances[outward[:-1]]
    share_beyond = 1 - np.cumsum(rows_by_cell[outward])[:-1] / rows_by_cell.sum()
    is_gap = np.diff(distances[outward]) > np.maximum(
        _STRAY_GAP * reached, _STRAY_CELLS * lattice.typical_side
    )
    edges = reached[is_gap & (share_beyond <= _STRAY_SHARE)]
    return (rows_by_cell > 0) & (distances > edges.min(initial=np.inf))


def _check_overlap(grid: Grid, domain: Domain, lattice: Lattice, rows_by_cell: Ints) -> None:
    in_domain = np.zeros(lattice.size + 1, bool)  # the last is for cells outside the lattice
    in_domain[lattice.find(domain.i, domain.j)[domain.areas > 0]] = True
    n_inside = rows_by_cell[in_domain[:-1]].sum()
    x, y = lattice.centres
    n_if_swapped = rows_by_cell[in_domain[lattice.find(*grid.cells_at(y, x))]].sum()
    if not grid.has_codes and n_if_swapped > max(2 * n_inside, rows_by_cell.sum() / 2):
        raise InputError(
            f"The rows lie outside the domain, and would lie inside it if {grid.columns[0]!r} and "
            f"{grid.columns[1]!r} changed places. The two are swapped in one of the tables: correct it."
        )
    if not n_inside:
        raise InputError(
            f"No row lies in a cell of the domain, {domain.name}. Give its positions in the same units, and "
            "with the same signs, as the logbook's."
        )

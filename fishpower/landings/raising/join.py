"""Tie each sampled box to the units above it and to their weights, and check that the weights agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower.landings.raising.design import SLACK, SamplingDesign, Stage, merged_key, name_of
from fishpower.landings.raising.reading import TABLE_OF, LandingsAggregation, TableLayout, UnitKeys
from fishpower.landings.raising.units import UnitTable, one_value

# A length-weight relation is refused when it makes most samples this many times what their vessels landed.
_FAR_TOO_HEAVY = 2.0
_MERGE_ADVICE = " If the samples and the landings label it differently, merge it with its neighbour (merge)."


def _measured_boxes(
    tables: Mapping[str, UnitTable], keys: UnitKeys, n_fish: Floats
) -> tuple[UnitTable, Ints, int]:
    """Return the boxes that hold fish, the box of each unit of fish (or -1), and how many boxes hold none."""
    fish = tables["fish"]
    if "boxes" in tables:
        boxes = tables["boxes"]
        of_fish = _rows_in(boxes, fish, keys)
    else:
        if any(key not in fish.codes for key in keys.of_box):
            boats = tables["boats"].take(_rows_in(tables["boats"], fish, keys))
            fish = replace(fish, codes=boats.codes | fish.codes)
        of_fish, examples = fish.group(keys.of_box)
        boxes = fish.take(examples)
    has_fish = np.bincount(of_fish, n_fish, boxes.n_rows) > 0
    if not has_fish.any():
        raise InputError("Every count in the fish table is 0. Check the columns of counts.")
    renumbered = np.where(has_fish, np.cumsum(has_fish) - 1, -1)
    return boxes.take(np.flatnonzero(has_fish)), renumbered[of_fish], int((~has_fish).sum())


def in_table(table: UnitTable, fish: UnitTable, keys: UnitKeys) -> Flags:
    """Tell which units of fish have a row in the table."""
    of_row, of_fish, size = table.match(
        fish, [key for key in keys.of_box if key in fish.codes and key in table.codes]
    )
    return np.bincount(of_row, minlength=size)[of_fish] > 0


def _rows_in(table: UnitTable, fish: UnitTable, keys: UnitKeys) -> Ints:
    """Return the one row of the table that each unit of fish belongs to, by the labels that both have."""
    shared = [key for key in keys.of_box if key in fish.codes and key in table.codes]
    of_row, of_fish, size = table.match(fish, shared)
    _refuse_repeats(table, of_row, size, shared)
    row = np.full(size, -1)
    row[of_row] = np.arange(table.n_rows)
    if (row[of_fish] < 0).any():
        raise _no_row(fish.describe(int(row[of_fish].argmin()), shared), table)
    return row[of_fish]


def _no_row(unit: str, table: UnitTable) -> InputError:
    return InputError(
        f"The sample from {unit} has no row in {table.name}. Add its weight there, or correct the labels."
    )


def _refuse_repeats(table: UnitTable, ids: Ints, size: int, keys: Sequence[str]) -> None:
    repeated = np.bincount(ids, minlength=size)[ids] > 1
    if repeated.any():
        raise InputError(
            f"There are several rows for {table.describe(int(repeated.argmax()), keys)} in {table.name}. "
            "Make them one, or name the column that tells them apart (as a stratum, say) in every table."
        )


class _StageWeights(NamedTuple):
    """The weights landed at one stage.

    Attributes
    ----------
    by_unit : ndarray, shape (n_units,)
        Of the sampled units.
    rows, unsampled : UnitTable
        The rows that gave the weights, under the name 'value', and those that have a weight but no sample.
    """

    by_unit: Floats
    rows: UnitTable
    unsampled: UnitTable


class DesignBuilder:
    """Looks up, for the sampled boxes, the numbers that belong to them or to the units above them.

    Attributes
    ----------
    tables : mapping of str to UnitTable
        All that were read, by name.
    boxes : UnitTable
        One row a box that holds measured fish.
    box_of_fish : ndarray of int, shape (n_units_of_fish,)
        The box of each row of the fish table, or -1 if that box holds no fish.
    n_empty : int
        The boxes that hold none.
    remarks, warnings : list of str
        What there is to tell the user so far. The design takes them over.
    """

    def __init__(
        self,
        layout: TableLayout,
        tables: Mapping[str, UnitTable],
        n_fish: Floats,
        aggregation: LandingsAggregation,
        *,
        pooled: bool,
    ) -> None:
        self.boxes, self.box_of_fish, self.n_empty = _measured_boxes(tables, layout.keys, n_fish)
        self.remarks = list(aggregation.remarks)
        self.warnings = list(aggregation.warnings)
        self.tables = tables
        self._locations = layout.locations
        self._keys = layout.keys
        self._pooled = pooled  # ordering 2: categories are within the vessel
        self._finer = bool(aggregation.columns)  # the landings have several rows a stratum, to be summed

    def design(self, predicted: Floats | None) -> SamplingDesign:
        """Return the design. predicted is the weight of each box's fish by a length-weight relation."""
        keys = self._keys
        strata = [self._merged(key) for key in keys.strata]
        groups = [] if self._pooled else [self._merged(key) for key in keys.category]
        box = Stage(keys.of_box, np.arange(self.boxes.n_rows), np.arange(self.boxes.n_rows))
        lot = Stage.of(self.boxes, keys.of_boat + keys.category)
        boat = Stage.of(self.boxes, keys.of_boat)
        cell = Stage.of(self.boxes, keys.of_day + groups)
        day = Stage.of(self.boxes, keys.of_day)
        domain = Stage.of(self.boxes, strata + groups)
        stratum = Stage.of(self.boxes, strata)

        # Going up, each box stands for a share of the weight of its lot, and then of its cell.
        box_weight, measured_weight, unweighed = self._box_weights(predicted, lot)
        lots = self._weights("boat_weight", lot, sampled=box_weight, raised=box_weight)
        of_lot = box_weight * (lots.by_unit / lot.total(box_weight))[lot.of_box]
        cells = self._weights("day_weight", cell, sampled=of_lot, raised=of_lot)
        of_cell = of_lot * (cells.by_unit / cell.total(of_lot))[cell.of_box]
        domains = self._weights("landed_weight", domain, sampled=of_lot, raised=of_cell)

        self._unsampled_lots(lots.unsampled)
        self._unsampled_cells(cells.unsampled, domain.keys)
        if self._pooled and keys.category and keys.category[0] in domains.rows.codes:
            self._unsampled_categories(domains.rows, strata)
        boxes_total = self._total("boxes_total", lot, box) if keys.box else np.ones(lot.size)
        boats_total = self._total("boats_total", day, boat) if keys.day else np.ones(day.size)
        days_total = self._days_total(stratum, day)
        return SamplingDesign(
            boxes=self.boxes,
            keys=keys,
            box=box,
            lot=lot,
            boat=boat,
            cell=cell,
            day=day,
            domain=domain,
            stratum=stratum,
            # With no boxes, the whole lot is one box, of which part was measured.
            box_weight=box_weight if keys.box else lots.by_unit[lot.of_box],
            measured_weight=measured_weight,
            lot_weight=lots.by_unit,
            cell_weight=cells.by_unit,
            domain_weight=domains.by_unit,
            boxes_total=boxes_total,
            boats_total=boats_total,
            days_total=days_total,
            unweighed=unweighed,
            landings=domains.rows,
            unsampled=_summed(domains.unsampled, domain.keys),
            remarks=self.remarks,
            warnings=list(dict.fromkeys(self.warnings)),
        )

    def _merged(self, key: str) -> str:
        return merged_key(self.boxes, key)

    def of_box(self, role: str) -> Floats:
        """Return a number of each box, which its fish may be repeating."""
        table, column = self._locations[role]
        if table == "boxes":
            return self.boxes.numbers[column]
        rows = np.flatnonzero(self.box_of_fish >= 0)
        box = self.box_of_fish[rows]
        values = self.tables["fish"].numbers[column][rows]
        return one_value(
            values, box, self.boxes.n_rows, column=column, unit_of=lambda row: self.box_name(box[row])
        )

    def box_name(self, box: int) -> str:
        return self.boxes.describe(box, self._keys.of_box)

    def _box_weights(self, predicted: Floats | None, lot: Stage) -> tuple[Floats, Floats, Flags]:
        """Return each box's weight and that of its measured fish, and flag where the second is predicted."""
        size = self.boxes.n_rows
        samples = "Boxes" if self._keys.box else "Samples"
        weight = self.of_box("box_weight") if "box_weight" in self._locations else np.full(size, np.nan)
        measured = self.of_box("measured_weight") if "measured_weight" in self._locations else weight
        blank = np.isnan(measured)
        unweighed = blank & (predicted is not None)
        if predicted is not None and blank.any():
            if (unknown := blank & np.isnan(weight)).any():
                weight = np.where(unknown, self._within_lots(predicted, weight, unknown, lot), weight)
            measured = np.where(blank, np.minimum(predicted, weight), measured)
            self.remarks.append(
                f"{samples} weighed by the length-weight relation, whose error is not in the variance: "
                f"{blank.sum():,} of {size:,}"
            )
        elif blank.any():
            self.remarks.append(
                f"{samples} with no measured weight, taken as measured in full: {blank.sum():,}"
            )
            measured = np.where(blank, weight, measured)
        for role, values in (("box_weight", weight), ("measured_weight", measured)):
            if role in self._locations and not (values > 0).all():
                raise InputError(
                    f"Column {self._locations[role][1]!r} is empty or 0 for "
                    f"{self.box_name(int((values > 0).argmin()))}, which holds fish. Give its weight, "
                    "or leave it empty and give a length-weight relation (length_weight)."
                )
        if (over := measured > weight * (1 + SLACK)).any():
            box = int(over.argmax())
            column = self._locations["box_weight"][1]
            raise InputError(_too_heavy(self.box_name(box), measured[box], weight[box], column))
        return weight, np.minimum(measured, weight), unweighed

    def _within_lots(self, predicted: Floats, weight: Floats, unknown: Flags, lot: Stage) -> Floats:
        """Cut predicted weights to the vessel's landing, which a sample of it all may pass by chance."""
        if "boat_weight" not in self._locations:
            return predicted
        nothing = np.zeros(len(weight))
        landed = self._weights("boat_weight", lot, sampled=nothing, raised=nothing).by_unit
        remaining = landed - lot.total(np.where(unknown, 0, weight))
        wanted = lot.total(predicted * unknown)
        if not (over := (wanted > remaining) & (remaining > 0)).any():
            return predicted
        if np.count_nonzero(over & (wanted > _FAR_TOO_HEAVY * remaining)) > np.count_nonzero(wanted) / 2:
            worst = int((over * wanted / np.where(over, remaining, 1)).argmax())
            raise InputError(
                "By length_weight most samples weigh far more than their vessels landed: "
                f"{wanted[worst]:.7g} against {remaining[worst]:.7g} for "
                f"{self.box_name(lot.example[worst])}. "
                "Give the relation in the units of the lengths and of the other weights."
            )
        self.remarks.append(f"Predicted weights that were cut to the weight landed: {over.sum():,}")
        return predicted * np.divide(remaining, wanted, out=np.ones(lot.size), where=over)[lot.of_box]

    def _distinct(self, role: str, keys: list[str]) -> UnitTable:
        """Return one row a unit, with the number under the name 'value'."""
        table_name, column = self._locations[role]
        table = self.tables[table_name]
        values = table.numbers[column]
        if any(key not in table.codes for key in keys):
            table = self.boxes
            values = self.of_box(role)
        ids, examples = table.group(keys)
        common = one_value(
            values, ids, len(examples), column=column, unit_of=lambda row: table.describe(row, keys)
        )
        return replace(table.take(examples), numbers={"value": common})

    def _rows(self, role: str) -> tuple[UnitTable, list[str]]:
        """Return a weight's rows and their keys, which include the category where it is by category."""
        table_name, column = self._locations[role]
        table = self.tables[table_name]
        usual_table = TABLE_OF[role]
        keys = {"boats": self._keys.of_boat, "days": self._keys.of_day}.get(usual_table, self._keys.strata)
        named = self.boxes if table_name == "fish" else table
        row_keys = keys + [key for key in self._keys.category if key in named.codes]
        if table_name == usual_table:
            ids, examples = table.group(row_keys)
            if not (self._finer and table_name == "landings"):
                _refuse_repeats(table, ids, len(examples), row_keys)
            return replace(table, numbers={"value": table.numbers[column]}), row_keys
        rows = self._distinct(role, row_keys)
        ids, examples = rows.group(keys)
        values = rows.numbers["value"]
        if len(examples) < rows.n_rows and (values == values[examples][ids]).all():
            is_total = self._pooled and usual_table != "boats"
            self.warnings.append(
                f"Column {column!r} is the same for every category of a unit, and is taken as "
                f"{'their total' if is_total else 'the weight of each'}. "
                f"Give a {usual_table} table to be sure."
            )
            if is_total:
                codes = {key: rows.codes[key] for key in rows.codes if key not in self._keys.category}
                return replace(rows, codes=codes).take(examples), keys
        return rows, row_keys

    def _weights(self, role: str, stage: Stage, *, sampled: Floats, raised: Floats) -> _StageWeights:
        """Return the weights landed by the units of a stage, checked against what was sampled of them.

        Each box stands for the weight `sampled` within its category, and for `raised` once the stage below
        has been raised. Where the role has no column, the stage counts as sampled in full.
        """
        if role not in self._locations:
            return _StageWeights(stage.total(raised), self.boxes, self.boxes.take(np.zeros(0, int)))
        rows, row_keys = self._rows(role)
        # Labels are merged because samples and landings disagree on them, so only the merged weights must
        # agree.
        mergeable = {"landed_weight": row_keys, "day_weight": self._keys.category}.get(role, [])
        merged_keys = [self._merged(key) if key in mergeable else key for key in row_keys]
        self._match_weights(role, rows, row_keys, keys=merged_keys, by_box=sampled)
        landed, has_sample = self._match_weights(role, rows, row_keys, keys=stage.keys, by_box=raised)
        unsampled = np.flatnonzero(~has_sample & (rows.numbers["value"] > 0))
        return _StageWeights(landed[stage.example], rows, rows.take(unsampled))

    def _match_weights(
        self, role: str, rows: UnitTable, row_keys: list[str], *, keys: list[str], by_box: Floats
    ) -> tuple[Floats, Flags]:
        """Sum the rows' weights by `keys`, and refuse a sum that is missing, or below that of `by_box`.

        Returns the sum for each box's unit, and whether each row's unit has a sample.
        """
        column = self._locations[role][1]
        weights = rows.numbers["value"]
        of_row, of_box, size = rows.match(self.boxes, keys)
        has_row = np.bincount(of_row, minlength=size)[of_box] > 0
        if not has_row.all():
            raise _no_row(name_of(self.boxes, int(has_row.argmin()), keys), rows)
        landed = np.bincount(of_row, weights, size)
        sampled = np.bincount(of_box, by_box, size)
        has_sample = sampled[of_row] > 0
        if (blank := np.isnan(weights) & (has_sample | (role == "landed_weight"))).any():
            unit = rows.describe(int(blank.argmax()), row_keys)
            raise InputError(f"Column {column!r} is empty for {unit} in {rows.name}. Give its weight.")
        if (over := (sampled > landed * (1 + SLACK))[of_box]).any():
            box = int(over.argmax())
            problem = _too_heavy(
                name_of(self.boxes, box, keys), sampled[of_box[box]], landed[of_box[box]], column
            )
            raise InputError(problem + _MERGE_ADVICE if role == "landed_weight" and keys else problem)
        return landed[of_box], has_sample

    def _sampled(self, rows: UnitTable, keys: list[str]) -> Flags:
        """Tell which rows belong to a unit that has a sample."""
        of_row, of_box, size = rows.match(self.boxes, keys)
        return np.bincount(of_box, minlength=size)[of_row] > 0

    def _unsampled_lots(self, lots: UnitTable) -> None:
        if lots.n_rows and (unmeasured := self._sampled(lots, self._keys.of_boat)).any():
            first = lots.describe(int(unmeasured.argmax()), self._keys.of_boat + self._keys.category)
            units = "vessels" if self._keys.day else "trips"
            box = "box" if self._keys.box else "fish"
            count = unmeasured.sum()
            text = f"Categories of sampled {units} with no measured {box}: {count:,} (such as {first})."
            if self._pooled:
                self.warnings.append(
                    f"{text} Under ordering 2 their weight gets the lengths of all categories."
                )
            else:
                self.remarks.append(f"{text} They count as unsampled {units}.")

    def _unsampled_cells(self, cells: UnitTable, domain_keys: list[str]) -> None:
        if not cells.n_rows or not (unmeasured := self._sampled(cells, self._keys.of_day)).any():
            return
        if (never := unmeasured & ~self._sampled(cells, domain_keys)).any():
            raise InputError(
                f"Sampled days landed {name_of(cells, int(never.argmax()), domain_keys)}, but none of it was "
                f"measured. Merge it with another stratum or category, or remove its rows from {cells.name} "
                "to have it reported as unsampled."
            )
        self.remarks.append(
            f"Categories landed on a sampled day but not measured on it: {unmeasured.sum():,}. "
            "Each is raised from its other days."
        )

    def _unsampled_categories(self, domains: UnitTable, strata: list[str]) -> None:
        keys = strata + [self._merged(key) for key in self._keys.category]
        unmeasured = (
            self._sampled(domains, strata) & ~self._sampled(domains, keys) & (domains.numbers["value"] > 0)
        )
        if unmeasured.any():
            summed = _summed(domains.take(np.flatnonzero(unmeasured)), keys)
            names = "; ".join(name_of(summed, row, keys) for row in range(min(summed.n_rows, 6)))
            self.warnings.append(
                f"Landed but never measured, so raised with the lengths of the other categories: {names}."
            )

    def _total(self, role: str, stage: Stage, child: Stage) -> Floats | None:
        """Return how many children each unit of the stage has, sampled or not."""
        if role not in self._locations:
            return None
        rows = self._distinct(role, stage.keys)
        of_row, of_box, size = rows.match(self.boxes, stage.keys)
        values = np.full(size, np.nan)
        values[of_row] = rows.numbers["value"]
        total = values[of_box[stage.example]]
        column = self._locations[role][1]
        self._refuse_too_few(total, stage, child, column)
        return total

    def _days_total(self, stratum: Stage, day: Stage) -> Floats | None:
        """Return how many days each stratum has. Strata that are merged add theirs."""
        if "days_total" not in self._locations:
            return None
        column = self._locations["days_total"][1]
        rows = self._distinct("days_total", self._keys.strata)
        days = rows.numbers["value"]
        of_row, of_box, size = rows.match(self.boxes, stratum.keys)
        counted = np.where(self._sampled(rows, self._keys.strata), days, np.nan_to_num(days))
        total = np.bincount(of_row, counted, size)[of_box[stratum.example]]
        self._refuse_too_few(total, stratum, day, column)
        if self._finer:
            self.remarks.append(
                f"Column {column!r} is taken as the stratum's count on each row, and not summed."
            )
        return total

    def _refuse_too_few(self, total: Floats, stage: Stage, child: Stage, column: str) -> None:
        sampled = stage.children(child)
        if not (total >= sampled).all():
            unit = int((total >= sampled).argmin())
            name = name_of(self.boxes, stage.example[unit], stage.keys)
            given = "empty" if np.isnan(total[unit]) else f"{total[unit]:g}"
            raise InputError(
                f"Column {column!r} is {given} for {name}, where {sampled[unit]} were sampled. "
                "Give the number that exist, sampled or not."
            )


def _too_heavy(unit: str, sampled: float, landed: float, column: str) -> str:
    return (
        f"The sampled weight of {unit} is {sampled:.10g}, above the {landed:.10g} that column {column!r} "
        "gives as landed. Correct one of them; all weights must be in one unit."
    )


def _summed(rows: UnitTable, keys: list[str]) -> UnitTable:
    """Return one row for each unit that the keys name, with the sum of its weights."""
    if not rows.n_rows:
        return replace(rows, numbers={"value": np.zeros(0)})
    ids, examples = rows.group(keys)
    return replace(rows.take(examples), numbers={"value": np.bincount(ids, rows.numbers["value"])})

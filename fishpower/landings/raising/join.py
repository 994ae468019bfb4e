"""Tie each sampled box to the units above it and to their weights, and check that the weights agree."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower.landings.raising.design import SLACK, SamplingDesign, Stage, merged_key, name_of
from fishpower.landings.raising.reading import UnitKeys
from fishpower.landings.raising.units import UnitTable, one_value

# A length-weight relation is refused when it makes most samples this many times what their boats landed.
_FAR_TOO_HEAVY = 2.0


def measured_boxes(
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


class DesignBuilder:
    """Looks up, for the sampled boxes, the numbers that belong to them or to the units above them.

    Attributes
    ----------
    remarks, warnings : list of str
        What it has found to tell the user so far. The design takes them over.
    """

    def __init__(
        self,
        tables: Mapping[str, UnitTable],
        locations: Mapping[str, tuple[str, str]],
        keys: UnitKeys,
        boxes: UnitTable,
        box_of_fish: Ints,
        *,
        pooled: bool,
        finer: bool,
    ) -> None:
        self._tables = tables
        self._locations = locations
        self._keys = keys
        self._boxes = boxes
        self._box_of_fish = box_of_fish
        self._pooled = pooled
        self._finer = finer  # the landings have several rows a stratum, to be summed
        self.remarks: list[str] = []
        self.warnings: list[str] = []

    def design(self, predicted: Floats | None) -> SamplingDesign:
        """predicted is the weight of each box's fish by a length-weight relation, if there is one."""
        keys = self._keys
        boxes = self._boxes
        pooled = self._pooled
        strata = [self._merged(key) for key in keys.strata]
        groups = [] if pooled else [self._merged(key) for key in keys.category]
        lot_keys = keys.of_boat + keys.category
        wanted = (lot_keys, keys.of_boat, keys.of_day + groups, keys.of_day, strata + groups, strata)
        lot, boat, cell, day, domain, stratum = (Stage(*boxes.group(columns)) for columns in wanted)
        box = Stage(np.arange(boxes.n_rows), np.arange(boxes.n_rows))
        weight, measured, unweighed = self._box_weights(predicted, lot)

        lots, lot_weight, lots_left = self._weights(
            "boat_weight", "boats", keys.of_boat, lot_keys, lot, weight
        )
        of_lot = weight * (lot_weight / lot.total(weight))[lot.of_box]
        if not keys.box:  # the whole lot is then one box, of which part was measured
            weight = lot_weight[lot.of_box]
        cells, cell_weight, cells_left = self._weights(
            "day_weight", "days", keys.of_day, keys.of_day + groups, cell, of_lot
        )
        of_cell = of_lot * (cell_weight / cell.total(of_lot))[cell.of_box]
        domains, domain_weight, domains_left = self._weights(
            "landed_weight", "landings", keys.strata, strata + groups, domain, of_lot, of_cell
        )
        self._unsampled_lots(lots.take(lots_left))
        self._unsampled_cells(cells.take(cells_left), strata + groups)
        if pooled and keys.category and keys.category[0] in domains.codes:
            self._unsampled_categories(domains, strata)
        return SamplingDesign(
            boxes,
            keys,
            *(box, lot, boat, cell, day, domain, stratum),
            *(weight, measured, lot_weight, cell_weight, domain_weight),
            self._total("boxes_total", lot_keys, lot, box) if keys.box else np.ones(lot.size),
            self._total("boats_total", keys.of_day, day, boat) if keys.day else np.ones(day.size),
            self._days_total(stratum),
            strata + groups,
            unweighed,
            domains,
            _summed(domains, domains_left, strata + groups),
            self.remarks,
            list(dict.fromkeys(self.warnings)),
        )

    def _merged(self, key: str) -> str:
        return merged_key(self._boxes, key)

    def of_box(self, role: str) -> Floats:
        """Return a number of each box, which its fish may be repeating."""
        table, column = self._locations[role]
        if table == "boxes":
            return self._boxes.numbers[column]
        rows = np.flatnonzero(self._box_of_fish >= 0)
        box = self._box_of_fish[rows]
        values = self._tables["fish"].numbers[column][rows]
        return one_value(values, box, self._boxes.n_rows, column, lambda row: self.box_name(box[row]))

    def box_name(self, box: int) -> str:
        return self._boxes.describe(box, self._keys.of_box)

    def _box_weights(self, predicted: Floats | None, lot: Stage) -> tuple[Floats, Floats, Flags]:
        """Return each box's weight and that of its measured fish, and flag where the second is predicted."""
        size = self._boxes.n_rows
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
            raise _too_heavy(self.box_name(box), measured[box], weight[box], self._locations["box_weight"][1])
        return weight, np.minimum(measured, weight), unweighed

    def _within_lots(self, predicted: Floats, weight: Floats, unknown: Flags, lot: Stage) -> Floats:
        """Cut predicted weights to the boat's landing, which a sample of it all may pass by chance."""
        if "boat_weight" not in self._locations:
            return predicted
        keys = self._keys
        none = np.zeros(len(weight))
        landed = self._weights("boat_weight", "boats", keys.of_boat, keys.of_boat + keys.category, lot, none)[
            1
        ]
        remaining = landed - lot.total(np.where(unknown, 0, weight))
        wanted = lot.total(predicted * unknown)
        if not (over := (wanted > remaining) & (remaining > 0)).any():
            return predicted
        if np.count_nonzero(over & (wanted > _FAR_TOO_HEAVY * remaining)) > np.count_nonzero(wanted) / 2:
            worst = int((over * wanted / np.where(over, remaining, 1)).argmax())
            raise InputError(
                "By length_weight most samples weigh far more than their boats landed: "
                f"{wanted[worst]:.7g} against {remaining[worst]:.7g} for "
                f"{self.box_name(lot.example[worst])}. "
                "Give the relation in the units of the lengths and of the other weights."
            )
        self.remarks.append(f"Predicted weights that were cut to the weight landed: {over.sum():,}")
        return predicted * np.divide(remaining, wanted, out=np.ones(lot.size), where=over)[lot.of_box]

    def _distinct(self, role: str, keys: list[str]) -> UnitTable:
        """Return one row a unit, with the number under the name 'value'."""
        table_name, column = self._locations[role]
        table = self._tables[table_name]
        values = table.numbers[column]
        if any(key not in table.codes for key in keys):
            table = self._boxes
            values = self.of_box(role)
        ids, examples = table.group(keys)
        common = one_value(values, ids, len(examples), column, lambda row: table.describe(row, keys))
        return replace(table.take(examples), numbers={"value": common})

    def _rows(self, role: str, usual_table: str, keys: list[str]) -> tuple[UnitTable, list[str]]:
        """Return a weight's rows and their keys, which include the category where it is by category."""
        table_name, column = self._locations[role]
        table = self._tables[table_name]
        named = self._boxes if table_name == "fish" else table
        fine = keys + [key for key in self._keys.category if key in named.codes]
        if table_name == usual_table:
            ids, examples = table.group(fine)
            if not (self._finer and table_name == "landings"):
                _refuse_repeats(table, ids, len(examples), fine)
            return replace(table, numbers={"value": table.numbers[column]}), fine
        rows = self._distinct(role, fine)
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
                codes = {
                    key: column_codes
                    for key, column_codes in rows.codes.items()
                    if key not in self._keys.category
                }
                return replace(rows, codes=codes).take(examples), keys
        return rows, fine

    def _weights(
        self, role: str, usual_table: str, keys: list[str], pool: list[str], stage: Stage, *sampled: Floats
    ) -> tuple[UnitTable, Floats, Ints]:
        """Return the rows of weights, the weight of each unit of the level, and the rows with no sample.

        sampled is each box's share of the weight below: within its category first, and as raised last.
        """
        if role not in self._locations:
            return self._boxes, stage.total(sampled[-1]), np.zeros(0, int)
        column = self._locations[role][1]
        rows, fine = self._rows(role, usual_table, keys)
        values = rows.numbers["value"]
        # Labels are merged because samples and landings disagree on them, so only the merged weights must
        # agree.
        mergeable = {"landed_weight": fine, "day_weight": self._keys.category}.get(role, [])
        merged = [self._merged(key) if key in mergeable else key for key in fine]
        for columns, below in ((merged, sampled[0]), (pool, sampled[-1])):
            of_row, of_box, size = rows.match(self._boxes, columns)
            if not (has_row := np.bincount(of_row, minlength=size)[of_box] > 0).all():
                raise _no_row(name_of(self._boxes, int(has_row.argmin()), columns), rows)
            landed = np.bincount(of_row, values, size)
            taken = np.bincount(of_box, below, size)
            if (blank := np.isnan(values) & ((taken[of_row] > 0) | (role == "landed_weight"))).any():
                unit = rows.describe(int(blank.argmax()), fine)
                raise InputError(f"Column {column!r} is empty for {unit} in {rows.name}. Give its weight.")
            if (over := (taken > landed * (1 + SLACK))[of_box]).any():
                box = int(over.argmax())
                unit = name_of(self._boxes, box, columns)
                can_merge = role == "landed_weight" and bool(columns)
                raise _too_heavy(unit, taken[of_box[box]], landed[of_box[box]], column, can_merge)
        return rows, landed[of_box[stage.example]], np.flatnonzero((taken[of_row] == 0) & (values > 0))

    def _sampled(self, rows: UnitTable, keys: list[str]) -> Array:
        """Tell which rows belong to a unit that has a sample."""
        of_row, of_box, size = rows.match(self._boxes, keys)
        return np.bincount(of_box, minlength=size)[of_row] > 0

    def _unsampled_lots(self, lots: UnitTable) -> None:
        if lots.n_rows and (left := self._sampled(lots, self._keys.of_boat)).any():
            first = lots.describe(int(left.argmax()), self._keys.of_boat + self._keys.category)
            boats = "boats" if self._keys.day else "trips"
            box = "box" if self._keys.box else "fish"
            text = f"Categories of sampled {boats} with no measured {box}: {left.sum():,} (such as {first})."
            if self._pooled:
                self.warnings.append(
                    f"{text} Under ordering 2 their weight gets the lengths of all categories."
                )
            else:
                self.remarks.append(f"{text} They count as unsampled {boats}.")

    def _unsampled_cells(self, cells: UnitTable, domain_keys: list[str]) -> None:
        if not cells.n_rows or not (left := self._sampled(cells, self._keys.of_day)).any():
            return
        if (never := left & ~self._sampled(cells, domain_keys)).any():
            raise InputError(
                f"Sampled days landed {name_of(cells, int(never.argmax()), domain_keys)}, but none of it was "
                f"measured. Merge it with another stratum or category, or remove its rows from {cells.name} "
                "to have it reported as unsampled."
            )
        self.remarks.append(
            f"Categories landed on a sampled day but not measured on it: {left.sum():,}. "
            "Each is raised from its other days."
        )

    def _unsampled_categories(self, domains: UnitTable, strata: list[str]) -> None:
        keys = strata + [self._merged(key) for key in self._keys.category]
        left = self._sampled(domains, strata) & ~self._sampled(domains, keys) & (domains.numbers["value"] > 0)
        if left.any():
            unmeasured = _summed(domains, np.flatnonzero(left), keys)
            names = "; ".join(name_of(unmeasured, row, keys) for row in range(min(unmeasured.n_rows, 6)))
            self.warnings.append(
                f"Landed but never measured, so raised with the lengths of the other categories: {names}."
            )

    def _total(self, role: str, keys: list[str], stage: Stage, child: Stage) -> Floats | None:
        """Return how many children each unit of the level has, sampled or not."""
        if role not in self._locations:
            return None
        rows = self._distinct(role, keys)
        sampled = stage.children(child)
        of_row, of_box, size = rows.match(self._boxes, keys)
        values = np.full(size, np.nan)
        values[of_row] = rows.numbers["value"]
        total = values[of_box[stage.example]]
        column = self._locations[role][1]
        _refuse_too_few(total, sampled, column, lambda unit: self._boxes.describe(stage.example[unit], keys))
        return total

    def _days_total(self, stratum: Stage) -> Floats | None:
        if "days_total" not in self._locations:
            return None
        keys = self._keys
        column = self._locations["days_total"][1]
        rows = self._distinct("days_total", keys.strata)
        merged = [self._merged(key) for key in keys.strata]
        values = rows.numbers["value"]
        of_row, of_box, size = rows.match(self._boxes, merged)
        counted = np.where(self._sampled(rows, keys.strata), values, np.nan_to_num(values))
        total = np.bincount(of_row, counted, size)[of_box[stratum.example]]
        sampled = stratum.children(Stage(*self._boxes.group(keys.of_day)))
        _refuse_too_few(
            total, sampled, column, lambda unit: name_of(self._boxes, stratum.example[unit], merged)
        )
        if self._finer:
            self.remarks.append(
                f"Column {column!r} is taken as the stratum's count on each row, and not summed."
            )
        return total


def _refuse_too_few(total: Floats, sampled: Ints, column: str, name: Callable[[int], str]) -> None:
    if not (total >= sampled).all():
        unit = int((total >= sampled).argmin())
        given = "empty" if np.isnan(total[unit]) else f"{total[unit]:g}"
        raise InputError(
            f"Column {column!r} is {given} for {name(unit)}, where {sampled[unit]} were sampled. "
            "Give the number that exist, sampled or not."
        )


def _too_heavy(unit: str, sampled: float, landed: float, column: str, can_merge: bool = False) -> InputError:
    return InputError(
        f"The sampled weight of {unit} is {sampled:.10g}, above the {landed:.10g} that column {column!r} "
        "gives as landed. Correct one of them; all weights must be in one unit."
        + " If the samples and the landings label it differently, merge it with its neighbour (merge)."
        * can_merge
    )


def _summed(domains: UnitTable, rows: Ints, keys: list[str]) -> UnitTable:
    left = domains.take(rows)
    if not left.n_rows:
        return replace(left, numbers={"value": np.zeros(0)})
    ids, examples = left.group(keys)
    return replace(left.take(examples), numbers={"value": np.bincount(ids, left.numbers["value"])})

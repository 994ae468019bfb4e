"""Tie each sampled box to the units above it and to their weights, and check that the weights agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError
from fishpower.landings.design import MERGED, SLACK, Design, Level, labels_of, name_of
from fishpower.landings.reading import Keys
from fishpower.landings.units import Units, one_value


def measured_boxes(tables: Mapping[str, Units], keys: Keys, n_fish: Floats) -> tuple[Units, Ints, int]:
    """Return the boxes that hold fish, the box of each unit of fish (or -1), and how many boxes hold none."""
    fish = tables["fish"]
    if "boxes" in tables:
        boxes, shared = tables["boxes"], [key for key in keys.of_box if key in fish.codes]
        own, of_fish, size = boxes.match(fish, shared)
        _refuse_repeats(boxes, own, size, shared)
        row = np.full(size, -1)
        row[own] = np.arange(boxes.n_rows)
        of_fish = row[of_fish]
        if (of_fish < 0).any():
            raise _no_row(fish.describe(int(of_fish.argmin()), shared), boxes)
    else:
        of_fish, examples = fish.group(keys.of_box)
        boxes = fish.take(examples)
    has_fish = np.bincount(of_fish, n_fish, boxes.n_rows) > 0
    if not has_fish.any():
        raise InputError("Every count in the fish table is 0. Check the columns of counts.")
    place = np.where(has_fish, np.cumsum(has_fish) - 1, -1)
    return boxes.take(np.flatnonzero(has_fish)), place[of_fish], int((~has_fish).sum())


def _no_row(unit: str, table: Units) -> InputError:
    return InputError(
        f"The sample from {unit} has no row in {table.name}. Add its weight there, or correct the labels."
    )


def _refuse_repeats(table: Units, ids: Ints, size: int, keys: Sequence[str]) -> None:
    repeated = np.bincount(ids, minlength=size)[ids] > 1
    if repeated.any():
        raise InputError(
            f"There are several rows for {table.describe(int(repeated.argmax()), keys)} in {table.name}. "
            "Make them one, or name the column that tells them apart (as a stratum, say) in every table."
        )


class Linker:
    """Looks up, for the sampled boxes, numbers that belong to them or to the units above them."""

    def __init__(
        self,
        tables: Mapping[str, Units],
        homes: Mapping[str, tuple[str, str]],
        keys: Keys,
        boxes: Units,
        box_of_fish: Ints,
        pooled: bool,
    ) -> None:
        self._tables, self._homes, self._keys = tables, homes, keys
        self._boxes, self._box_of_fish, self._pooled = boxes, box_of_fish, pooled
        self.remarks: list[str] = []
        self.doubts: list[str] = []

    def design(self) -> Design:
        keys, boxes, pooled = self._keys, self._boxes, self._pooled
        strata = [self._merged(key) for key in keys.strata]
        groups = [] if pooled else [self._merged(key) for key in keys.category]
        lot_keys = keys.of_boat + keys.category
        wanted = (lot_keys, keys.of_boat, keys.of_day + groups, keys.of_day, strata + groups, strata)
        lot, boat, cell, day, domain, stratum = (Level(*boxes.group(own)) for own in wanted)
        box = Level(np.arange(boxes.n_rows), np.arange(boxes.n_rows))
        weight, measured = self._box_weights()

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
        return Design(
            boxes,
            keys,
            *(box, lot, boat, cell, day, domain, stratum),
            *(weight, measured, lot_weight, cell_weight, domain_weight),
            self._total("boxes_total", lot_keys, lot, box) if keys.box else np.ones(lot.size),
            self._total("boats_total", keys.of_day, day, boat) if keys.day else np.ones(day.size),
            self._days_total(stratum),
            strata + groups,
            _summed(domains, domains_left, strata + groups),
            self.remarks,
            self.doubts,
        )

    def _merged(self, key: str) -> str:
        return MERGED + key if MERGED + key in self._boxes.codes else key

    def of_box(self, role: str) -> Floats:
        """Return a number of each box, which its fish may be repeating."""
        table, column = self._homes[role]
        if table == "boxes":
            return self._boxes.numbers[column]
        rows = np.flatnonzero(self._box_of_fish >= 0)
        box, values = self._box_of_fish[rows], self._tables["fish"].numbers[column][rows]
        return one_value(values, box, self._boxes.n_rows, column, lambda row: self.box_name(box[row]))

    def box_name(self, box: int) -> str:
        return self._boxes.describe(box, self._keys.of_box)

    def _box_weights(self) -> tuple[Floats, Floats]:
        weight = measured = self.of_box("box_weight")
        if "measured_weight" in self._homes:
            measured = self.of_box("measured_weight")
            if (blank := np.isnan(measured)).any():
                self.remarks.append(
                    f"Boxes with no measured weight, taken as measured in full: {blank.sum():,}"
                )
                measured = np.where(blank, weight, measured)
        for role, values in (("box_weight", weight), ("measured_weight", measured)):
            if not (values > 0).all():
                raise InputError(
                    f"Column {self._homes[role][1]!r} is empty or 0 for "
                    f"{self.box_name(int((values > 0).argmin()))}, which holds fish. Give its weight."
                )
        if (over := measured > weight * (1 + SLACK)).any():
            box = int(over.argmax())
            raise _too_heavy(self.box_name(box), measured[box], weight[box], self._homes["box_weight"][1])
        return weight, np.minimum(measured, weight)

    def _distinct(self, role: str, keys: list[str]) -> Units:
        """Return one row a unit, with the number under the name 'value'."""
        home, column = self._homes[role]
        table = self._tables[home]
        values = table.numbers[column]
        if any(key not in table.codes for key in keys):
            table, values = self._boxes, self.of_box(role)
        ids, examples = table.group(keys)
        common = one_value(values, ids, len(examples), column, lambda row: table.describe(row, keys))
        return replace(table.take(examples), numbers={"value": common})

    def _rows(self, role: str, own_table: str, keys: list[str]) -> tuple[Units, list[str]]:
        """Return a weight's rows and their keys, which include the category where it is by category."""
        home, column = self._homes[role]
        table = self._tables[home]
        named = self._boxes if home == "fish" else table
        fine = keys + [key for key in self._keys.category if key in named.codes]
        if home == own_table:
            ids, examples = table.group(fine)
            _refuse_repeats(table, ids, len(examples), fine)
            return replace(table, numbers={"value": table.numbers[column]}), fine
        rows = self._distinct(role, fine)
        ids, examples = rows.group(keys)
        values = rows.numbers["value"]
        if len(examples) < rows.n_rows and (values == values[examples][ids]).all():
            is_total = self._pooled and own_table != "boats"
            self.doubts.append(
                f"Column {column!r} is the same for every category of a unit, and is taken as "
                f"{'their total' if is_total else 'the weight of each'}. Give a {own_table} table to be sure."
            )
            if is_total:
                codes = {key: own for key, own in rows.codes.items() if key not in self._keys.category}
                return replace(rows, codes=codes).take(examples), keys
        return rows, fine

    def _weights(
        self, role: str, own_table: str, keys: list[str], pool: list[str], level: Level, *sampled: Floats
    ) -> tuple[Units, Floats, Ints]:
        """Return the rows of weights, the weight of each unit of the level, and the rows with no sample.

        sampled is each box's share of the weight below: within its category first, and as raised last.
        """
        if role not in self._homes:
            return self._boxes, level.total(sampled[-1]), np.zeros(0, int)
        column = self._homes[role][1]
        rows, fine = self._rows(role, own_table, keys)
        values = rows.numbers["value"]
        for own, below in ((fine, sampled[0]), (pool, sampled[-1])):
            of_row, of_box, size = rows.match(self._boxes, own)
            if not (has_row := np.bincount(of_row, minlength=size)[of_box] > 0).all():
                raise _no_row(name_of(self._boxes, int(has_row.argmin()), own), rows)
            landed, taken = np.bincount(of_row, values, size), np.bincount(of_box, below, size)
            if (blank := np.isnan(values) & ((taken[of_row] > 0) | (role == "landed_weight"))).any():
                unit = rows.describe(int(blank.argmax()), fine)
                raise InputError(f"Column {column!r} is empty for {unit} in {rows.name}. Give its weight.")
            if (over := (taken > landed * (1 + SLACK))[of_box]).any():
                box = int(over.argmax())
                raise _too_heavy(
                    name_of(self._boxes, box, own), taken[of_box[box]], landed[of_box[box]], column
                )
        return rows, landed[of_box[level.example]], np.flatnonzero((taken[of_row] == 0) & (values > 0))

    def _sampled(self, rows: Units, keys: list[str]) -> Array:
        """Tell which rows belong to a unit that has a sample."""
        of_row, of_box, size = rows.match(self._boxes, keys)
        return np.bincount(of_box, minlength=size)[of_row] > 0

    def _unsampled_lots(self, lots: Units) -> None:
        if lots.n_rows and (left := self._sampled(lots, self._keys.of_boat)).any():
            first = lots.describe(int(left.argmax()), self._keys.of_boat + self._keys.category)
            text = f"Categories of sampled boats with no measured box: {left.sum():,} (such as {first})."
            if self._pooled:
                self.doubts.append(
                    f"{text} Under ordering 2 their weight gets the lengths of all categories."
                )
            else:
                self.remarks.append(f"{text} They count as unsampled boats.")

    def _unsampled_cells(self, cells: Units, domain_keys: list[str]) -> None:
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

    def _unsampled_categories(self, domains: Units, strata: list[str]) -> None:
        keys = strata + self._keys.category
        left = self._sampled(domains, strata) & ~self._sampled(domains, keys) & (domains.numbers["value"] > 0)
        if left.any():
            names = "; ".join(name_of(domains, row, keys) for row in np.flatnonzero(left)[:6])
            self.doubts.append(
                f"Landed but never measured, so raised with the lengths of the other categories: {names}."
            )

    def _total(self, role: str, keys: list[str], level: Level, child: Level) -> Floats | None:
        """Return how many children each unit of the level has, sampled or not."""
        if role not in self._homes:
            return None
        rows, sampled = self._distinct(role, keys), level.children(child)
        of_row, of_box, size = rows.match(self._boxes, keys)
        values = np.full(size, np.nan)
        values[of_row] = rows.numbers["value"]
        total = values[of_box[level.example]]
        if not (total >= sampled).all():
            unit = int((total >= sampled).argmin())
            given = "empty" if np.isnan(total[unit]) else f"{total[unit]:g}"
            raise InputError(
                f"Column {self._homes[role][1]!r} is {given} "
                f"for {self._boxes.describe(level.example[unit], keys)}, where {sampled[unit]} were sampled. "
                "Give the number that exist, sampled or not."
            )
        return total

    def _days_total(self, stratum: Level) -> Floats | None:
        keys = self._keys
        unmerged, day = (Level(*self._boxes.group(own)) for own in (keys.strata, keys.of_day))
        if self._total("days_total", keys.strata, unmerged, day) is None:
            return None
        rows = self._distinct("days_total", keys.strata)
        of_row, of_box, size = rows.match(self._boxes, [self._merged(key) for key in keys.strata])
        return np.bincount(of_row, np.nan_to_num(rows.numbers["value"]), size)[of_box[stratum.example]]


def _too_heavy(unit: str, sampled: float, landed: float, column: str) -> InputError:
    return InputError(
        f"The sampled weight of {unit} is {sampled:.10g}, above the {landed:.10g} that column {column!r} "
        "gives as landed. Correct one of them; all weights must be in one unit."
    )


def _summed(domains: Units, rows: Ints, keys: list[str]) -> dict[str, Array]:
    left = domains.take(rows)
    if not left.n_rows:
        return labels_of(left, keys) | {"landed_weight": np.zeros(0)}
    ids, examples = left.group(keys)
    return labels_of(left.take(examples), keys) | {"landed_weight": np.bincount(ids, left.numbers["value"])}

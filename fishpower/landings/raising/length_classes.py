"""Converted and shifted fish on their way into classes, and the errors that they all share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, printable
from fishpower.landings.lengths import (
    NUDGE,
    ConvertedLengths,
    Growth,
    LengthRelation,
    Relations,
    centre_of,
    chain_of,
    independent_errors,
    predict,
    shares,
    shift,
)
from fishpower.landings.raising.fish import FishAtLength, class_range, even_bounds
from fishpower.landings.raising.join import DesignBuilder
from fishpower.landings.raising.length_weight import LengthWeight
from fishpower.landings.raising.units import group
from fishpower.linear.codes import Codes, encode_fixed_width
from fishpower.tables.values.labels import find_levels

Chains = Mapping[int, tuple[LengthRelation, ...]]


@dataclass(frozen=True)
class LengthSpreader:
    """Measured fish that are yet to be converted, shifted to mid-year and spread over the classes.

    Attributes
    ----------
    counts : sparse array, shape (n_boxes, n_columns)
        The number of fish. A column is one combination of measure, month and measured length.
    measure, month, measured : ndarray, shape (n_columns,)
        That combination. The measure is a code.
    chains : mapping of int to tuple of LengthRelation
        The conversions by measure. Total lengths have none.
    growth : Growth or None
    step : float
        The measured lengths were rounded down to a multiple of this.
    """

    counts: sparse.csc_array
    measure: Ints
    month: Floats
    measured: Floats
    chains: Chains
    growth: Growth | None
    step: float

    def lengths(self) -> ConvertedLengths:
        """Return each column's total length, at mid-year if there is growth, and its variance."""
        length = self.measured.copy()
        variance = np.zeros(len(self.measured))
        moved = np.isin(self.measure, list(self.chains)) | (self.growth is not None)
        length[moved] += self.step / 2
        variance[moved] = self.step**2 / 12
        for measure, chain in self.chains.items():
            columns = self.measure == measure
            length[columns], variance[columns] = predict(length[columns], variance[columns], chain)
        if self.growth:
            length, variance, *_ = shift(length, variance, self.month, self.growth)
        return ConvertedLengths(length, variance)

    def weights(self, relation: LengthWeight) -> Floats:
        """Return the weight of each box's fish, from their total lengths when they were landed."""
        landed = replace(self, measured=self.measured + self.step / 2, step=0.0, growth=None)
        return self.counts @ relation.of(landed.lengths().length)

    def bounds(self, classes: Floats | float) -> Floats:
        if not isinstance(classes, float):
            return classes
        length, variance = self.lengths()
        shortest = max(float((length - 3 * np.sqrt(variance)).min()), 0.0)
        return even_bounds(*class_range(shortest, max(length.max(), shortest), classes), classes)

    def by_box(self, bounds: Floats) -> Floats:
        return _in_classes(self.counts, *self.lengths(), bounds)

    def shared_errors(self, raising: sparse.csr_array, bounds: Floats) -> Floats:
        """Return (errors, strata, classes): what one standard deviation of each error does to the numbers.

        raising is strata x boxes. The two errors of growth, if any, come last. A difference stands in for
        the derivative, which is a row of spikes where lengths are whole numbers and nearly exact.
        """
        raised = (raising @ self.counts).tocsc()
        variance = self.lengths().variance
        changes = [
            _in_classes(raised, up.lengths().length, variance, bounds) / 2
            - _in_classes(raised, down.lengths().length, variance, bounds) / 2
            for up, down in zip(self._with_errors(1), self._with_errors(-1), strict=True)
        ]
        return np.reshape(changes, (len(changes), raising.shape[0], len(bounds)))

    def _with_errors(self, sign: int) -> Iterator[LengthSpreader]:
        """Yield a copy for each independent error, moved by `sign` standard deviations."""
        for relation in dict.fromkeys(link for chain in self.chains.values() for link in chain):
            # About the mean of ln x, the errors in the level and the slope are independent.
            level = sign * relation.s / math.sqrt(relation.n)
            slope = sign * relation.s / math.sqrt(relation.Sxx)
            for log_alpha, beta in ((level, 0.0), (-slope * centre_of(relation), slope)):
                if log_alpha or beta:
                    alpha = relation.alpha * math.exp(log_alpha)
                    other = replace(relation, alpha=alpha, beta=max(relation.beta + beta, 1e-9))
                    chains = {
                        measure: tuple(other if link == relation else link for link in chain)
                        for measure, chain in self.chains.items()
                    }
                    yield replace(self, chains=chains)
        if growth := self.growth:
            for Linf, K in sign * independent_errors(growth):
                moved = replace(growth, Linf=max(growth.Linf + Linf, 1e-9), K=max(growth.K + K, 1e-9))
                yield replace(self, growth=moved)


def _in_classes(counts: sparse.csc_array, length: Floats, variance: Floats, bounds: Floats) -> Floats:
    total = np.zeros((counts.shape[0], len(bounds)))
    for part, share in shares(length, variance, bounds):
        total += counts[:, part] @ share
    return total


def spreader_of(
    fish: FishAtLength,
    builder: DesignBuilder,
    measure: tuple[str, str] | None,
    *,
    conversions: Mapping[Any, Relations],
    growth: Growth | None,
    step: float,
) -> LengthSpreader:
    """Gather the fish by box. measure is the table and the column that say which length was taken."""
    rows, lengths, counts = (values[fish.counts > 0] for values in fish)
    box = builder.box_of_fish[rows]
    kind = np.zeros(len(rows), np.int32)
    chains = {}
    if measure:
        table, column = measure
        units = builder.tables["fish"] if table == "fish" else builder.boxes
        kind = units.codes[column][rows if table == "fish" else box].astype(np.int32)
        levels = units.levels[column]
        for label, code in zip(conversions, find_levels(levels, conversions), strict=True):
            chains[int(code)] = chain_of(f"conversions[{label!r}]", conversions[label])
        chains.pop(-1, None)  # a conversion for a label that no fish has
        for code in np.flatnonzero(np.bincount(kind)):
            if code not in chains and str(levels[code]).casefold() != "total":
                raise InputError(
                    f"Column {column!r} is {printable(levels[code])!r} for "
                    f"{builder.box_name(box[(kind == code).argmax()])}. Give the conversion from that "
                    "length, or label it 'total'."
                )
    months = builder.of_box("month")[box] if growth else np.ones(len(box))
    if not (valid := (months >= 1) & (months <= 12)).all():
        raise InputError(
            f"The month is {months[valid.argmin()]:g} for {builder.box_name(box[valid.argmin()])}. "
            "Give a number from 1 to 12."
        )
    factors = [
        Codes(kind, int(kind.max()) + 1),
        *(encode_fixed_width(values)[0] for values in (months, lengths)),
    ]
    combination, examples = group(factors, len(box))
    matrix = sparse.csc_array((counts, (box, combination)))
    return LengthSpreader(
        counts=matrix,
        measure=kind[examples],
        month=months[examples],
        measured=lengths[examples],
        chains=chains,
        growth=growth,
        step=step,
    )


def check_first_class(spreader: LengthSpreader, bounds: Floats, builder: DesignBuilder) -> None:
    """Refuse a length below the first class, unless it was converted or shifted: then only remark on it."""
    lengths = spreader.lengths().length
    short = lengths * NUDGE < bounds[0]
    as_measured = short & ~np.isin(spreader.measure, list(spreader.chains)) & (spreader.growth is None)
    if as_measured.any():
        column = int(as_measured.argmax())
        box = spreader.counts.indices[spreader.counts.indptr[column]]
        raise InputError(
            f"A fish in {builder.box_name(box)} measures {lengths[column]:g}, below the first class, "
            f"{bounds[0]:g}. Start the classes lower."
        )
    if short.any():
        builder.remarks.append(
            f"Converted or shifted fish below the first class, and counted in it: "
            f"{spreader.counts.sum(axis=0)[short].sum():,.0f}"
        )

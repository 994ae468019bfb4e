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
from fishpower.landings.checks import NUDGE
from fishpower.landings.lengths import (
    Converted,
    Growth,
    LengthRelation,
    Relations,
    centre_of,
    chain_of,
    errors_of,
    predict,
    shares,
    shift,
)
from fishpower.landings.raising.fish import AtLength, class_range, even_bounds
from fishpower.landings.raising.join import Linker
from fishpower.landings.raising.length_weight import LengthWeight
from fishpower.landings.raising.units import Units, group
from fishpower.linear.codes import Codes, encode_fixed_width
from fishpower.tables.values.labels import find_levels

Chains = Mapping[int, tuple[LengthRelation, ...]]


@dataclass(frozen=True)
class Spreader:
    """Each column of `counts` is one measure, month and measured length; each row is a box."""

    counts: sparse.csc_array
    measure: Ints
    month: Floats
    measured: Floats
    chains: Chains  # by measure; total lengths have none
    growth: Growth | None
    step: float

    def lengths(self) -> Converted:
        length, variance = self.measured.copy(), np.zeros(len(self.measured))
        moved = np.isin(self.measure, list(self.chains)) | (self.growth is not None)
        length[moved] += self.step / 2
        variance[moved] = self.step**2 / 12
        for measure, chain in self.chains.items():
            own = self.measure == measure
            length[own], variance[own] = predict(length[own], variance[own], chain)
        if self.growth:
            length, variance, *_ = shift(length, variance, self.month, self.growth)
        return Converted(length, variance)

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
        raised, variance = (raising @ self.counts).tocsc(), self.lengths().variance
        changes = [
            _in_classes(raised, up.lengths().length, variance, bounds) / 2
            - _in_classes(raised, down.lengths().length, variance, bounds) / 2
            for up, down in zip(self._with_errors(1), self._with_errors(-1), strict=True)
        ]
        return np.reshape(changes, (len(changes), raising.shape[0], len(bounds)))

    def _with_errors(self, sign: int) -> Iterator[Spreader]:
        for relation in dict.fromkeys(link for chain in self.chains.values() for link in chain):
            # About the mean of ln x, the errors in the level and the slope are independent.
            level, slope = (
                sign * relation.s / math.sqrt(relation.n),
                sign * relation.s / math.sqrt(relation.Sxx),
            )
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
            for Linf, K in sign * errors_of(growth):
                moved = replace(growth, Linf=max(growth.Linf + Linf, 1e-9), K=max(growth.K + K, 1e-9))
                yield replace(self, growth=moved)


def _in_classes(counts: sparse.csc_array, length: Floats, variance: Floats, bounds: Floats) -> Floats:
    total = np.zeros((counts.shape[0], len(bounds)))
    for part, share in shares(length, variance, bounds):
        total += counts[:, part] @ share
    return total


def spreader_of(
    fish: AtLength,
    box_of: Ints,
    kinds: Units,
    measure: str | None,
    conversions: Mapping[Any, Relations],
    linker: Linker,
    growth: Growth | None,
    step: float,
) -> Spreader:
    rows, lengths, counts = (values[fish.counts > 0] for values in fish)
    box, kind, chains = box_of[rows], np.zeros(len(rows), np.int32), {}
    if measure:
        kind, levels = kinds.codes[measure][rows].astype(np.int32), kinds.levels[measure]
        for (label, relations), place in zip(
            conversions.items(), find_levels(levels, conversions), strict=True
        ):
            chains[int(place)] = chain_of(f"conversions[{label!r}]", relations)
        chains.pop(-1, None)
        for place in np.flatnonzero(np.bincount(kind)):
            if place not in chains and str(levels[place]).casefold() != "total":
                raise InputError(
                    f"Column {measure!r} is {printable(levels[place])!r} for "
                    f"{linker.box_name(box[(kind == place).argmax()])}. Give the conversion from that "
                    "length, or label it 'total'."
                )
    months = linker.of_box("month")[box] if growth else np.ones(len(box))
    if not (valid := (months >= 1) & (months <= 12)).all():
        raise InputError(
            f"The month is {months[valid.argmin()]:g} for {linker.box_name(box[valid.argmin()])}. "
            "Give a number from 1 to 12."
        )
    factors = [Codes(kind, int(kind.max()) + 1), *(encode_fixed_width(own)[0] for own in (months, lengths))]
    column, examples = group(factors, len(box))
    matrix = sparse.csc_array((counts, (box, column)))
    return Spreader(matrix, kind[examples], months[examples], lengths[examples], chains, growth, step)


def check_first_class(spreader: Spreader, bounds: Floats, linker: Linker) -> None:
    lengths = spreader.lengths().length
    short = lengths * NUDGE < bounds[0]
    as_measured = short & ~np.isin(spreader.measure, list(spreader.chains)) & (spreader.growth is None)
    if as_measured.any():
        column = int(as_measured.argmax())
        box = spreader.counts.indices[spreader.counts.indptr[column]]
        raise InputError(
            f"A fish in {linker.box_name(box)} measures {lengths[column]:g}, below the first class, "
            f"{bounds[0]:g}. Start the classes lower."
        )
    if short.any():
        linker.remarks.append(
            f"Converted or shifted fish below the first class, and counted in it: "
            f"{spreader.counts.sum(axis=0)[short].sum():,.0f}"
        )

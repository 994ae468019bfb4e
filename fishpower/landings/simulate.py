"""A year's landings from a known stock, fish by fish, and market samples of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints, Table
from fishpower._errors import InputError
from fishpower._machine import require_memory
from fishpower._random import Seed, generator
from fishpower._validation import check_integer, check_number
from fishpower.tables.output import make_table

_BOUNDS = np.arange(20.0, 85, 5)
_LINF = 140.0
_K = 0.1
_M = 0.15
_LENGTH_WEIGHT = (2e-5, 2.9)  # kg from cm
_GEARS = np.array(["net", "trawl"], object)
_CATEGORIES = np.array(["small", "medium", "large"], object)
_CATEGORY_LIMITS = (40, 60)
_QUARTERS = 4
_MIN_FISH_TO_HALVE = 20
_BOX_KG = 50.0


class MarketSamples(NamedTuple):
    """The sampler's five tables, in the order in which raise_samples takes them.

    Attributes
    ----------
    fish : polars.DataFrame
        One row a measured fish: quarter, gear, day, boat, category, box, length and, if some are
        headless, measure.
    boxes : polars.DataFrame
        quarter, gear, day, boat, category, box, month, box_weight and measured_weight.
    boats : polars.DataFrame
        quarter, gear, day, boat, category, boat_weight and boxes_total.
    days : polars.DataFrame
        quarter, gear, day, category, day_weight and boats_total.
    landings : polars.DataFrame
        quarter, gear, category, landed_weight and days_total.
    """

    fish: Table
    boxes: Table
    boats: Table
    days: Table
    landings: Table


@dataclass(frozen=True, eq=False, repr=False)
class LandingsPopulation:
    """What simulate_landings returns: every fish landed in a year, with the truth.

    Attributes
    ----------
    lower_lengths : ndarray, shape (n_classes,)
        The lower bound of each class, in cm.
    numbers, N, F : ndarray, shape (n_classes,)
        The fish landed in each class, those that reach it in a year, and its fishing mortality.
    F_by_gear : dict of str to ndarray, shape (n_classes,)
        Each gear's part of F.
    parameters : dict of str to float
        Linf, K, M and terminal_exploitation, as cohort_analysis takes them.
    length_weight : tuple of float
        (a, b) in weight = a length^b, in kg.
    """

    lower_lengths: Floats
    numbers: Floats
    N: Floats
    F: Floats
    F_by_gear: dict[str, Floats]
    parameters: dict[str, float]
    length_weight: tuple[float, float]
    _shape: tuple[int, ...]  # quarters, gears, days, boats, categories
    _length: Floats  # of each fish, box after box
    _weight: Floats
    _box_start: Ints  # the first fish of each box
    _box_size: Ints
    _box_lot: Ints  # a flat index into _shape

    def calibration(self, n: int = 500, *, rng: Seed = None) -> Table:
        """Return the total, dorsal and ventral lengths of n fish, for fit_length_relation.

        Parameters
        ----------
        n : int, default 500
            The number of fish.
        rng : int or numpy.random.Generator, optional
            The seed, or the source, of the random numbers.

        Returns
        -------
        polars.DataFrame
            One row a fish, with the columns total, dorsal and ventral.
        """
        rng = generator(rng)
        total = rng.choice(self._length, check_integer("n", n))
        dorsal, ventral = _headless(total, rng)
        return make_table(
            {"total": total.round(1), "dorsal": dorsal.round(1), "ventral": ventral.round(1)}, False
        )

    def sample(
        self,
        *,
        days: int = 8,
        boats: int = 3,
        boxes: int = 2,
        part_measured: float = 0.3,
        headless: float = 0.0,
        rng: Seed = None,
    ) -> MarketSamples:
        """Sample days, vessels and boxes at random, and measure the fish in them.

        Parameters
        ----------
        days : int, default 8
            The days sampled in each quarter and gear.
        boats : int, default 3
            The vessels sampled on each of those days.
        boxes : int, default 2
            The boxes sampled in each category of those vessels.
        part_measured : float, default 0.3
            The share of the boxes with 20 fish or more in which only half are measured.
        headless : float, default 0
            The share of the boxes in which the dorsal or the ventral length is taken. The fish table then
            gains the column `measure`.
        rng : int or numpy.random.Generator, optional
            The seed, or the source, of the random numbers.

        Returns
        -------
        MarketSamples
            The tables of fish, boxes, boats, days and landings.
        """
        part_measured = check_number("part_measured", part_measured, at_least=0, at_most=1)
        headless = check_number("headless", headless, at_least=0, at_most=1)
        rng = generator(rng)
        shape = self._shape
        n_lots = int(np.prod(shape))
        box_weight = np.add.reduceat(self._weight, self._box_start)
        lot_weight = np.bincount(self._box_lot, box_weight, n_lots).reshape(shape)
        boat_landed: Flags = lot_weight.sum(axis=4) > 0
        day_landed: Flags = boat_landed.sum(axis=3) > 0
        day_taken = _choose(day_landed, check_integer("days", days), rng)
        boat_taken = _choose(boat_landed, check_integer("boats", boats), rng) & day_taken[..., None]
        lot_taken = boat_taken[..., None] & (lot_weight > 0)

        offered = np.flatnonzero(lot_taken.ravel()[self._box_lot])
        box = offered[_ranks(self._box_lot[offered], rng) < check_integer("boxes", boxes)]
        size = self._box_size[box]
        of_fish = np.repeat(np.arange(len(box)), size)
        fish = np.arange(len(of_fish)) + (self._box_start[box] - (np.cumsum(size) - size))[of_fish]
        halved = (rng.random(len(box)) < part_measured) & (size >= _MIN_FISH_TO_HALVE)
        measured = _ranks(of_fish, rng) < np.where(halved, size // 2, size)[of_fish]
        fish = fish[measured]
        of_fish = of_fish[measured]

        number_in_lot = box - np.searchsorted(self._box_lot, self._box_lot[box]) + 1
        box_keys = _keys(np.unravel_index(self._box_lot[box], shape), shape) | {"box": number_in_lot}
        fish_columns = {key: values[of_fish] for key, values in box_keys.items()}
        length = self._length[fish]
        if headless:
            kind = np.where(rng.random(len(box)) < headless, rng.integers(1, 3, len(box)), 0)[of_fish]
            length = np.choose(kind, [length, *_headless(length, rng)])
            fish_columns["measure"] = np.array(["total", "dorsal", "ventral"], object)[kind]
        box_columns = {
            "month": (box_keys["day"] - 1) * 3 // shape[2] + 1,
            "box_weight": box_weight[box],
            "measured_weight": np.bincount(of_fish, self._weight[fish]),
        }
        lots = np.nonzero(lot_taken)
        boxes_total = np.bincount(self._box_lot, minlength=n_lots).reshape(shape)[lots]
        day_weight = lot_weight.sum(axis=3)
        landed = lot_weight.sum(axis=(2, 3))
        cells = np.nonzero(day_taken[..., None] & (day_weight > 0))
        domains = np.nonzero(landed)
        tables = (
            fish_columns | {"length": np.floor(length * 10) / 10},
            box_keys | box_columns,
            _keys(lots, shape) | {"boat_weight": lot_weight[lots], "boxes_total": boxes_total},
            _keys(cells, shape)
            | {"day_weight": day_weight[cells], "boats_total": boat_landed.sum(3)[cells[:3]]},
            _keys(domains, shape)
            | {"landed_weight": landed[domains], "days_total": day_landed.sum(2)[domains[:2]]},
        )
        # The weights are whole grams; rounding clears what adding them up left in the last bits.
        rounded = (
            {name: values.round(3) if name.endswith("weight") else values for name, values in table.items()}
            for table in tables
        )
        return MarketSamples(*(make_table(table, False) for table in rounded))


def simulate_landings(
    *, recruits: float = 400_000, days: int = 40, boats: int = 6, rng: Seed = None
) -> LandingsPopulation:
    """Simulate a year's landings of a slow-growing stock in a steady state, by nets and trawls.

    `recruits` fish a year reach 20 cm, grow (Linf 140, K 0.1) and die at M 0.15 plus an F that is constant
    within each 5 cm class. Catches follow Baranov's equation, not Pope's approximation. In each quarter
    `boats` vessels of each gear land on `days` days; days and vessels differ in the weight and size of what
    they land. Fish are graded by eye into three categories and packed in boxes of up to about 50 kg.

    Parameters
    ----------
    recruits : float, default 400,000
        The fish that reach 20 cm in a year: 1,000 or more.
    days : int, default 40
        The days with landings in each quarter.
    boats : int, default 6
        The vessels of each gear.
    rng : int or numpy.random.Generator, optional
        The seed, or the source, of the random numbers.

    Returns
    -------
    LandingsPopulation
        The truth, and `.sample()` to draw market samples from it.

    Examples
    --------
    >>> population = simulate_landings(rng=1)
    >>> samples = population.sample(days=6, rng=2)
    """
    rng = generator(rng)
    shape = (
        _QUARTERS,
        len(_GEARS),
        check_integer("days", days),
        check_integer("boats", boats),
        len(_CATEGORIES),
    )
    recruits = check_number("recruits", recruits, above=0)
    if recruits < 1000:
        raise InputError(f"recruits={recruits:g} is too few to fill the classes. Give 1,000 or more.")
    require_memory(
        150.0 * (recruits + np.prod(shape, dtype=float)), "The population", "Simulate a smaller one."
    )
    by_gear = np.array([0.2 / (1 + np.exp((55 - _BOUNDS) / 6)), 0.25 / (1 + np.exp((27 - _BOUNDS) / 4))])
    F = by_gear.sum(axis=0)
    Z = F + _M
    dying = np.append(-np.expm1(Z[:-1] * np.diff(np.log(_LINF - _BOUNDS)) / _K), 1)
    N = recruits * np.cumprod(np.append(1, 1 - dying[:-1]))
    caught = np.round(N * dying * by_gear / Z).astype(int)

    gear, size_class = np.divmod(np.repeat(np.arange(caught.size), caught.ravel()), len(_BOUNDS))
    years_in_class = -np.log1p(-rng.random(len(gear)) * dying[size_class]) / Z[size_class]
    length = _LINF - (_LINF - _BOUNDS[size_class]) * np.exp(-_K * years_in_class)
    weight = (_LENGTH_WEIGHT[0] * length ** _LENGTH_WEIGHT[1] * rng.lognormal(0, 0.08, len(gear))).round(3)
    quarter, day, boat = _landing_of(caught, shape, rng)
    category = np.digitize(length * rng.lognormal(0, 0.06, len(gear)), _CATEGORY_LIMITS)
    lot = np.ravel_multi_index((quarter, gear, day, boat, category), shape)

    order = np.argsort(lot + rng.random(len(lot)) / 2)
    lot = lot[order]
    length = length[order]
    weight = weight[order]
    lot_size = np.bincount(lot)
    n_boxes = np.ceil(np.bincount(lot, weight) / _BOX_KG).astype(int)
    box_in_lot = (np.arange(len(lot)) - np.searchsorted(lot, lot)) * n_boxes[lot] // lot_size[lot]
    starts = np.flatnonzero(np.diff(lot, prepend=-1) | np.diff(box_in_lot, prepend=-1))
    return LandingsPopulation(
        lower_lengths=_BOUNDS.copy(),
        numbers=caught.sum(axis=0).astype(float),
        N=N,
        F=F,
        F_by_gear=dict(zip(_GEARS, by_gear, strict=True)),
        parameters={"Linf": _LINF, "K": _K, "M": _M, "terminal_exploitation": float(F[-1] / Z[-1])},
        length_weight=_LENGTH_WEIGHT,
        _shape=shape,
        _length=length,
        _weight=weight,
        _box_start=starts,
        _box_size=np.diff(starts, append=len(lot)),
        _box_lot=lot[starts],
    )


def _landing_of(caught: Ints, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Ints, ...]:
    """Return the quarter, day and vessel of each fish, in the order of gear and class."""
    of_gear = (shape[0], shape[2], shape[3])
    size = np.linspace(-1, 1, len(_BOUNDS))
    landings = []
    for counts in caught:
        amount, tilt = (
            rng.normal(0, sd, (*of_gear[:2], 1)) + rng.normal(0, sd, of_gear) for sd in (0.35, 0.4)
        )
        chances = np.exp(amount.ravel() + size[:, None] * tilt.ravel())
        landed = rng.multinomial(counts, chances / chances.sum(axis=1, keepdims=True))
        landings.append(np.repeat(np.arange(landed.size), landed.ravel()) % amount.size)
    return np.unravel_index(np.concatenate(landings), of_gear)


def _headless(total: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the dorsal and ventral lengths of fish of these total lengths."""
    dorsal = (total / 2.1) ** (1 / 0.97) * rng.lognormal(0, 0.03, len(total))
    return dorsal, (dorsal / 1.35) ** (1 / 0.98) * rng.lognormal(0, 0.04, len(total))


def _choose(offered: Flags, size: int, rng: np.random.Generator) -> Flags:
    """Choose up to `size` of the offered units at random, along the last axis."""
    ranks = np.where(offered, rng.random(offered.shape), 2).argsort(axis=-1).argsort(axis=-1)
    return offered & (ranks < size)


def _ranks(groups: Ints, rng: np.random.Generator) -> Ints:
    """Return a random rank within each run of an ascending array."""
    return np.argsort(groups + rng.random(len(groups)) / 2) - np.searchsorted(groups, groups)


def _keys(indices: tuple[Ints, ...], shape: tuple[int, ...]) -> dict[str, Array]:
    """Return the labels for indices (quarter, gear, [day, [boat,]] category)."""
    quarter, gear, *stages, category = indices
    keys = {"quarter": quarter + 1, "gear": _GEARS[gear]}
    if stages:
        keys["day"] = quarter * shape[2] + stages[0] + 1
    if len(stages) == 2:
        keys["boat"] = gear * shape[3] + stages[1] + 1
    return keys | {"category": _CATEGORIES[category]}

"""The weighted regression of log power on the vessels' traits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import stdtr, stdtrit

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import Impact, InputError, check_choice, listing, warn
from fishpower._result import model_of
from fishpower._validation import check_confidence
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import Columns, column_names
from fishpower.power.keywords import TraitWeights
from fishpower.power.result import Fit
from fishpower.tables.open import Data, open_table
from fishpower.tables.source import Source

_NUMBER = re.compile(r"-?[0-9][0-9 .,]*")


class TraitOptions(NamedTuple):
    """The arguments of `Diagnostics.traits`, other than its table."""

    columns: Columns | None = None
    log: Columns = ()
    vessel: Columns | None = None
    weights: TraitWeights = "precision"
    confidence: float = 0.95


class Trait(NamedTuple):
    """One trait of the vessels.

    Attributes
    ----------
    name : str
    values : ndarray, shape (vessels,)
        Floats, or labels as text.
    """

    name: str
    values: Array

    @property
    def is_number(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def n_columns(self) -> int:
        return 1 if self.is_number else max(len(np.unique(self.values)) - 1, 0)

    def columns(self) -> dict[str, Floats]:
        """Return its columns in the regression. The first label is the base of the others."""
        if self.is_number:
            return {self.name: self.values}
        return {f"{self.name}: {label}": 1.0 * (self.values == label) for label in np.unique(self.values)[1:]}


class TraitRegression(NamedTuple):
    """A fitted regression of log power on traits, over the vessels that have them all.

    Attributes
    ----------
    columns : dict of ndarray, each of shape (coefficients,)
        Those of `Diagnostics.traits`.
    traits : list of Trait
    partial : list of ndarray, each of shape (vessels,)
        Each trait's fitted log power, with the other traits at their means.
    residuals : ndarray, shape (vessels,)
    """

    columns: dict[str, Array]
    traits: list[Trait]
    partial: list[Floats]
    residuals: Floats


def regress_on_traits(fit: Fit, table: Data, options: TraitOptions) -> TraitRegression:
    """Return the regression that `Diagnostics.traits` describes."""
    check_choice("weights", options.weights, get_args(TraitWeights))
    confidence = check_confidence(options.confidence)
    model = model_of(fit).with_rows
    source = open_table(table)
    term = model.spec.require("vessel", "powers")
    keys, names, logged = _columns_to_read(source, model.spec.terms[term].columns, options)
    if options.weights == "precision":
        powers = fit.powers()
        with np.errstate(divide="ignore"):
            weights = np.asarray(powers["se"]) ** -2.0
    else:
        powers = fit.powers(se=None)
        weights = np.asarray(powers["weight"])
    traits, complete = _read_traits(source, keys, names, logged, vessels=model.levels[term])
    log_power = np.asarray(powers["log_effect"])
    comparable = np.isfinite(log_power) & np.isfinite(weights)
    used = complete & comparable
    traits = [trait._replace(values=trait.values[used]) for trait in traits]
    n_coefficients = 1 + sum(trait.n_columns for trait in traits)
    if used.sum() <= n_coefficients:
        raise InputError(
            f"{used.sum():,} of the {len(used):,} vessels have a power and every trait, too few for "
            f"{n_coefficients:,} coefficients. Check that the vessels' labels match the logbook's, or name "
            "fewer traits."
        )
    for lost, reason in [(~comparable, "no comparable power"), (comparable & ~complete, "missing traits")]:
        if lost.any():
            warn(
                f"The regression on traits leaves out {lost.sum():,} of the {len(used):,} vessels for "
                f"{reason}: {listing(model.labels(term)[lost], 4)}.",
                Impact.OTHER_RESULTS,
            )
    return _least_squares(traits, log_power[used], weights[used] / weights[used].sum(), confidence)


def _columns_to_read(
    source: Source, vessel_columns: tuple[str, ...], options: TraitOptions
) -> tuple[Sequence[str], list[str], list[str]]:
    """Return the columns that name a vessel, all the traits, and those that enter by their logarithm."""
    keys = column_names("vessel", options.vessel or vessel_columns)
    if len(keys) != len(vessel_columns):
        raise InputError(
            f"vessel must name as many columns as the model's vessel has: {listing(vessel_columns)}."
        )
    logged = [source.resolve(name) for name in column_names("log", options.log, least=0)]
    columns = options.columns
    named = source.columns if columns is None else map(source.resolve, column_names("columns", columns))
    taken = set(map(source.resolve, keys))
    names = [name for name in dict.fromkeys([*named, *logged]) if name not in taken]
    if not names:
        raise InputError(f"There is no trait in {source.name}. Add a column, such as the length.")
    return keys, names, logged


def _read_traits(
    source: Source, keys: Sequence[str], names: Sequence[str], logged: Sequence[str], *, vessels: Levels
) -> tuple[list[Trait], Flags]:
    """Return the traits in the order of the vessels, and which vessels have them all."""
    batch = source.read([*keys, *names], ())
    named = np.ones(batch.n_rows, bool)
    for key in keys:
        if (missing := batch.labels[key].missing) is not None:
            named &= ~missing
    listed = Levels(tuple(batch.labels[key].levels[batch.labels[key].codes.levels()] for key in keys))
    vessel_of = np.where(named, vessels.find(listed), -1)
    counts = np.bincount(vessel_of[vessel_of >= 0], minlength=vessels.size)
    if (counts > 1).any():
        raise InputError(
            f"Vessel {listing(vessels.shown()[counts > 1], 4)} has several rows in {source.name}. "
            "Give one row a vessel."
        )
    rows = np.zeros(vessels.size, np.intp)
    rows[vessel_of[vessel_of >= 0]] = (vessel_of >= 0).nonzero()[0]
    traits = []
    complete = counts == 1
    for name in names:
        codes, levels, missing = batch.labels[name]
        # A column that is mostly numbers is read as numbers, so that a slip in it is refused.
        looks_numeric = np.mean([bool(_NUMBER.fullmatch(str(level))) for level in levels]) > 0.5
        if name in logged or levels.dtype.kind in "iuf" or looks_numeric:
            numbers = source.read((), [name])
            values = numbers.numbers[name]
            numbers.refuse(np.isinf(values), name, "A trait must be finite, or left empty.")
            if name in logged:
                numbers.refuse(values <= 0, name, "Its logarithm needs it positive, or left empty.")
            trait = Trait(f"ln {name}", np.log(values[rows])) if name in logged else Trait(name, values[rows])
            complete &= ~np.isnan(trait.values)
        else:
            trait = Trait(name, levels.astype(str)[codes.levels()[rows]])
            if missing is not None:
                complete &= ~missing[rows]
        traits.append(trait)
    return traits, complete


def _least_squares(traits: list[Trait], y: Floats, weights: Floats, confidence: float) -> TraitRegression:
    """Fit by QR. The weights add up to 1."""
    n = len(y)
    named = [("(constant)", np.ones(n)), *(pair for trait in traits for pair in trait.columns().items())]
    x = np.column_stack([column for _, column in named])
    scaled = x * np.sqrt(weights)[:, None]
    lengths = np.linalg.norm(scaled, axis=0)
    q, r = np.linalg.qr(scaled / np.where(lengths > 0, lengths, 1))
    if (aliased := np.abs(r.diagonal()) < 1e-9).any():
        raise InputError(
            f"The trait {named[aliased.argmax()][0]!r} is constant, or follows from those before it. "
            "Leave it out."
        )
    solver = np.linalg.solve(r, q.T) / lengths[:, None] * np.sqrt(weights)
    estimate = solver @ y
    df = n - len(named)
    residuals = y - x @ estimate
    rss = weights @ residuals**2
    se = np.sqrt(solver**2 @ (1 / weights) * rss / df)
    half_width = stdtrit(df, 0.5 + confidence / 2) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "term": np.array([name for name, _ in named], object),
            "estimate": estimate,
            "se": se,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "p": 2 * stdtr(df, -np.abs(estimate / se)),
            "robust_se": np.sqrt(solver**2 @ residuals**2 * n / df),
            "n": np.full(len(named), n),
            "r_squared": np.full(len(named), 1 - rss / (weights @ (y - weights @ y) ** 2)),
        }
    sizes = [trait.n_columns for trait in traits]
    shares = np.split(((x - weights @ x) * estimate)[:, 1:], np.cumsum(sizes)[:-1], axis=1)
    return TraitRegression(columns, traits, [weights @ y + share.sum(axis=1) for share in shares], residuals)

"""Rows whose fitted value goes to 0 or 1, and the fit of all the others.

Let s be -1 for a zero, 1 for a presence, and 0 for a positive amount. A row is separated if some direction d
has s X d > 0 there, s X d >= 0 in every row, and X d = 0 wherever s = 0. All such rows are found:

1. A level whose rows all have the same s, other than 0, is separated. Removing it may expose others.
2. Newton's method either proves that what is left has no separation, or shows which rows to suspect.
3. Suspects are set aside until the rest is proved free. Every d then lies in the null space of the rest,
   which is small, and a linear programme on that space decides for each suspect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import require_memory, thread_count
from fishpower._passes import Batches
from fishpower.linear.base import block_slices
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import CrossProducts, Rows, sum_margins
from fishpower.linear.design_matrix import normal_times, renamed_rows, stacked
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import LAST_STALE_STEP, Direction, Newton, Point, bounds, first_guess
from fishpower.linear.glm.shape_steps import ROUGH_MOVE, Sample
from fishpower.linear.ols.least_squares import LinearModel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FirstShape: TypeAlias = Callable[[Family, Sample], Family]

# On directions of length about 1: below the first is rounding, and above the second is a separated row.
_ROUNDING = 1e-9
_SEPARATED = 1e-6


class Selection(NamedTuple):
    """Some of the rows, as a rule that any batch can apply: all but those of some levels and directions.

    Attributes
    ----------
    family : Family
    limits : list of ndarray, shape (levels,)
        For each level that is separated by itself, the sign of its infinite effect, and otherwise 0. The size
        says which of two wins.
    directions : tuple of Direction
    """

    family: Family
    limits: list[Floats]
    directions: tuple[Direction, ...] = ()

    def keeps(self, rows: Rows) -> Flags | None:
        """Tell the rows that are selected, or None for all."""
        left_out = [
            (limit != 0).take(factor.levels())
            for factor, limit in zip(rows.factors, self.limits, strict=True)
            if limit.any()
        ]
        left_out += [direction.takes(rows, self.family) for direction in self.directions]
        return ~np.logical_or.reduce(left_out) if left_out else None

    def of(self, rows: Rows) -> Rows:
        return rows if (kept := self.keeps(rows)) is None else rows.keep(kept)


class UnseparatedRows(NamedTuple):
    """Rows of which no level is separated by itself: the free rows.

    Attributes
    ----------
    selection : Selection
    level_indices : list of ndarray of int
        For each factor, the levels that those rows have.
    n : int
    """

    selection: Selection
    level_indices: list[Ints]
    n: int


class Maximum(NamedTuple):
    """The fit of the rows that are not separated.

    Attributes
    ----------
    newton : Newton or None
        None if there is no such row.
    level_indices : list of ndarray of int
        For each factor, the levels that those rows have.
    selection : Selection
    n : int
        The number of those rows.
    """

    newton: Newton | None
    level_indices: list[Ints]
    selection: Selection
    n: int

    @property
    def limits(self) -> list[Floats]:
        return self.selection.limits


def maximise(
    rows: Batches[Rows],
    family: Family,
    threads: int,
    start: Point | None = None,
    *,
    first_shape: FirstShape | None = None,
) -> Maximum:
    """Fit one or more rows. start, if given, is over all the levels of their factors.

    With first_shape, the shape is yet to be estimated. The fit is then left rough, though the rows that are
    separated are known: they are the same at any shape.
    """
    tolerance = LAST_STALE_STEP if first_shape is None else ROUGH_MOVE
    rows = rows.through(_not_empty).kept()
    sizes = rows.map_reduce(lambda batch: [[factor.size for factor in batch.factors]])[0]
    free = candidates = _peel(rows, Selection(family, [np.zeros(size) for size in sizes]))
    while True:
        newton = _begin(rows, free, sizes, threads=threads, start=start, first_shape=first_shape)
        suspects = None if newton is None else newton.converge(suspicious=True, tolerance=tolerance)
        if suspects is None:
            break
        move = np.zeros(sum(sizes) + len(suspects.move.shift))
        move[parameters_at(free.level_indices, sizes, len(move))] = suspects.move.coefficients
        running = suspects._replace(move=suspects.move._replace(coefficients=move))
        free = _peel(rows, free.selection._replace(directions=(*free.selection.directions, running)))
    if free.n < candidates.n:
        directions = _separating(rows, candidates, free, sizes, threads=threads)
        suspected = free
        free = _counted(rows, candidates.selection._replace(directions=directions))[0]
        if free.n != suspected.n:
            newton = _begin(rows, free, sizes, threads=threads, start=start, first_shape=first_shape)
            assert newton is not None
            newton.converge(tolerance=tolerance)
    return Maximum(newton, free.level_indices, free.selection, free.n)


def parameters_at(level_indices: list[Ints], sizes: list[int], size: int) -> Ints:
    """Return, among `size` parameters, those of some levels of each factor and then all the slopes."""
    blocks = block_slices(sizes)
    levels = (block.start + indices for block, indices in zip(blocks, level_indices, strict=True))
    return np.concatenate([*levels, np.arange(blocks[-1].stop, size)])


def selected_rows(rows: Batches[Rows], selection: Selection, level_indices: list[Ints]) -> Batches[Rows]:
    """Return the selected rows, coded by the order of their levels in level_indices."""
    return rows.map(partial(_selected, selection, level_indices)).through(_not_empty).kept()


def _selected(selection: Selection, level_indices: list[Ints], rows: Rows) -> Rows:
    return renamed_rows(selection.of(rows), level_indices)[0]


def _not_empty(batches: Iterable[Rows]) -> Iterator[Rows]:
    return (rows for rows in batches if len(rows.y))


def _begin(
    rows: Batches[Rows],
    free: UnseparatedRows,
    sizes: list[int],
    *,
    threads: int,
    start: Point | None,
    first_shape: FirstShape | None,
) -> Newton | None:
    if not free.n:
        return None
    if start is not None:
        parameters = parameters_at(free.level_indices, sizes, len(start.coefficients))
        start = Point(start.coefficients[parameters], start.shift)
    if free.selection.directions or list(map(len, free.level_indices)) != sizes:
        rows = selected_rows(rows, free.selection, free.level_indices)
    family = free.selection.family
    if first_shape is not None:
        start = start or first_guess(rows, family)
        family = first_shape(family, Sample.of(rows, start, free.n))
    return Newton(rows, family, threads, start)


def _counted(rows: Batches[Rows], selection: Selection) -> tuple[UnseparatedRows, list[Floats]]:
    """Count the selected rows. Also return each level's bound, where all those rows of it have the same."""
    threads = rows.threads

    def count(batch: Rows) -> tuple[tuple[Floats, Floats], ...]:
        kept = selection.keeps(batch)
        weights = None if kept is None else kept.astype(float)
        signs = Rows(batch.factors, bounds(batch.y, selection.family), weights)
        margins, shift, _ = sum_margins(signs, thread_count(threads))
        return tuple((margin.weights, margin.totals[:, 0] + shift[0] * margin.weights) for margin in margins)

    found = rows.map_reduce(count)
    free = UnseparatedRows(selection, [counts.nonzero()[0] for counts, _ in found], int(found[0][0].sum()))
    return free, [np.sign(totals) * (np.abs(totals) == counts) for counts, totals in found]


def _peel(rows: Batches[Rows], selection: Selection) -> UnseparatedRows:
    """Return those of the selected rows that no level separates by itself."""
    strength = 1.0
    while True:
        free, alike = _counted(rows, selection)
        if not any(signs.any() for signs in alike):
            return free
        limits = [limit + strength * signs for limit, signs in zip(selection.limits, alike, strict=True)]
        selection = selection._replace(limits=limits)
        strength = max(strength / 16, 1e-300)


def _null_space(
    rows: Batches[Rows], free: UnseparatedRows, sizes: list[int], suspects: Rows, *, threads: int
) -> tuple[csr_array, Flags, Floats]:
    """Return vectors that span the free rows' null space, the parameters that they lack, and their shift."""
    from scipy.sparse import csr_array, eye_array

    slopes = block_slices([*sizes, len(suspects.covariates)])[-1]
    n_suspects = len(suspects.y)
    absent = np.arange(slopes.stop) < slopes.start
    spreads = np.array([np.std(covariate) for covariate in suspects.covariates])
    if not free.n:
        vectors = np.eye(slopes.stop, len(spreads), -slopes.start) / np.where(spreads > 0, spreads, 1)
        return csr_array(vectors), absent, np.array([covariate.mean() for covariate in suspects.covariates])
    batch_threads = rows.threads
    sums = selected_rows(rows, free.selection, free.level_indices).map_reduce(
        lambda batch: CrossProducts.of(batch.pattern(None), thread_count(batch_threads))
    )
    # About a typical free row, the free rows and the suspects together spread this far.
    squares = [np.mean((x - shift) ** 2) for x, shift in zip(suspects.covariates, sums.shift, strict=False)]
    spreads = np.sqrt((sums.gram.diagonal()[:-1] + n_suspects * np.array(squares)) / (free.n + n_suspects))
    model = LinearModel(sums, threads)
    if (basis := model.null_basis()) is None:
        basis = csr_array(_generic_null_vectors(model, spreads, n_suspects))
    parameters = parameters_at(free.level_indices, sizes, slopes.stop)
    absent[parameters] = False
    return eye_array(slopes.stop, format="csr")[:, parameters] @ basis, absent, sums.shift[:-1]


def _generic_null_vectors(model: LinearModel, spreads: Floats, n_suspects: int) -> Floats:
    """A random vector less its projection is a random null vector, and enough of those span the space."""
    width = min(model.size - model.rank, n_suspects)
    require_memory(
        48 * width * (model.size + n_suspects),
        "The search for separation",
        "Merge levels that have few catches.",
    )
    generic = np.random.default_rng(1987).standard_normal((model.size, width + 2))
    generic[model.slopes] /= np.where(spreads > 0, spreads, 1)[:, None]
    for _ in range(2):
        generic -= model.inverse_times(normal_times(model.sums, generic, model.threads))
    return generic


def _distinct_suspects(candidates: Selection, free: Selection, rows: Rows) -> list[Floats]:
    """Return the distinct candidates that are not free, one a row: y, the levels and the covariates."""
    rows = candidates.of(rows)
    rows = rows.keep(~np.asarray(free.keeps(rows)))
    y = rows.y if free.family.link == "logit" else np.sign(rows.y)
    table = np.column_stack([y, *(factor.levels() for factor in rows.factors), *rows.covariates])
    return [np.unique(table, axis=0)]


def _separating(
    rows: Batches[Rows], candidates: UnseparatedRows, free: UnseparatedRows, sizes: list[int], *, threads: int
) -> tuple[Direction, ...]:
    """Return directions that between them take every separated candidate, given that no free row is one."""
    from scipy import sparse

    by_batch = rows.map_reduce(partial(_distinct_suspects, candidates.selection, free.selection))
    y, *columns = np.unique(np.vstack(by_batch), axis=0).T
    factors = [Codes(column.astype(np.int32), size) for column, size in zip(columns, sizes, strict=False)]
    suspects = Rows(factors, y, None, columns[len(sizes) :])
    vectors, absent, shift = _null_space(rows, free, sizes, suspects, threads=thread_count(threads))

    # How far each null vector moves the predictor of each suspect.
    parameters, numbers = stacked(suspects, shift)
    moves = sparse.csr_array(numbers.T) @ vectors[len(absent) - len(numbers) :]
    moves = sum((vectors[of_factor] for of_factor in parameters), moves)
    moves.data[np.abs(moves.data) < _ROUNDING] = 0
    moves.eliminate_zeros()
    moving = np.unique(moves.indices)
    vectors = vectors[:, moving]

    # A level that no free row has can move by itself.
    signs = bounds(y, free.selection.family)[:, None]
    factor, row = absent[parameters].nonzero()
    alone = sparse.csr_array((signs[row, 0], (row, parameters[factor, row])), shape=(len(y), len(absent)))
    gains = sparse.hstack([moves[:, moving].multiply(signs), alone], format="csr")
    solutions = (np.split(x, [vectors.shape[1]]) for x in _gaining_combinations(gains))
    return tuple(
        Direction(Point(vectors @ of_vectors + of_levels * absent, shift), _SEPARATED)
        for of_vectors, of_levels in solutions
    )


def _gaining_combinations(gains: csr_array) -> Iterator[Floats]:
    """Yield x in [-1, 1] with gains @ x >= 0, until every row that can be above 0 has been.

    Rows that one direction separates constrain no later one, since a multiple of the first outweighs it.
    """
    from scipy.optimize import linprog

    options = {"primal_feasibility_tolerance": _ROUNDING}
    left = np.arange(gains.shape[0])
    while len(left):
        gain = gains[left]
        best = linprog(-gain.sum(axis=0), -gain, np.zeros(len(left)), bounds=(-1, 1), options=options)
        if not best.success:
            raise InputError(
                "Some fitted values run towards 0 or 1, and the search for them failed. Merge levels that "
                "have few catches, or leave out a covariate."
            )
        gained = gain @ best.x > _SEPARATED
        if not gained.any():
            return
        left = left[~gained]
        yield best.x

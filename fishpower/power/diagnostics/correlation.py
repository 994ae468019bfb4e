"""Correlation of residuals over all pairs of rows, found from sums by cell and never pair by pair.

Two cells with n rows, sum S and sum of squares Q hold n n' pairs whose products add up to S S'. Within one
cell the ordered pairs number n^2 - n, and their products add up to S^2 - Q. The correlation of a class of
pairs is sum(r r') / sum((r^2 + r'^2) / 2), which lies between -1 and 1. Among independent rows the products
are uncorrelated, so its standard error is 1 / sqrt(pairs).
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, warn
from fishpower._machine import serial_blas

_EARTH_RADIUS_KM = 6371.0088
_FINEST_GRID = 2048
_MOST_CELLS = 2500
_STRETCH = 1 << 14  # small enough to stay in the processor's cache


def _sums(cells: Ints, values: Floats, size: int = 0) -> tuple[Floats, Floats, Floats]:
    counts = np.bincount(cells, minlength=size).astype(float)
    return counts, np.bincount(cells, values, size), np.bincount(cells, values * values, size)


def _correlations(pairs: Floats, products: Floats, squares: Floats) -> dict[str, Array]:
    known = (pairs > 0) & (squares > 0)
    correlation = np.divide(products, squares, out=np.full(len(pairs), np.nan), where=known)
    se = np.where(known, pairs, np.nan) ** -0.5
    return {"pairs": np.rint(pairs).astype(np.int64), "correlation": correlation, "se": se}


def _occupied(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, which are not negative, and each key's place among them."""
    if keys.max() > max(2 * len(keys), 1 << 16):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return present.nonzero()[0], (np.cumsum(present) - 1).take(keys)


def in_time(values: Floats, groups: Ints, times: Floats, lags: int) -> dict[str, Array]:
    """Pair the rows of one group that lie 0, 1, ... lags whole steps apart."""
    steps = np.floor(times - times.min() + 1e-9)
    lags = int(min(lags, steps.max()))
    # The gap of `lags` between groups keeps a lag from reaching into the next one.
    width = steps.max() + lags + 1
    if width * (groups.max() + 1.0) > 2.0**62:
        raise InputError("The times span too many steps. Check the column, or give a longer step.")
    keys, cells = _occupied(groups.astype(np.int64) * int(width) + steps.astype(np.int64))
    n, total, square = _sums(cells, values)
    with serial_blas:
        found = _lagged(keys, np.array([n, total, square]), lags)
    found[0] = (found[0] - [n.sum(), square.sum(), square.sum()]) / 2
    return {"lag": np.arange(lags + 1), **_correlations(*found.T)}


def _lagged(keys: Ints, sums: Floats, lags: int) -> Floats:
    """Return the pairs, products and squares at each lag, from the n, S and Q of cells in order of key.

    The cells are laid out on a line, a stretch at a time, where a lag is a dot product. Gaps that no lag
    spans are closed up first.
    """
    places = np.cumsum(np.minimum(np.diff(keys, prepend=keys[0]), lags + 1))
    found = np.zeros((lags + 1, 3))
    for start in range(0, places[-1] + 1, _STRETCH):
        own = slice(*np.searchsorted(places, [start, start + _STRETCH + lags]))
        line = np.zeros((3, _STRETCH + lags))
        line[:, places[own] - start] = sums[:, own]
        n, total, square = line[:, :_STRETCH]
        for lag in range(lags + 1):
            later = line[:, lag : lag + _STRETCH]
            found[lag] += n @ later[0], total @ later[1], (square @ later[0] + n @ later[2]) / 2
    return found


def in_space(
    values: Floats, periods: Ints, x: Floats, y: Floats, degrees: bool, classes: int, reach: float | None
) -> dict[str, Array]:
    """Pair the rows of one period by the distance between the centres of their cells."""
    cells, side = _gridded(x, y)
    rows = np.bincount(cells)
    distances = _distances(np.bincount(cells, x) / rows, np.bincount(cells, y) / rows, degrees).ravel()
    if not distances.max() > 0:
        raise InputError("Every row has the same position, so there is no distance to measure.")
    reach = reach or distances.max() / 2
    side *= np.radians(_EARTH_RADIUS_KM) if degrees else 1
    if reach / classes < side:
        warn(
            f"Positions were gathered into cells {side:.3g}{' km' if degrees else ''} wide, more than a "
            "class of distance, so the correlation in space is blurred. Use fewer classes or a longer reach."
        )
    width = int(periods.max()) + 1
    by_cell = _sums(cells * width + periods, values, len(rows) * width)
    n, total, square = (sums.reshape(len(rows), width) for sums in by_cell)
    places = np.where(distances <= reach, np.minimum(distances * (classes / reach), classes - 1), classes)
    places = places.astype(np.intp)

    def by_class(left: Floats, right: Floats, itself: float, factor: Floats | float = 1.0) -> Floats:
        sums = np.bincount(places, (left @ right.T).ravel() * factor, classes + 1)[:classes]
        sums[0] -= itself
        return sums / 2

    pairs, squares = by_class(n, n, n.sum()), square.sum()
    edges = np.linspace(0, reach, classes + 1)
    return {
        "lower": edges[:-1],
        "upper": edges[1:],
        "distance": by_class(n, n, 0, distances) / np.where(pairs > 0, pairs, np.nan),
        **_correlations(pairs, by_class(total, total, squares), by_class(square, n, squares)),
    }


def _gridded(x: Floats, y: Floats) -> tuple[Ints, float]:
    """Return each row's cell on the finest grid that has few enough in use, and the side of a cell."""
    side = float(max(np.ptp(x), np.ptp(y)) or 1.0) / (_FINEST_GRID - 1)
    across, up = (((own - own.min()) / side).astype(np.int64) for own in (x, y))
    keys, cells = _occupied(across * _FINEST_GRID + up)
    across, up = np.divmod(keys, _FINEST_GRID)
    merged, places = 1, np.arange(len(keys))
    while places.max() >= _MOST_CELLS:
        merged += 1 + merged // 4
        _, places = _occupied(across // merged * _FINEST_GRID + up // merged)
    return places.take(cells), side * merged


def _distances(x: Floats, y: Floats, degrees: bool) -> Floats:
    from scipy.spatial.distance import cdist

    if not degrees:
        return np.asarray(cdist(*[np.column_stack([x, y])] * 2))
    east, north = np.radians(x), np.radians(y)
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(cdist(points, points) / 2, 1)))

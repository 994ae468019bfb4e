"""The file in which a reduction is kept. docs/guides/pooling.md gives the layout.

Every later release must open every version. Nothing in the file is run, and nothing in it is trusted.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fishpower._arrays import Array
from fishpower._errors import InputError
from fishpower.linear.crossproducts import CrossProducts, Margin
from fishpower.linear.ols.pooled import Eliminated
from fishpower.logbook.clean import Dropped
from fishpower.logbook.levels import Levels, relabel
from fishpower.logbook.spec import ModelSpec, Term
from fishpower.tables.output import atomic_path
from fishpower.tables.values.labels import unranked

VERSION = 1
_MAGIC = b"fishpower reduction "
_DIGEST_SIZE = 32


def _stores_totals(spec: ModelSpec, factor: int) -> bool:
    """Mean CPUE by level would reveal more than H does, and only the years' is needed, for `nominal`."""
    return spec.terms[factor].role in ("vessel", "year")


def write_reduction(
    path: str | os.PathLike[str],
    spec: ModelSpec,
    levels: list[Levels],
    eliminated: Eliminated,
    dropped: Dropped,
) -> None:
    """Write the file, whole or not at all."""
    levels, eliminated = relabel(levels, eliminated, unranked)  # the format has no ordered categories
    sums = eliminated.sums
    upper = eliminated.upper
    upper.sum_duplicates()
    header: dict[str, object] = {
        "catch": spec.catch,
        "effort": spec.effort,
        "weights": spec.weights,
        "covariates": spec.covariates,
        "terms": [{"role": term.role, "columns": term.columns} for term in spec.terms],
        "levels": [[_labels_as_json(part) for part in factor.parts] for factor in levels[1:]],
        "vessels": eliminated.n_vessels,
        "dropped": dict(dropped),
        "entries": int(upper.nnz),
    }
    if (year := spec.with_role("year")) is not None and (lost := dropped.lost_years(levels[year])):
        header["lost_years"] = {
            reason: [_labels_as_json(part) for part in years.map(unranked).distinct()[0].parts]
            for reason, years in lost.items()
        }
    arrays = [(sums.shift, "<f8"), (sums.gram, "<f8")]
    for factor, margin in enumerate(sums.margins):
        arrays += [(margin.counts, "<i8"), (margin.weights, "<f8")]
        if _stores_totals(spec, factor):
            arrays.append((margin.totals, "<f8"))
    arrays += [(upper.indptr, "<i8"), (upper.indices, "<i4"), (upper.data, "<f8")]
    parts = [b"%s%d\n%s\n" % (_MAGIC, VERSION, json.dumps(header).encode())]
    parts += [np.asarray(array, kind).tobytes() for array, kind in arrays]
    digest = hashlib.sha256()
    with atomic_path(path) as staged, staged.open("wb") as file:
        for part in parts:
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def _labels_as_json(labels: Array) -> dict[str, Any]:
    if labels.dtype.kind in "mM":
        return {"type": labels.dtype.name, "values": labels.astype(np.int64).tolist()}
    return {"type": "text" if labels.dtype == object else labels.dtype.name, "values": labels.tolist()}


def read_reduction(path: str | os.PathLike[str]) -> tuple[ModelSpec, list[Levels], Eliminated, Dropped]:
    """Return the model, the levels of every factor but the vessels, the sums and the dropped rows."""
    name = repr(os.fspath(path))
    try:
        with Path(path).expanduser().open("rb") as file:
            first_line = file.readline(len(_MAGIC) + 10)
            rest = file.read() if first_line.startswith(_MAGIC) else None
    except OSError as error:
        raise InputError(f"The reduction {name} cannot be read: {error.strerror}. Check the path.") from error
    if rest is None:
        raise InputError(
            f"{name} is not a reduction, or is damaged. Make one with `fishpower reduce` or fp.reduce."
        )
    version = first_line[len(_MAGIC) :].strip()
    if version.isdigit() and int(version) > VERSION:
        raise InputError(
            f"{name} is in version {int(version)} of the format, newer than the version {VERSION} that this "
            "release reads. Upgrade fishpower."
        )
    try:
        body = rest[:-_DIGEST_SIZE]
        digest = rest[-_DIGEST_SIZE:]
        is_whole = version == b"1" and hashlib.sha256(first_line + body).digest() == digest
        _require(is_whole, "its checksum is wrong")
        header, _, arrays = body.partition(b"\n")
        with np.errstate(all="ignore"):
            return _parse(json.loads(header), arrays)
    except (ValueError, TypeError, LookupError, OverflowError, AttributeError, RecursionError) as error:
        raise InputError(f"The reduction {name} is damaged ({error}). Ask for a new copy.") from error


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _count(value: object, minimum: int) -> int:
    if type(value) is not int or not minimum <= value < 2**62:
        raise ValueError("a count is out of range")
    return value


def _design(header: dict[str, Any]) -> ModelSpec:
    terms = tuple(Term(term["role"], tuple(term["columns"])) for term in header["terms"])
    by_role = {term.role: term.columns for term in terms}
    spec = ModelSpec.of(
        catch=header["catch"],
        effort=header["effort"],
        vessel=by_role["vessel"],
        stratum=by_role.get("stratum"),
        year=by_role.get("year"),
        factors=[term.columns for term in terms if term.role == "factor"],
        covariates=header["covariates"],
        weights=header["weights"],
    )
    _require(spec.terms == terms, "its terms are out of order")
    return spec


def _labels(stored: dict[str, Any]) -> Array:
    kind = stored["type"]
    values = stored["values"]
    if kind == "text":
        _require(isinstance(values, list) and all(value.encode() for value in values), "a label is empty")
        return np.array(values, object)
    is_known = kind.startswith(("int", "uint", "float", "bool", "datetime64[", "timedelta64["))
    _require(is_known, "a type is unknown")
    labels = np.array(values, np.int64).view(kind) if np.dtype(kind).kind in "mM" else np.array(values, kind)
    is_complete = labels.ndim == 1 and labels.dtype.kind in "iufbmM" and (labels == labels).all()
    _require(is_complete, "a label is missing")
    return labels


def _levels(term: Term, stored: list[Any]) -> Levels:
    levels = Levels(tuple(_labels(part) for part in stored))
    lengths = {len(part) for part in levels.parts}
    _require(len(stored) == len(term.columns) and lengths == {levels.size} != {0}, "labels are missing")
    _require(levels.distinct()[0].equals(levels), "its labels are out of order")
    return levels


def _parse(header: dict[str, Any], stored: bytes) -> tuple[ModelSpec, list[Levels], Eliminated, Dropped]:
    spec = _design(header)
    levels = [_levels(term, parts) for term, parts in zip(spec.terms[1:], header["levels"], strict=True)]
    lost = header.get("lost_years", {})
    year = spec.terms[spec.with_role("year") or 0]
    _require(not lost or year.role == "year", "it has lost years and no year")
    dropped = Dropped(
        {reason: _count(rows, 1) for reason, rows in header["dropped"].items()},
        {reason: _levels(Term("year", year.columns[: len(parts)]), parts) for reason, parts in lost.items()},
    )
    offset = 0
    n_numbers = len(spec.covariates) + 1

    def take(kind: str, *shape: int) -> Array:
        nonlocal offset
        array = np.frombuffer(stored, kind, int(np.prod(shape)), offset)
        offset += array.nbytes
        _require(np.isfinite(array).all(), "a number is not finite")
        return array.astype(kind[1:]).reshape(shape)

    shift = take("<f8", n_numbers)
    gram = take("<f8", n_numbers, n_numbers)
    margins = []
    for factor, size in enumerate([1, *(labels.size for labels in levels)]):
        counts = take("<i8", size)
        weights = take("<f8", size)
        totals = take("<f8", size, n_numbers) if _stores_totals(spec, factor) else np.zeros((size, n_numbers))
        margins.append(Margin(counts, weights, totals))
        _require((counts > 0).all() and (weights > 0).all(), "a level has no rows")
        _require(_count(sum(counts.tolist()), 1) == margins[0].counts[0], "its counts disagree")
        _require(np.isclose(weights.sum(), margins[0].weights[0], rtol=1e-6, atol=0), "its weights disagree")

    sums = CrossProducts(margins, {}, shift, gram)
    side = sum(labels.size for labels in levels) + n_numbers
    entries = _count(header["entries"], 0)
    starts = take("<i8", side + 1)
    columns = take("<i4", entries)
    values = take("<f8", entries)
    _require(offset == len(stored), "its length is wrong")
    _check_matrix(starts, columns, values, sums)
    vessels = _count(header["vessels"], 1)
    _require(vessels <= margins[0].counts[0], "it has more vessels than rows")
    upper = sparse.csr_array((values, columns, starts), (side, side))
    return spec, levels, Eliminated(sums, upper, vessels), dropped


def _check_matrix(starts: Array, columns: Array, values: Array, sums: CrossProducts) -> None:
    """Require that these are the sorted CSR arrays of an upper triangle that could be H of the sums."""
    side = len(starts) - 1
    is_rising = starts[0] == 0 <= starts.min() and (np.diff(starts) >= 0).all()
    _require(is_rising and starts[-1] == len(values), "H is garbled")
    rows = np.repeat(np.arange(side), np.diff(starts))
    is_upper = ((rows <= columns) & (columns < side)).all()
    _require(is_upper and (np.diff(rows * side + columns) > 0).all(), "H is garbled")

    # No entry of H is larger than the diagonal of E allows, and links within a factor are negative.
    weights = [margin.weights for margin in sums.margins[1:]]
    size = np.sqrt(np.concatenate([*weights, sums.gram.diagonal()]))
    is_bounded = (np.abs(values) <= 1.001 * size[rows] * size[columns]).all()
    _require(is_bounded and np.isfinite(size).all(), "H is too large")
    widths = [*map(len, weights), *[1] * len(sums.shift)]
    term_of = np.repeat(np.arange(len(widths)), widths)
    is_link = (term_of[rows] == term_of[columns]) & (rows != columns)
    _require((values[is_link] <= 0).all(), "a link is positive")

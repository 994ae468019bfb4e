"""A pass over the rows: map a function over batches and add up the results.

Every statistic of a fit is such a sum, so the same code serves rows in memory, in a file and on a Dask
cluster. The function may be sent to a worker: give one that can be pickled and that changes nothing.

    rows = source.in_batches(["year"], ["catch"], threads)
    n, catch = rows.map_reduce(lambda batch: (batch.n_rows, batch.numbers["catch"].sum()))
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np

from fishpower._spill import IN_MEMORY, SpillPolicy, keep

_Batch = TypeVar("_Batch")
_Sum = TypeVar("_Sum")

_ADDED_AT_ONCE = 4


def added(results: Iterable[Any]) -> Any:
    """Add with +, tuples and dicts item by item. So lists join end to end, and None adds nothing."""
    return reduce(_plus, results, None)


def _plus(one: Any, other: Any) -> Any:
    if one is None or other is None:
        return other if one is None else one
    if type(one) is dict:
        return {key: _plus(one.get(key), other.get(key)) for key in one | other}
    if isinstance(one, tuple):
        return getattr(type(one), "_make", tuple)(map(_plus, one, other))
    return one + other


@dataclass(frozen=True)
class Greatest:
    """A number or an array whose sum over batches is the greatest, item by item.

    Attributes
    ----------
    value : float or ndarray
    """

    value: Any

    def __add__(self, other: Greatest) -> Greatest:
        return Greatest(np.maximum(self.value, other.value))


@dataclass(frozen=True)
class Batches(Generic[_Batch]):
    """The batches that `open` yields from each of some parts, anew for every pass.

    Attributes
    ----------
    parts : sequence
        Such as files, or the partitions of a Dask frame.
    open : callable
        Takes a part, and yields its batches.
    threads : int
        For the work on one batch.
    spill_policy : SpillPolicy
        Where `kept` puts the batches.
    """

    parts: Sequence[Any]
    open: Callable[[Any], Iterable[_Batch]]
    threads: int = 1
    spill_policy: SpillPolicy = IN_MEMORY

    @staticmethod
    def held(batches: Sequence[_Sum], threads: int) -> Batches[_Sum]:
        """Return batches that are in memory already."""
        return Batches([batches], iter, threads)

    def __iter__(self) -> Iterator[_Batch]:
        """Yield the batches here and in order, for what is not a sum."""
        for part in self.parts:
            yield from self.open(part)

    def through(self, change: Callable[[Iterable[_Batch]], Iterable[_Sum]]) -> Batches[_Sum]:
        """Return the batches that change makes of those of each part, as they are read."""
        return replace(self, open=partial(_changed, change, self.open))  # type: ignore[arg-type, return-value]

    def map(self, function: Callable[[_Batch], _Sum]) -> Batches[_Sum]:
        """Return the function of each batch, computed as it is read."""
        return self.through(partial(map, function))

    def map_reduce(
        self, function: Callable[[_Batch], _Sum | None], add: Callable[[Iterable[Any]], _Sum] = added
    ) -> _Sum:
        """Make a pass. add takes results in order, and may also be given sums that it has made.

        A batch with no row may give None. The total is None only if all of them do.
        """
        return add(map(function, self))

    def kept(self) -> Batches[_Batch]:
        """Read the batches once, and return them as they are now, for many passes."""
        return Batches([keep(self, self.spill_policy)], iter, self.threads, self.spill_policy)


@dataclass(frozen=True)
class OnWorkers(Batches[_Batch]):
    """Parts that are Dask's delayed objects. Tasks are pure, so one that is lost is done again.

    Attributes
    ----------
    on_findings : callable or None
        After a whole pass, it is given the sum of the `findings` that each part holds once it has been read,
        so that what a reader notes on a worker reaches the summary.
    """

    on_findings: Callable[[Any], None] | None = None

    def __iter__(self) -> Iterator[_Batch]:
        findings = None
        for delayed in self._shared_work_done():
            yield from self.open(part := delayed.compute())
            findings = _plus(findings, getattr(part, "findings", None))
        if self.on_findings is not None:
            self.on_findings(findings)

    def _shared_work_done(self) -> Sequence[Any]:
        """After a shuffle each part needs all the input, which must not be loaded again for each."""
        import dask
        from dask.optimization import cull

        if len(self.parts) < 2:
            return self.parts
        graph = dict(dask.delayed(list(self.parts[:2])).__dask_graph__())
        one, other = (cull(graph, [part.key])[0].keys() for part in self.parts[:2])
        return dask.persist(*self.parts) if one & other else self.parts

    def kept(self) -> Batches[_Batch]:
        """Keep the batches on the workers, which spill them as the cluster is set to."""
        return replace(self, parts=_Persisted(self), open=attrgetter("batches"))

    def __reduce__(self) -> tuple[object, ...]:
        # A fit may outlive its cluster.
        return Batches.held, (list(self), self.threads)

    def map_reduce(
        self, function: Callable[[_Batch], _Sum | None], add: Callable[[Iterable[Any]], _Sum] = added
    ) -> _Sum:
        from dask import delayed

        # Wrapped, or Dask would take the function's arguments apart in search of tasks.
        work = delayed(partial(_with_findings, add, self.map(function).open), traverse=False)
        both = delayed(partial(_add_both, add), traverse=False)
        level = [work(part) for part in self.parts]
        while len(level) > 1:
            starts = range(0, len(level), _ADDED_AT_ONCE)
            level = [both(level[start : start + _ADDED_AT_ONCE]) for start in starts]
        total, findings = level[0].compute()
        if self.on_findings is not None:
            self.on_findings(findings)
        return total


class _Persisted(Sequence[Any]):
    """Parts whose batches the workers hold.

    If their client has closed, they are made anew where Dask now runs.
    """

    def __init__(self, batches: OnWorkers[Any]) -> None:
        self._batches = batches
        self._parts: Sequence[Any] = ()
        self._futures: list[Any] = []
        self._persist()

    def _persist(self) -> None:
        import dask

        work = dask.delayed(partial(_Kept.of, self._batches.open), traverse=False)
        self._parts = dask.persist(*map(work, self._batches.parts))
        distributed = sys.modules.get("distributed")
        self._futures = distributed.futures_of(self._parts[:1]) if distributed else []

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: Any) -> Any:
        if any(future.client.status != "running" for future in self._futures):
            self._persist()
        return self._parts[index]


@dataclass(frozen=True)
class _Kept:
    """One part, as a worker holds it.

    Attributes
    ----------
    batches : list
    findings : object or None
        What the reader noted while it read them.
    """

    batches: list[Any]
    findings: Any

    @classmethod
    def of(cls, open: Callable[[Any], Iterable[Any]], part: Any) -> _Kept:
        return cls(*_with_findings(list, open, part))


def _with_findings(
    add: Callable[[Iterable[Any]], _Sum], open: Callable[[Any], Iterable[Any]], part: Any
) -> tuple[_Sum, Any]:
    return add(open(part)), getattr(part, "findings", None)


def _add_both(add: Callable[[Iterable[Any]], _Sum], pairs: list[tuple[_Sum, Any]]) -> tuple[_Sum, Any]:
    return add([total for total, _ in pairs]), added(findings for _, findings in pairs)


def _changed(
    change: Callable[[Iterable[_Batch]], _Sum], open: Callable[[Any], Iterable[_Batch]], part: Any
) -> _Sum:
    return change(open(part))

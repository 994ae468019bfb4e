"""What no solver can avoid: one pass that reads the columns and takes the logarithm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

BLOCK_ROWS = 1 << 16  # the quotient is still in cache when its logarithm is taken


def read_once(catch: np.ndarray, effort: np.ndarray, others: Sequence[np.ndarray], threads: int) -> None:
    def read(block: slice) -> None:
        cpue = catch[block] / effort[block]
        np.log(cpue, out=cpue)
        for column in others:
            column[block].max()

    _for_each_block(read, len(catch), threads)


def log_cpue(catch: np.ndarray, effort: np.ndarray, threads: int) -> np.ndarray:
    """Return the response for solvers that need it as a column, at the floor's own speed."""
    response = np.empty(len(catch))

    def fill(block: slice) -> None:
        np.log(np.divide(catch[block], effort[block], out=response[block]), out=response[block])

    _for_each_block(fill, len(catch), threads)
    return response


def _for_each_block(work: Callable[[slice], None], rows: int, threads: int) -> None:
    blocks = [slice(start, start + BLOCK_ROWS) for start in range(0, rows, BLOCK_ROWS)]

    def work_through(share: Sequence[slice]) -> None:
        for block in share:
            work(block)

    if threads == 1 or len(blocks) == 1:
        work_through(blocks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work_through, [blocks[first::threads] for first in range(threads)]))

"""Delimited text as a stream of blocks of whole lines, split into cells on several threads."""

from __future__ import annotations

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from fishpower._arrays import Floats, Ints
from fishpower._core.tables.fields import Dictionary, Stop
from fishpower.tables.layout import LONGEST_LINE

BLOCK_BYTES = 1 << 22
# The last block that has rows is made at least this long, so that it holds the whole foot of the table.
FOOT_BYTES = 1 << 12
_MOST_BLOCKS_HELD = 8
# One thread reads and gathers for all the others, and cannot feed more.
_MOST_THREADS = 8
_SOMETHING = re.compile(rb'[^\x00-\x20",;|]')


class Piece(NamedTuple):
    """What fields.split returns."""

    n_rows: int
    lines: Ints  # of each row, counting from the start of the block
    labels: list[tuple[Ints, Dictionary]]
    numbers: list[tuple[Floats, Ints, Dictionary]]  # values, and (row, code) of cells that are not plain
    counts: tuple[int, int, int, int]  # blank lines, comments, repeated headers, rows of several lines
    stop: Stop
    end: int  # the bytes and lines that were read: up to the start of the row that is amiss, if one is
    n_lines: int
    n_cells: int  # of that row


def read_blocks(stream: io.BufferedReader) -> Iterator[bytearray]:
    """Yield the rest of a stream in blocks that end with a line. They are read: a mapped file piles up."""
    rest = bytearray()
    while True:
        block = bytearray(len(rest) + BLOCK_BYTES)
        block[: len(rest)] = rest
        size = len(rest) + stream.readinto(memoryview(block)[len(rest) :])
        if size == len(rest) or len(rest) > LONGEST_LINE:
            if rest:
                yield rest + b"\n"
            return
        # A CR at the very end may be the first half of a CRLF.
        cut = block.rfind(b"\n", 0, size) + 1
        cut = max(cut, block.rfind(b"\r", cut, size - 1) + 1)
        rest = block[cut:size]
        del block[cut:]
        if block:
            yield block


def with_foot(blocks: Iterable[bytearray], trim: Callable[[bytearray], None]) -> Iterator[bytearray]:
    """Yield the blocks. trim is first given the last one that has rows, to shorten in place."""
    held: deque[bytearray] = deque()
    for block in blocks:
        keep = 0 if _SOMETHING.search(block, FOOT_BYTES) else _MOST_BLOCKS_HELD
        while len(held) > keep:
            yield held.popleft()
        held.append(block)
    last = held[0] if len(held) == 1 else bytearray().join(held)
    trim(last)
    if last:
        yield last


def split_blocks(
    blocks: Iterable[bytearray], split: Callable[[bytearray], Piece], threads: int
) -> Iterator[tuple[Piece, bytearray]]:
    """Yield each piece, in order, with its block. A piece that stops short is the last."""
    opened: tuple[Piece, bytearray] | None = None
    for piece, block in _in_order(blocks, split, min(threads, _MOST_THREADS)):
        if opened is not None:
            # The block began inside a quoted cell, so what was made of it alone is void.
            block = opened[1] + block
            piece, opened = split(block), None
        if piece.stop == Stop.OPEN_QUOTE and len(block) - piece.end <= LONGEST_LINE:
            rest = block[piece.end :]
            opened, piece = (split(rest), rest), piece._replace(stop=Stop.DONE)
        yield piece, block
        if piece.stop != Stop.DONE:
            return
    if opened is not None:
        yield opened


def _in_order(
    blocks: Iterable[bytearray], split: Callable[[bytearray], Piece], threads: int
) -> Iterator[tuple[Piece, bytearray]]:
    if threads == 1:
        yield from ((split(block), block) for block in blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[tuple[Future[Piece], bytearray]] = deque()
        for block in blocks:
            running.append((pool.submit(split, block), block))
            if len(running) > threads + 1:
                future, oldest = running.popleft()
                yield future.result(), oldest
        yield from ((future.result(), block) for future, block in running)

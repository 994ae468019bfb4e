"""CSV and its kin, read as a stream.

The text is cut into blocks of whole lines. A kernel splits each into cells, on several threads, and the
results are gathered in order into batches.
"""

from __future__ import annotations

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.tables import fields
from fishpower._core.tables.fields import Dictionary, Stop
from fishpower._errors import InputError
from fishpower.tables.formats import csv_dialect, totals_rows
from fishpower.tables.formats.csv_dialect import LONGEST_LINE, Decoder
from fishpower.tables.formats.text_table import TableHead, TextBatch, TextTable, Vocabulary
from fishpower.tables.notes import counted, quoted
from fishpower.tables.options import MARK_NAMES, ReadOptions, option_remedy, override
from fishpower.tables.paths.origin import Origin
from fishpower.tables.source import joined_where
from fishpower.tables.values.labels import tidy
from fishpower.tables.values.number_text import NumberStyle, WrittenNumbers

BLOCK_BYTES = 1 << 22
# The last block that has rows is made at least this long, so that it holds the whole foot of the table.
FOOT_BYTES = 1 << 12
_MAX_BLOCKS_HELD = 8
# One thread reads and gathers for all the others, and cannot feed more.
_MAX_THREADS = 8
_SOMETHING = re.compile(rb'[^\x00-\x20",;|]')

BATCH_ROWS = 1 << 20
# Wide rows end a batch sooner, since all their distinct cells are held.
_BATCH_BYTES = 1 << 28
# A column with more labels than this is begun afresh with each batch, so that memory stays bounded.
_MAX_LABELS_KEPT = 1 << 17
_HEAD_BYTES = 1 << 16
_MAX_HEAD_BYTES = 1 << 22
_SKIPPED = ("blank line", "comment line", "repeated header")


class SplitBlock(NamedTuple):
    """One block as cells: what fields.split returns.

    Attributes
    ----------
    n_rows : int
    lines : ndarray of int, shape (n_rows,)
        The line of each row, counting from the start of the block.
    labels : list of (ndarray of int, Dictionary)
        For each column, the codes of shape (n_rows,) and the cells that they stand for.
    numbers : list of (ndarray, ndarray of int, Dictionary)
        For each column, the values of shape (n_rows,), the row and the code of each cell that is no plain
        number, of shape (n_odd, 2), and those cells.
    counts : tuple of int
        The blank lines, comments, repeated headers and rows of several lines.
    stop : Stop
        Why the kernel stopped.
    end, n_lines : int
        The bytes and the lines that were read: up to the start of the row that is amiss, if one is.
    n_cells : int
        The cells of that row.
    """

    n_rows: int
    lines: Ints
    labels: list[tuple[Ints, Dictionary]]
    numbers: list[tuple[Floats, Ints, Dictionary]]
    counts: tuple[int, int, int, int]
    stop: Stop
    end: int
    n_lines: int
    n_cells: int


def read_blocks(stream: io.BufferedReader) -> Iterator[bytearray]:
    """Yield the rest of a stream in blocks that end with a line. They are read: a mapped file piles up."""
    rest = bytearray()
    while True:
        block = fields.unfilled(len(rest) + BLOCK_BYTES)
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
        keep = 0 if _SOMETHING.search(block, FOOT_BYTES) else _MAX_BLOCKS_HELD
        while len(held) > keep:
            yield held.popleft()
        held.append(block)
    last = held[0] if len(held) == 1 else bytearray().join(held)
    trim(last)
    if last:
        yield last


def split_blocks(
    blocks: Iterable[bytearray], split: Callable[[bytearray], SplitBlock], threads: int
) -> Iterator[tuple[SplitBlock, bytearray]]:
    """Yield each piece, in order, with its block. A piece that stops short is the last."""
    opened: tuple[SplitBlock, bytearray] | None = None
    for piece, block in _in_order(blocks, split, min(threads, _MAX_THREADS)):
        if opened is not None:
            # The block began inside a quoted cell, so what was made of it alone is void.
            block = opened[1] + block
            piece = split(block)
            opened = None
        if piece.stop == Stop.OPEN_QUOTE and len(block) - piece.end <= LONGEST_LINE:
            rest = block[piece.end :]
            opened = (split(rest), rest)
            piece = piece._replace(stop=Stop.DONE)
        yield piece, block
        if piece.stop != Stop.DONE:
            return
    if opened is not None:
        yield opened


def _in_order(
    blocks: Iterable[bytearray], split: Callable[[bytearray], SplitBlock], threads: int
) -> Iterator[tuple[SplitBlock, bytearray]]:
    if threads == 1:
        yield from ((split(block), block) for block in blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[tuple[Future[SplitBlock], bytearray]] = deque()
        for block in blocks:
            running.append((pool.submit(split, block), block))
            if len(running) > threads + 1:
                future, oldest = running.popleft()
                yield future.result(), oldest
        yield from ((future.result(), block) for future, block in running)


def _line_namer(name: str, pieces: list[tuple[SplitBlock, int]]) -> Callable[[int], str]:
    """Return what names the line of each row of a batch. Only pieces that skip lines keep their numbers."""
    namers: list[Callable[[int], str]] = []
    for piece, first in pieces:
        lines = None if piece.lines[-1] == piece.n_rows - 1 else piece.lines.copy()
        namers.append(partial(_name_line, name, first, lines))
    return joined_where(namers, [piece.n_rows for piece, _ in pieces])


def _name_line(name: str, first: int, lines: Ints | None, row: int) -> str:
    return f"line {first + (row if lines is None else int(lines[row]))} of {name}"


class Delimited(TextTable):
    """A text file of delimited cells. It holds only its encoding and layout: each pass reads it again."""

    def __init__(self, origin: Origin, options: ReadOptions) -> None:
        super().__init__(origin, options)
        self._decoder = Decoder(origin, options.encoding, self._notes)
        self._layout = found = csv_dialect.find_layout(self._first_lines(), self.name, options)
        self._separator = chr(found.shape.separator)
        self._last: list[str] | None = None
        if self._separator != ",":
            self._notes.say("separator", f"separated by {MARK_NAMES.get(self._separator, self._separator)}")
        line = found.header.line + 1
        where = f"line {line} of {self.name}"
        names = tidy([self._decoder.text(cell.encode("latin-1"), where) for cell in found.header.cells])
        if found.has_row_names:
            self._notes.say("row names", "R's row names in the first column")
        if found.units:
            units = [_leniently(cell.encode("latin-1")) for cell in found.units.cells]
            self._note_units(found.units.line + 1, units)
        self._head = TableHead(names, line, found.sample)
        self._style = NumberStyle(options, self._notes, usually_point=self._separator in ", ")
        self._describe_head()

    def _first_lines(self) -> bytes:
        wanted = csv_dialect.HEAD_ROWS + (self.options.header_line or 0)
        head = b""
        with self._decoder.open() as stream:
            while len(head) < _MAX_HEAD_BYTES and max(head.count(b"\n"), head.count(b"\r")) <= wanted:
                more = stream.read(max(_HEAD_BYTES, len(head)))
                if not more:
                    return head
                head += more
        cut = max(head.rfind(b"\n"), head.rfind(b"\r", 0, -1)) + 1
        return head if len(head) - cut > LONGEST_LINE else head[:cut]

    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[TextBatch]:
        if numbers and self._style.decimal is None:
            # Known from the start, the mark lets the kernel read every plain number.
            sample = self._head.sample
            self._style.learn([row[k] for row in sample for k in numbers if k < len(row)])
        known = [(fields.Dictionary(), self._vocabulary(position)) for position in labels]
        pieces: list[tuple[SplitBlock, int]] = []
        n_rows = size = 0
        for piece, line in self._pieces(labels, numbers, threads):
            if n_rows >= BATCH_ROWS or size >= _BATCH_BYTES:
                yield self._gathered(pieces, known, None)
                pieces = []
                n_rows = 0
                size = 0
                for k, position in enumerate(labels):
                    if len(known[k][0]) > _MAX_LABELS_KEPT:
                        known[k] = (fields.Dictionary(), self._vocabulary(position))
            pieces.append((piece, line))
            n_rows = n_rows + piece.n_rows
            size = size + piece.end
        if pieces:
            yield self._gathered(pieces, known, self._last)

    def _texts_ahead(self, numbers: list[int]) -> Iterator[list[str]]:
        for piece, _ in self._pieces([], numbers, 1):
            cells = [cell for *_, texts in piece.numbers for cell in texts.since(0)]
            yield [_unquoted(_leniently(cell)) for cell in cells]

    def _pieces(
        self, labels: list[int], numbers: list[int], threads: int
    ) -> Iterator[tuple[SplitBlock, int]]:
        """Yield the pieces that have rows, each with the number of its block's first line."""
        positions = np.array(labels, np.int32), np.array(numbers, np.int32)

        def split(block: bytearray) -> SplitBlock:
            decimal = ord(self._style.decimal) if self._style.decimal else -1
            return SplitBlock(*fields.split(block, self._layout.shape, *positions, decimal))

        line = self._layout.first_line + 1
        counts = np.zeros(4, int)
        with self._decoder.open() as stream:
            stream.read(self._layout.offset)
            trimmed = with_foot(read_blocks(stream), self._trim_foot)
            for piece, block in split_blocks(trimmed, split, threads):
                if piece.stop != fields.Stop.DONE:
                    raise self._amiss(piece, block, line + piece.n_lines)
                if piece.n_rows:
                    yield piece, line
                line = line + piece.n_lines
                counts = counts + piece.counts
        *skipped, tall = counts.tolist()
        if things := [counted(count, thing) for count, thing in zip(skipped, _SKIPPED, strict=True) if count]:
            self._notes.say("skipped", f"{', '.join(things)} skipped")
        if tall:
            self._notes.say("tall", f"{counted(tall, 'row')} with a quoted cell of several lines")

    def _trim_foot(self, block: bytearray) -> None:
        """Cut the blank lines and notes off the end, and keep the cells of the last row."""
        shape = self._layout.shape
        blank = bytes(range(33)) + b'"' + bytes([shape.separator])
        notes = []
        self._last = []
        for _ in range(totals_rows.MAX_FOOTNOTES):
            filled = len(block.rstrip(blank))
            start = max(block.rfind(b"\n", 0, filled), block.rfind(b"\r", 0, filled)) + 1
            line = bytes(block[start : start + LONGEST_LINE].splitlines(keepends=True)[0]) if filled else b""
            rows = csv_dialect.split_lines([line], self._separator)
            if not rows or line.count(b'"') % 2 or not line.endswith((b"\n", b"\r")):
                break
            del block[start + len(line) :]
            cells = rows[0].cells
            is_ragged = not shape.named <= len(cells) <= shape.widest
            before = bytes(block[max(0, start - FOOT_BYTES) : start]).splitlines()
            after_blank = len(before) > 1 and not before[-1].strip(blank)
            if shape.named > 1 and totals_rows.is_footnote(cells, is_ragged, after_blank):
                notes.append(_leniently(cells[0].encode("latin-1")))
            elif is_ragged and self._drops_last is not False and self._is_totals(cells):
                self._note_totals(f"the foot of {self.name}")
                self._last = None
                del block[start:]
                break
            else:
                self._last = cells
                break
            del block[start:]
        self._note_footnotes(notes)

    def _is_totals(self, cells: list[str]) -> bool:
        return self.options.totals_row == "drop" or any(map(totals_rows.says_total, cells))

    def _amiss(self, piece: SplitBlock, block: bytearray, line: int) -> InputError:
        if piece.stop == fields.Stop.TOO_LONG:
            return csv_dialect.too_long(line, self.name)
        if piece.stop != fields.Stop.RAGGED:
            return InputError(
                f"A quote opens a cell on line {line} of {self.name}, and is not closed at the end of that "
                'cell. Remove it, or write the cell in quotes with each quote inside doubled ("").'
            )
        names = self._head.names[: self._layout.shape.named]
        found = piece.n_cells
        if found < len(names):
            fault = f"column {names[found] or found + 1!r} has none. Complete or delete the row"
        else:
            fault = f"it runs past the last column, {names[-1]!r}. Quote cells that hold the separator"
        text = _leniently(bytes(block[piece.end : piece.end + 200]).splitlines()[0])
        return InputError(
            f"The row at line {line} of {self.name} is ragged: {quoted(text)} has {counted(found, 'cell')} "
            f"where the header has {len(names):,}, so {fault}. If the file was misread, "
            f"{option_remedy('separator', ',' if self._separator == ';' else ';')} or "
            f"{override('header_line', self._head.line + 1)}, or the like."
        )

    def _gathered(
        self,
        pieces: list[tuple[SplitBlock, int]],
        known: list[tuple[fields.Dictionary, Vocabulary]],
        last: list[str] | None,
    ) -> TextBatch:
        where = _line_namer(self.name, pieces)
        starts = list(accumulate((piece.n_rows for piece, _ in pieces), initial=0))
        labels = []
        numbers = []
        for k, (dictionary, vocabulary) in enumerate(known):
            parts = [(piece.labels[k][0], dictionary.absorb(piece.labels[k][1])) for piece, _ in pieces]
            first = len(vocabulary.texts)
            vocabulary.extend(self._texts(dictionary, first, partial(_find_label, parts, where)))
            labels.append((vocabulary.labels(parts), vocabulary))
        for columns in zip(*(piece.numbers for piece, _ in pieces), strict=True):
            dictionary = fields.Dictionary()
            rows = np.concatenate(
                [odd[:, 0] + start for (_, odd, _), start in zip(columns, starts, strict=False)]
            )
            codes = np.concatenate([dictionary.absorb(texts)[odd[:, 1]] for _, odd, texts in columns])
            values = np.concatenate([values for values, _, _ in columns])
            numbers.append(WrittenNumbers(values, rows, codes, _odd_texts(dictionary.since(0))))
        return TextBatch(starts[-1], labels, numbers, where=where, last=last)

    def _texts(self, dictionary: fields.Dictionary, first: int, locate: partial[str]) -> list[str]:
        cells = dictionary.since(first)
        joined = b"".join(cells)
        if joined.isascii():
            texts = list(map(bytes.decode, cells))
        else:
            texts = []
            for code, cell in enumerate(cells, first):
                try:
                    texts.append(self._decoder.text(cell, self.name))
                except InputError:  # only now is the line worth looking for
                    texts.append(self._decoder.text(cell, locate(code)))
        return list(map(_unquoted, texts)) if b'"' in joined else texts


def _find_label(parts: list[tuple[Ints, Ints]], where: Callable[[int], str], code: int) -> str:
    return where(int(np.concatenate([entries[codes] == code for codes, entries in parts]).argmax()))


def _odd_texts(cells: list[bytes]) -> list[str]:
    """Return the text in a column of numbers. If it is times, nearly every row has a cell here."""
    joined = b"".join(cells)
    texts = list(map(bytes.decode if joined.isascii() else _leniently, cells))
    return list(map(_unquoted, texts)) if b'"' in joined else texts


def _leniently(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")


def _unquoted(cell: str) -> str:
    """Return a cell without its quotes. ="04" is how leading zeros are kept from a spreadsheet."""
    bare = cell.strip(" ")
    if len(bare) > 1 and bare[0] == bare[-1] == '"':
        cell = bare = bare[1:-1].replace('""', '"')
    return bare[2:-1] if len(bare) > 2 and bare.startswith('="') and bare.endswith('"') else cell

"""The kernel's quick paths, for usual rows and numbers, give what Python's float and csv give."""

import csv
import io
import random
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest

from fishpower._core.tables import fields
from fishpower.tables.formats.delimited import SplitBlock


def split(text, width, labels, numbers, decimal="."):
    shape = SimpleNamespace(
        named=width, width=width, widest=width, longest=1 << 20, header=b"h;h;h", separator=ord(";")
    )
    positions = np.array(labels, np.int32), np.array(numbers, np.int32)
    return SplitBlock(*fields.split(text.encode(), shape, *positions, ord(decimal) if decimal else -1))


def digits_with_a_mark(rng):
    digits = "".join(rng.choices(rng.choice(["0123456789", "09", "0"]), k=rng.randint(1, 21)))
    at = rng.randint(0, len(digits))
    return rng.choice(["", "", "-"]) + digits[:at] + rng.choice([".", ".", ""]) + digits[at:]


def near_a_tie(rng):
    low = rng.uniform(1, 2) * 2.0 ** rng.randint(-3, 53)
    middle = (Decimal(low) + Decimal(np.nextafter(low, np.inf))) / 2
    return f"{middle:.20f}"[: rng.randint(17, 20)]


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("draw", [digits_with_a_mark, near_a_tie, lambda rng: repr(rng.lognormvariate(0, 3))])
def test_numbers_are_rounded_as_python_rounds_them(draw, decimal):
    rng = random.Random(1)
    cells = [draw(rng) for _ in range(10_000)]
    values, odd, _ = split("\n".join([*cells, ""]).replace(".", decimal), 1, [], [0], decimal).numbers[0]
    is_read = ~np.isnan(values)
    assert odd[:, 0].tolist() == np.flatnonzero(~is_read).tolist() and is_read.mean() > 0.8
    assert values[is_read].tobytes() == np.array(list(map(float, cells)))[is_read].tobytes()


@pytest.mark.parametrize("stray", "./:-,xé")
def test_a_stray_character_anywhere_makes_a_cell_text(stray):
    numbers = [f"{'7' * whole}.{'3' * places}" for whole in range(1, 18) for places in range(19 - whole)]
    cells = [cell[:at] + stray + cell[at:] for cell in numbers for at in range(1, len(cell) + 1)]
    cells += [stray, "-" + stray] * 20
    assert len(split("\n".join([*cells, ""]), 1, [], [0]).numbers[0][1]) == len(cells)


def test_with_no_known_mark_only_whole_numbers_are_read():
    values = split("12\n1.5\n123456789012\n1,5\n" * 20, 1, [], [0], None).numbers[0][0]
    np.testing.assert_array_equal(values, [12, np.nan, 123456789012, np.nan] * 20)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_usual_rows_and_others_may_alternate(end):
    rng = random.Random(2)
    others = ["", ";;", "h;h;h", f'"a;{end}b";1;c', ";2;c", " a;3;c"]
    lines = [
        rng.choice(others) if rng.random() < 0.03 else f"{'v' * rng.randint(1, 140)};{k};{k % 7}"
        for k in range(3000)
    ]
    text = end.join([*lines, ""])
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=";")
    rows = [(row, reader.line_num - 1 - (end in row[0])) for row in reader if any(row) and row[0] != "h"]
    block = split(text, 3, [2], [1])
    codes, dictionary = block.labels[0]
    assert block.lines.tolist() == [line for _, line in rows]
    assert block.numbers[0][0].tolist() == [float(row[1]) for row, _ in rows]
    assert np.array(dictionary.since(0), str)[codes].tolist() == [row[2] for row, _ in rows]
    ragged = split(text + "1;2;3;4" + end + text, 3, [2], [1])
    assert (ragged.stop, ragged.n_rows, ragged.n_cells) == (fields.Stop.RAGGED, len(rows), 4)

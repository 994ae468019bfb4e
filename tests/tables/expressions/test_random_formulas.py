"""Random formulas, against the rules of the manual applied to one row at a time in plain Python."""

import datetime
import fnmatch
import math
import operator
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.tables.expressions.parser import FUNCTIONS
from tests.tables.rows import read

# Random labels often never occur, and the like.
pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

COLUMNS = {"number": ["a", "b", "c"], "text": ["gear", "port"], "time": ["shot", "hauled"], "truth": ["ok"]}
NUMBERS = [0.0, 1.0, 2.0, 3.0, 7.0, 10.0, 0.1, 0.7, 2.5, -0.5, -3.0, 54.3]
TEXTS = ["OTB", "otb", "OTM", "Brest", "é", "L'Ile"]


class Term(NamedTuple):
    text: str
    value: Callable  # of a row; None where missing


def strict(function):
    """A result is missing if a value in it is, or if it is no number."""

    def apply(*values):
        if any(value is None for value in values):
            return None
        with np.errstate(all="ignore"):
            found = function(*values)
        return None if found != found else found

    return apply


def on_floats(function):
    """numpy's scalars give infinities where Python's floats raise errors."""
    return strict(lambda *values: float(function(*map(np.float64, values))))


def both(left, right):
    if left is False or right is False:
        return False
    return None if left is None or right is None else True


def either(left, right):
    if left or right:
        return True
    return None if left is None or right is None else False


def half_away(number, decimals):
    scaled = abs(number) * 10**decimals
    if math.isinf(scaled):
        return number
    return math.copysign(math.floor(scaled) + (scaled % 1 >= 0.5), number) / 10**decimals


def choices(kind):
    return [
        ("if({}, {}, {})", ["truth", kind, kind], lambda test, yes, no: {True: yes, False: no}.get(test)),
        ("coalesce({}, {})", [kind, kind], lambda first, second: second if first is None else first),
        (
            "case when {} then {} when {} then {} end",
            ["truth", kind, "truth", kind],
            lambda test, first, other, second: first if test else (second if other else None),
        ),
        (
            "case when {} then {} else {} end",
            ["truth", kind, kind],
            lambda test, yes, no: yes if test else no,
        ),
    ]


ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
}
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
EQUALITIES = {"=": operator.eq, "!=": operator.ne}
ROUNDED = {"ln": np.log, "log": np.log, "log10": np.log10, "log2": np.log2, "log1p": np.log1p, "exp": np.exp}
ROUNDED |= {"sin": np.sin, "cos": np.cos, "radians": np.radians}
EXACT = {"sqrt": np.sqrt, "abs": abs, "floor": np.floor, "ceil": np.ceil, "-": operator.neg}
PARTS = {name: operator.attrgetter(name) for name in ("year", "month", "day", "hour")}
PARTS["quarter"] = lambda time: (time.month + 2) // 3
PARTS["week"] = lambda time: time.isocalendar().week
PARTS["dayofyear"] = lambda time: time.timetuple().tm_yday

# For each kind of result: how it is written, the kinds of its parts, and what it does to one row.
FORMS = {kind: choices(kind) for kind in COLUMNS}
FORMS["number"] += [
    *((f"({{}} {sign} {{}})", ["number"] * 2, on_floats(rule)) for sign, rule in ARITHMETIC.items()),
    *((f"{name}({{}})", ["number"], on_floats(rule)) for name, rule in EXACT.items()),
    *((f"{name}({{}})", ["time"], strict(rule)) for name, rule in PARTS.items()),
    ("least({}, {}, {})", ["number"] * 3, strict(min)),
    ("greatest({}, {})", ["number"] * 2, strict(max)),
    ("round({})", ["number"], strict(lambda number: half_away(number, 0))),
    ("round({}, 1)", ["number"], strict(lambda number: half_away(number, 1))),
    ("length({})", ["text"], strict(len)),
    ("({} * 1)", ["truth"], strict(float)),
    ("({} - {})", ["time"] * 2, strict(lambda later, earlier: (later - earlier).total_seconds() / 3600)),
]
# Their last bit is the library's choice, so no test or floor is put around them.
FORMS["rounded number"] = [
    *((f"{name}({{}})", ["number"], on_floats(rule)) for name, rule in ROUNDED.items()),
    ("{} ^ {}", ["number"] * 2, on_floats(operator.pow)),
    ("power({}, {})", ["number"] * 2, on_floats(operator.pow)),
]
FORMS["text"] += [
    ("upper({})", ["text"], strict(str.upper)),
    ("lower({})", ["text"], strict(str.lower)),
    ("left({}, 2)", ["text"], strict(lambda text: text[:2])),
    ("right({}, 2)", ["text"], strict(lambda text: text[-2:])),
    ("substr({}, 1, 3)", ["text"], strict(lambda text: text[:3])),
    ("({} || {})", ["text"] * 2, strict(operator.add)),
    ("concat({}, '-', {})", ["text"] * 2, strict(lambda left, right: f"{left}-{right}")),
]
FORMS["truth"] += [
    *(
        (f"({{}} + 0 {sign} {{}})", ["number"] * 2, strict(rule))
        for sign, rule in (ORDERS | EQUALITIES).items()
    ),
    *((f"({{}} {sign} {{}})", ["text"] * 2, strict(rule)) for sign, rule in EQUALITIES.items()),
    *((f"({{}} {sign} {{}})", ["time"] * 2, strict(rule)) for sign, rule in ORDERS.items()),
    ("({} >= '2020-01-01')", ["time"], strict(lambda time: time.year >= 2020)),
    ("({} and {})", ["truth"] * 2, both),
    ("({} or {})", ["truth"] * 2, either),
    ("(not {})", ["truth"], strict(operator.not_)),
    ("({} is null)", ["number"], lambda value: value is None),
    ("({} is not null)", ["text"], lambda value: value is not None),
    ("({} in (0.7, -3, 2))", ["number"], strict(lambda number: number in (0.7, -3, 2))),
    ("({} not in ('OTB', 'é'))", ["text"], strict(lambda text: text not in ("OTB", "é"))),
    ("({} like 'O_%')", ["text"], strict(lambda text: fnmatch.fnmatchcase(text, "O?*"))),
    ("({} ilike '%tb')", ["text"], strict(lambda text: text.lower().endswith("tb"))),
    (
        "({} between {} and {})",
        ["number"] * 3,
        lambda x, low, high: both(strict(operator.ge)(x, low), strict(operator.le)(x, high)),
    ),
]


def leaf(rng, kind):
    if kind == "number" and rng.random() < 0.3:
        number = rng.choice(NUMBERS)
        return Term(f"({number})", lambda row: number)
    if kind == "text" and rng.random() < 0.3:
        text = rng.choice(TEXTS)
        return Term("'" + text.replace("'", "''") + "'", lambda row: text)
    name = rng.choice(COLUMNS[kind])
    if kind == "truth":
        return Term(name, lambda row: strict(bool)(row[name]))
    return Term(name, operator.itemgetter(name))


def term(rng, kind, depth, form=None):
    if form is None and (depth <= 0 or rng.random() < 0.2):
        return leaf(rng, kind)
    text, kinds, rule = form or rng.choice(FORMS[kind])
    parts = [term(rng, part, depth - 1) for part in kinds]
    text = text.format(*(part.text for part in parts))
    return Term(f"({text})", lambda row: rule(*(part.value(row) for part in parts)))


@pytest.fixture(scope="module")
def logbook(tmp_path_factory):
    rng = random.Random(0)
    start = datetime.datetime(2019, 12, 20)
    times = [start + datetime.timedelta(minutes=rng.randrange(600_000)) for _ in range(9)]
    pools = {"number": NUMBERS, "text": TEXTS, "time": [start, *times], "truth": [1, 0] * 3}
    rows = [
        {"id": k} | {name: rng.choice([*pools[kind], None]) for kind in COLUMNS for name in COLUMNS[kind]}
        for k in range(40)
    ]
    table = pl.DataFrame(rows)
    table.write_csv(path := tmp_path_factory.mktemp("random") / "log.csv")
    return rows, [table, table.to_pandas(), path, list(table.iter_slices(14))]


def test_every_function_is_tried():
    written = " ".join(text for forms in FORMS.values() for text, _, _ in forms)
    assert [name for name in FUNCTIONS if f"{name}(" not in written] == []


@pytest.mark.parametrize("kind", ["number", "rounded number", "text", "truth"])
@pytest.mark.parametrize("rounds", [4, pytest.param(60, marks=pytest.mark.slow)])
def test_a_formula_gives_what_each_row_gives_alone(logbook, kind, rounds):
    rows, sources = logbook
    rng = random.Random(kind)
    n_tried = 0
    for form in FORMS[kind] * rounds:
        text, value = term(rng, kind, rng.randrange(1, 5), form)
        expected = [value(row) for row in rows]
        source = rng.choice(sources)
        try:
            if kind == "truth":
                kept = [
                    row["id"] for row, holds in zip(rows, expected, strict=True) if holds or not row["id"]
                ]
                assert read(source, ["id"], where=f"{text} or id = 0")["id"] == kept, text
            if kind == "text":
                assert read(source, [text])[text] == expected, text
            else:
                found = read(source, [], [text])[text]
                tolerance = 1e-14 if kind == "rounded number" else 0
                np.testing.assert_allclose(found, np.array(expected, float), rtol=tolerance, err_msg=text)
        except fp.InputError as error:
            assert "must name a column" in str(error), text
        else:
            n_tried += 1
    assert n_tried > 0.75 * rounds * len(FORMS[kind])

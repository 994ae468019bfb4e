"""Damaged files give a result or an InputError, and nothing else. `make fuzz` tries many more."""

import bz2
import csv
import gzip
import io
import lzma
import random
import sqlite3
import zipfile
from contextlib import suppress

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.tables.rows import read
from tests.tables.sheets import WRITERS, Merged

pytestmark = [
    pytest.mark.kernels,
    pytest.mark.fuzz,
    pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning"),
]

ROWS = [["v", "d", "c"], *([f"Bå {k % 3}", f"{k + 1}/04/2020", 999.5 + k] for k in range(20))]
SNIPPETS = [b'"', b'""', b",", b";", b"\t", b" ", b"\n", b"\r", b"\r\n", b"\0", b"\xff", b"\xc3", b"#", b"."]
SNIPPETS += [
    b"-",
    b"e9",
    b"NA",
    b"Total",
    b"sep=;\n",
    b"9" * 25,
    b"1,234",
    b"\xef\xbb\xbf",
    b"\xc2\xb2",
    b"inf",
]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 6])):
        at = rng.randrange(len(content) + 1)
        kind = rng.randrange(8)
        if kind < 3:
            content[at:at] = rng.choice(SNIPPETS)
        elif kind < 6:
            content[at : at + 1] = rng.randbytes(1)
        else:
            del content[at : at + rng.choice([1, 5, 40, len(content)])]
    return bytes(content)


def attempt(path, content):
    path.write_bytes(content)
    with suppress(fp.InputError):
        batch = fp.open_table(path).read(["v", "month(d)"], ["c"], threads=2)
        assert len(batch.numbers["c"]) == len(batch.labels["v"].codes.values) == batch.n_rows > 0
        assert batch.where(batch.n_rows - 1)
        return batch
    return None


def as_text(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


TEXTS = {
    "plain": as_text(ROWS).encode(),
    "quoted": as_text(ROWS, quoting=csv.QUOTE_ALL).encode(),
    "french": f"Titre\n{as_text(ROWS, delimiter=';')}Total;;20180\n".replace(".", ",").encode("cp1252"),
    "utf-16": as_text(ROWS, delimiter="\t").encode("utf-16"),
    "gzip": gzip.compress(as_text(ROWS).encode(), mtime=0),
    "bzip2": bz2.compress(as_text(ROWS).encode()),
    "xz": lzma.compress(as_text(ROWS).encode()),
    "subtotals": as_text([ROWS[0], ["", "", "kg"], *ROWS[1:3], ["Total", "", 2000], *ROWS[3:]]).encode(),
    "durations": as_text([ROWS[0], *([v, d, "05:30"] for v, d, _ in ROWS[1:])]).encode(),
    "tiny": b"v,d,c\nA,20200304,1\n",
}


@pytest.mark.parametrize("kind", TEXTS)
def test_damaged_text(tmp_path, shrink_blocks, kind, fuzz_rounds):
    shrink_blocks()
    rng = random.Random(kind)
    assert attempt(tmp_path / "log", TEXTS[kind]) is not None
    for _ in range(fuzz_rounds // 5):
        attempt(tmp_path / "log", mutated(TEXTS[kind], rng))


@pytest.mark.parametrize("kind", [*WRITERS, "parquet", "feather"])
def test_damaged_binary_files(tmp_path, kind, fuzz_rounds):
    path, rng = tmp_path / f"log.{kind}", random.Random(kind)
    if kind == "parquet":
        pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_parquet(path, compression="uncompressed")
    elif kind == "feather":
        pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_ipc(path)
    else:
        WRITERS[kind](path, {"A": [*ROWS, [Merged("A", 2), "1/04/2020", "#REF!"], [None, "1/04/2020", 1]]})
    whole = path.read_bytes()
    assert attempt(path, whole) is not None
    for _ in range(fuzz_rounds // (60 if kind == "xls" else 10)):  # each xls file starts a process
        attempt(path, mutated(whole, rng))
        if whole.startswith(b"PK"):  # past the checksums, to the XML itself
            attempt(path, rezipped(whole, lambda part: mutated(part, rng)))


@pytest.mark.parametrize("kind", ["rds", "rda", "sav", "dta", "xport", "por", "zsav", "zip", "arrow types"])
def test_damaged_files_of_other_programs(tmp_path, kind, fuzz_rounds):
    import pyreadstat
    import rdata

    path, rng = tmp_path / "log", random.Random(kind)
    table = pl.DataFrame(ROWS[1:], ROWS[0], orient="row").to_pandas().astype({"v": object, "d": object})
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(zipfile.ZipInfo("a.csv"), TEXTS["plain"], zipfile.ZIP_DEFLATED)
            archive.writestr(zipfile.ZipInfo("b.csv.gz"), TEXTS["gzip"])
    elif kind == "arrow types":
        months = table.d.str[-7:].astype("period[M]")
        table.assign(v=table.v.astype("category").cat.as_ordered(), d=months).to_parquet(
            path, compression=None
        )
    elif kind in ("rds", "rda"):
        table = table.astype({"v": "category"})
        getattr(rdata, f"write_{kind}")(path, table if kind == "rds" else {"d": table}, compression=None)
    elif kind == "por":
        pyreadstat.write_por(table.assign(v=table.v.str.replace("å", "a")), path)
    elif kind == "zsav":
        pyreadstat.write_sav(table, path, compress=True, variable_value_labels={"c": {999.5: "least"}})
    else:
        getattr(pyreadstat, f"write_{kind}")(table, path)
    whole = path.read_bytes()
    assert attempt(path, whole) is not None
    for _ in range(fuzz_rounds // 10):
        attempt(path, mutated(whole, rng))


WORDS = [
    "v",
    "d",
    "c",
    '"c"',
    "`v`",
    "1",
    "0",
    "2.5",
    "1e400",
    "'x'",
    "'%'",
    "'2020-04-03'",
    "''",
    "null",
    "true",
]
WORDS += ["c", "c", "c", "2", "year(d)"] * 4
SIGNS = [*"+-*/%^=<>", "!=", "||", "and", "or", "like", "not like"]


def formula(rng, depth):
    from fishpower.tables.expressions.parser import FUNCTIONS

    if depth == 0 or rng.random() < 0.2:
        return rng.choice(WORDS)
    a, b, c = (formula(rng, depth - 1) for _ in range(3))
    name = rng.choice(sorted(FUNCTIONS))
    forms = [f"{name}({', '.join([a, b, c][: FUNCTIONS[name][0]])})", f"({a} {rng.choice(SIGNS)} {b})"] * 3
    forms += [f"not {a}", f"-{a}", f"{a} is null", f"{a} in ({b}, {c})", f"{a} between {b} and {c}"]
    return rng.choice([*forms, f"case when {a} then {b} else {c} end", f"substr({a}, {b}, {c})"])


def test_any_formula_gives_values_or_a_refusal(fuzz_rounds):
    rng, n_read = random.Random(0), 0
    tables = [
        pl.DataFrame([*ROWS[12:16], [None] * 3], ROWS[0], orient="row"),
        dict.fromkeys("vdc", (None,) * 5),
    ]
    for _ in range(fuzz_rounds):
        text = formula(rng, rng.randrange(1, 4))
        text = mutated(text.encode(), rng).decode(errors="replace") if rng.random() < 0.2 else text
        for ask in ({"labels": [text]}, {"numbers": [text]}, {"labels": ["v"], "where": text}):
            with suppress(fp.InputError):
                (values,) = read(tables[rng.random() < 0.1], **ask).values()
                assert len(values) == 5 or "where" in ask
                n_read += 1
    assert n_read > fuzz_rounds // 4


def test_arithmetic_and_logic_are_those_of_sqlite(fuzz_rounds):
    rng = random.Random(1)

    def chain(terms, signs, depth):
        """Few parentheses, so that precedence decides."""
        one = [
            f"({chain(terms, signs, depth - 1)})" if depth and rng.random() < 0.3 else terms()
            for _ in range(3)
        ]
        return f"{one[0]} {rng.choice(signs)} {one[1]} {rng.choice(signs)} {one[2]}"

    def number():
        return chain(lambda: rng.choice(["a", "b", "-a", "b", "2.0"]), "+-*", 1) + " - a / 4"

    def test():
        return f"{rng.choice(['', 'not '])}{number()} {rng.choice(['<', '>=', '=', '<>'])} {rng.choice('ab')}"

    rows = [(k, *rng.choices([-2.0, 0.0, 1.0, 4.0, None], k=2)) for k in range(40)]
    base = sqlite3.connect(":memory:")
    base.execute("create table t (k, a, b)")
    base.executemany("insert into t values (?, ?, ?)", rows)
    for _ in range(fuzz_rounds // 10):
        condition, value = f"k = 0 or {chain(test, ['and', 'or'], 1)}", number()
        found = read(pl.DataFrame(rows, list("kab"), orient="row"), [], ["k", value], where=condition)
        expected = np.array(base.execute(f"select k, {value} from t where {condition}").fetchall(), float)
        np.testing.assert_array_equal(list(found.values()), expected.T)
    base.close()


@pytest.mark.parametrize(("at", "word"), [(44, 0xFFFFFF00), (64, 0xFFFFFF00), (48, 0x7FFFFF), (76, 0xFFFF)])
def test_an_xls_file_that_lies_about_its_sizes_neither_panics_nor_aborts(tmp_path, capfd, at, word):
    path = tmp_path / "log.xls"
    WRITERS["xls"](path, {"A": ROWS})
    whole = path.read_bytes()
    attempt(path, whole[:at] + word.to_bytes(4, "little") + whole[at + 4 :])
    assert attempt(path, whole[:700]) is None
    assert capfd.readouterr().err == ""


def test_an_ods_file_that_is_cut_short_does_not_hang(tmp_path):
    path = tmp_path / "log.ods"
    WRITERS["ods"](path, {"A": ROWS})
    assert (
        attempt(path, rezipped(path.read_bytes(), lambda part: part[: part.rindex(b"<table:table-row")]))
        is None
    )


def rezipped(content, change):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, change(part) if name.endswith(("sheet1.xml", "content.xml")) else part)
    return out.getvalue()


def test_cells_are_those_of_the_csv_module(tmp_path, shrink_blocks, fuzz_rounds):
    shrink_blocks()
    rng = random.Random(0)
    for _ in range(fuzz_rounds // 15):
        cells = ["x" + "".join(rng.choices('a,;" \n\ré', k=rng.randrange(30))) + "y" for _ in range(60)]
        rows = [["v", "w"], *zip(cells[::2], cells[1::2], strict=True)]
        (tmp_path / "log").write_bytes(as_text(rows, quoting=rng.choice([0, csv.QUOTE_ALL])).encode())
        found = fp.open_table(tmp_path / "log", separator=",").read(["v", "w"], [], threads=2).labels
        assert [label for own in found.values() for label in own.levels[own.codes.levels()]] == [
            *cells[::2],
            *cells[1::2],
        ]

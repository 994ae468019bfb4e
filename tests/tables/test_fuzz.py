"""Damaged files give a result or an InputError, and nothing else. `make fuzz` tries many more."""

import csv
import gzip
import io
import random
import zipfile
from contextlib import suppress

import polars as pl
import pytest

import fishpower as fp
from tests.tables.sheets import WRITERS
from tests.tables.small_blocks import shrink_blocks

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
    "tiny": b"v,d,c\nA,20200304,1\n",
}


@pytest.mark.parametrize("kind", TEXTS)
def test_damaged_text(tmp_path, monkeypatch, kind, fuzz_rounds):
    shrink_blocks(monkeypatch)
    rng = random.Random(kind)
    assert attempt(tmp_path / "log", TEXTS[kind]) is not None
    for _ in range(fuzz_rounds // 5):
        attempt(tmp_path / "log", mutated(TEXTS[kind], rng))


@pytest.mark.parametrize("kind", [*WRITERS, "parquet"])
def test_damaged_binary_files(tmp_path, kind, fuzz_rounds):
    path, rng = tmp_path / f"log.{kind}", random.Random(kind)
    if kind == "parquet":
        pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_parquet(path, compression="uncompressed")
    else:
        WRITERS[kind](path, {"A": ROWS})
    whole = path.read_bytes()
    assert attempt(path, whole) is not None
    for _ in range(fuzz_rounds // (60 if kind == "xls" else 10)):  # each xls file starts a process
        attempt(path, mutated(whole, rng))
        if whole.startswith(b"PK"):  # past the checksums, to the XML itself
            attempt(path, rezipped(whole, lambda part: mutated(part, rng)))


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


def test_cells_are_those_of_the_csv_module(tmp_path, monkeypatch, fuzz_rounds):
    shrink_blocks(monkeypatch)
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

"""Reading five columns of a clean logbook: fishpower's reader against polars' own read of them.

fishpower streams every batch, with its labels coded and every row's width checked, as a fit does. polars
returns one frame, with the types that it infers. The aim is at most 1.3 times polars' time.

    make bench ARGS="-k reading"
"""

from functools import partial

import numpy as np
import pytest
from inputs import stored
from isolation import Job, Way

ROWS = 4_000_000
THREADS = 2
LABELS, NUMBERS = ["vessel", "year", "stratum"], ["catch", "effort"]
CASES = ["numbered.csv", "named.csv", "wide.csv", "numbered.parquet", "named.parquet"]


def logbook(case: str):
    """Vessels are numbers or names. A wide file has twenty more columns, and a quarter of the rows."""
    import polars as pl

    rng = np.random.default_rng(0)
    n = ROWS // 4 if case.startswith("wide") else ROWS
    table = pl.DataFrame(
        {
            "vessel": rng.integers(0, 2000, n),
            "year": np.sort(rng.integers(1995, 2025, n)),
            "stratum": rng.integers(0, 200, n),
            "catch": rng.lognormal(5, 1, n),
            "effort": rng.uniform(1, 9, n).round(2),
        }
    )
    if case.startswith("wide"):
        table = table.with_columns(**{f"other{k}": rng.integers(0, 9999, n) for k in range(20)})
    return table if case.startswith("numbered") else table.with_columns(vessel=pl.format("FV-{}", "vessel"))


def digest(frame) -> list[float]:
    """Return sums that pair every label with its own row's numbers."""
    import polars as pl

    labels = frame.select(pl.col(LABELS).cast(pl.String).str.strip_prefix("FV-").cast(pl.Float64))
    return [frame.height, *(labels.to_numpy().T @ frame.select(NUMBERS).to_numpy()).ravel()]


def prepare_polars(path) -> Job:
    import polars as pl

    read = pl.read_csv if path.suffix == ".csv" else pl.read_parquet
    return Job(lambda: read(path, columns=LABELS + NUMBERS), digest)


def prepare_fishpower(path) -> Job:
    import polars as pl

    import fishpower as fp

    def batches():
        return fp.open_table(path).batches(LABELS, NUMBERS, THREADS)

    def answer(n_rows: int) -> list[float]:
        # The timed pass lets go of each batch, so the sums come from a second one.
        frames = (
            {name: own.levels.astype(str)[own.codes.levels()] for name, own in batch.labels.items()}
            | batch.numbers
            for batch in batches()
        )
        return [n_rows, *np.sum([digest(pl.DataFrame(frame))[1:] for frame in frames], axis=0)]

    return Job(lambda: sum(batch.n_rows for batch in batches()), answer)


def prepare_formulas(path, contender: str) -> Job:
    """Half the rows, by a label and a number, and a derived column."""
    import polars as pl

    import fishpower as fp

    def ours() -> float:
        source = fp.open_table(path, where="vessel != 'FV-7' and effort < 5")
        batches = source.batches(LABELS, ["ln(catch / effort)"], THREADS)
        return sum(batch.numbers["ln(catch / effort)"].sum() for batch in batches)

    def theirs() -> float:
        rows = pl.scan_csv(path).filter(pl.col("vessel") != "FV-7", pl.col("effort") < 5)
        return rows.select(*LABELS, y=(pl.col("catch") / pl.col("effort")).log()).collect()["y"].sum()

    return Job(ours if contender == "fishpower" else theirs, float)


def store(case: str, folder):
    """Return the file of a case, and its table."""
    table = logbook(case)
    write = table.write_csv if case.endswith(".csv") else table.write_parquet
    return stored(folder / case, write), table


@pytest.fixture(scope="module", params=CASES)
def file_and_sums(request, inputs):
    path, table = store(request.param, inputs)
    return path, digest(table)


@pytest.mark.parametrize("contender", ["fishpower", "polars"])
def test_reading(file_and_sums, contender, measure):
    path, expected = file_and_sums
    prepare = prepare_fishpower if contender == "fishpower" else prepare_polars
    check = partial(np.testing.assert_allclose, desired=expected, rtol=1e-10)
    measure(f"reading {path.name}", contender, [Way(partial(prepare, path))], check=check, threads=THREADS)


@pytest.mark.parametrize("contender", ["fishpower", "polars"])
def test_reading_with_formulas(inputs, contender, measure):
    path, table = store("named.csv", inputs)
    kept = table.filter((table["vessel"] != "FV-7") & (table["effort"] < 5))
    check = partial(
        np.testing.assert_allclose, desired=np.log(kept["catch"] / kept["effort"]).sum(), rtol=1e-10
    )
    ways = [Way(partial(prepare_formulas, path, contender))]
    measure("reading with a condition and a derived column", contender, ways, check=check, threads=THREADS)

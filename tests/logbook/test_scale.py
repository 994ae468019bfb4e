"""Streams, Dask, threads, processes and interruption."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from threadpoolctl import threadpool_info

import fishpower as fp

MODEL = {"year": "year", "stratum": ["area", "season"], "covariates": ["depth"], "weights": "effort"}


@pytest.fixture(scope="module")
def logbook():
    return fp.simulate_fleet(vessels=50, years=6, hauls=6000, zero_share=0.02, rng=5).logbook


def assert_same_fit(ours, theirs):
    assert (ours.n_obs, ours.rank, ours.dropped) == (theirs.n_obs, theirs.rank, theirs.dropped)
    for table in ("powers", "index"):
        mine = getattr(ours, table)()
        mine = mine if isinstance(mine, pl.DataFrame) else pl.from_pandas(mine)
        assert_frame_equal(mine, getattr(theirs, table)(), rel_tol=1e-9, abs_tol=1e-11)


@pytest.mark.kernels
@pytest.mark.parametrize("seed", range(4))
def test_any_cut_into_batches_gives_the_same_fit(logbook, seed):
    cuts = [0, 0, 1, *np.sort(np.random.default_rng(seed).integers(1, logbook.height, 9)), logbook.height]
    kinds = [lambda part: part, pl.DataFrame.to_pandas, pl.DataFrame.to_arrow, lambda part: part.to_dict()]
    batches = [kinds[k % 4](logbook[cuts[k] : cuts[k + 1]]) for k in range(len(cuts) - 1)]
    whole = fp.fit(logbook, **MODEL)
    for stream in (batches, lambda: iter(batches)):
        streamed = fp.fit(stream, **MODEL)
        assert_same_fit(streamed, whole)
        np.testing.assert_allclose(streamed.residuals(), whole.residuals(), atol=1e-10)
    once = fp.fit(iter(batches), **MODEL)
    assert_same_fit(once, whole)
    for second_pass in (once.residuals, lambda: once.index(se="robust")):
        with pytest.raises(fp.InputError, match="cannot be reread"):
            second_pass()


def test_rows_that_changed_after_the_fit_are_noticed(logbook):
    columns = {name: logbook[name].to_numpy().copy() for name in logbook.columns}
    fit = fp.fit(columns)
    columns["catch"][columns["catch"].argmax()] *= 1.01
    with pytest.raises(fp.InputError, match="changed since"):
        fit.residuals()


def random_batches(count, rows=20_000):
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield {
            "vessel": rng.integers(0, 100, rows),
            "stratum": rng.integers(0, 50, rows),
            "catch": rng.gamma(2, size=rows),
        }


def test_memory_follows_the_cells_and_not_the_rows():
    peaks = []
    for count in (2, 5, 50):
        tracemalloc.start()
        assert fp.fit(random_batches(count), effort=None).n_obs == 20_000 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def large_solve(seed):
    rng = np.random.default_rng(seed)
    return fp.solve(
        [rng.integers(0, 900, 200_000), rng.integers(0, 400, 200_000)], rng.normal(size=200_000), threads=2
    ).rss


@pytest.mark.kernels
def test_fits_on_several_python_threads_agree_and_leave_blas_as_it_was():
    alone = [large_solve(seed) for seed in range(8)]
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(large_solve, range(8))) == alone
    assert threadpool_info() == before


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize(
    "method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
def test_worker_processes_after_the_parent_has_used_its_threads(method):
    alone = [large_solve(seed) for seed in range(2)]
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map_async(large_solve, range(2)).get(120) == alone


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_an_endless_stream():
    program = (
        "import signal, numpy as np, fishpower as fp\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def batches():\n"
        "    while True:\n"
        "        yield dict.fromkeys(['vessel', 'stratum', 'catch', 'effort'], np.arange(10**6) % 99 + 1)\n"
        "        print(flush=True)\n"
        "fp.fit(batches())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_only(terminal, progress_at_once, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    fp.fit(random_batches(2), effort=None)
    shown = capsys.readouterr()
    assert ("Reading rows" in shown.err) == terminal
    assert shown.out == ""


def die_once(part, marker, partition_info=None):
    if partition_info and partition_info["number"] == 7 and not os.path.exists(marker):
        open(marker, "w").close()
        os._exit(1)
    return part


@pytest.mark.slow
def test_dask_on_worker_processes_with_one_lost_on_the_way(logbook, tmp_path):
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    frame, marker = dd.from_pandas(logbook.to_pandas(), npartitions=11), str(tmp_path / "died")
    fragile = frame.map_partitions(die_once, marker, meta=frame._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    whole = fp.fit(logbook, **MODEL)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster),
    ):
        fit = fp.fit(fragile, **MODEL)
        assert os.path.exists(marker)
        assert_same_fit(fit, whole)
        np.testing.assert_allclose(fit.residuals(), whole.residuals(), atol=1e-10)
        with pytest.raises(fp.InputError, match="partition"):
            fp.fit(frame.assign(catch=-frame["catch"]))


def test_dask_with_empty_partitions_and_derived_columns(logbook):
    dd = pytest.importorskip("dask.dataframe")
    dated = logbook.with_columns(Date=pl.date("year", "month", 15))
    frame = dd.from_pandas(dated.sort("year").to_pandas(), npartitions=8)
    model = {"year": "year(date)", "stratum": ["area", "quarter(date)"]}
    assert_same_fit(
        fp.fit(frame[frame["year"] > 2002], **model), fp.fit(dated.filter(pl.col("year") > 2002), **model)
    )

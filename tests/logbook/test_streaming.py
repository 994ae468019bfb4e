"""Every family, sandwich and diagnostic as passes: over spilled batches, and on Dask's workers."""

import errno
import os

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fishpower as fp
from fishpower import _spill
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

MODEL = {"year": "year", "covariates": "depth", "weights": "effort"}


@pytest.fixture(scope="module")
def logbook():
    sizes = {"vessels": 40, "years": 4, "areas": 3, "seasons": 1, "hauls": 1200}
    return fp.simulate_fleet(**sizes, presence=(0.97, 0.5), activity_sd=1, rng=5).logbook


def tables(fit):
    checks, areas = fp.diagnose(fit), {"A1-S1": 1, "A2-S1": 2, "A3-S1": 5}
    return [
        *(fit.index(se=se) for se in ("classical", "robust", "cluster")),
        fit.powers(se="cluster", cluster="month"),
        fit.area_index(areas, se="cluster"),
        pl.DataFrame({"value": np.append(fit.residuals(aligned=True), [fit.aic, fit.deviance])}),
        *(getattr(checks, name)() for name in ("terms", "steps", "influence", "histogram", "qq", "variance")),
    ]


@pytest.mark.parametrize("family", ["lognormal", "delta-lognormal", "delta-gamma", "poisson", "tweedie"])
@pytest.mark.kernels
def test_spilled_batches_give_every_table_of_the_whole(logbook, family, request, tmp_path):
    expected = tables(fp.fit(logbook, **MODEL, family=family))
    files = request.getfixturevalue("spilled")
    fit = fp.fit(list(logbook.iter_slices(330)), **MODEL, family=family, spill=tmp_path)
    for ours, theirs in zip(tables(fit), expected, strict=True):
        assert_frame_equal(ours, theirs, rel_tol=1e-5, abs_tol=1e-7)
    assert {folder for folder, _ in files} == {str(tmp_path)}


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_nothing(logbook, spilled, tmp_path, monkeypatch, fault):
    rounded_up = _spill._rounded_up

    def failing(size, unit):
        if size > 20_000 and unit == _spill._ALIGNMENT:
            raise fault
        return rounded_up(size, unit)

    monkeypatch.setattr(_spill, "_rounded_up", failing)
    with pytest.raises((fp.InputError, KeyboardInterrupt)) as raised:
        fp.fit(list(logbook.iter_slices(330)), family="poisson", spill=tmp_path)
    assert raised.value is fault or ("No space left" in str(raised.value) and "--spill" in str(raised.value))
    assert spilled and all(file.closed for _, file in spilled)
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_is_refused_before_the_fit(logbook, tmp_path):
    with pytest.raises(fp.InputError, match="does not exist"):
        fp.fit(logbook, spill=tmp_path / "nowhere")


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_a_shuffle_is_not_redone_for_each_partition(logbook, family):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    frame, loads = logbook.to_pandas(), []

    def load(k):
        loads.append(k)
        return frame.iloc[k::6]

    with dask.config.set(scheduler="sync"):
        shuffled = dd.from_map(load, range(6), meta=frame.iloc[:0]).shuffle("vessel")
        ours = fp.fit(shuffled, year="year", family=family).index(se="cluster")
    assert len(loads) <= 12
    assert_close(ours["se"], fp.fit(logbook, year="year", family=family).index(se="cluster")["se"], 1e-6)


def test_a_delta_fit_survives_a_lost_worker_and_outlives_its_cluster(logbook, tmp_path, monkeypatch):
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    from fishpower._passes import OnWorkers
    from fishpower.linear.glm.irls import Newton

    whole = fp.fit(logbook, **MODEL, family="delta-lognormal")
    expected, step, lost = whole.index(se="cluster"), Newton._step, []
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        monkeypatch.context() as patched,
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):

        def losing_a_worker(newton):
            if newton.steps == 2 and not lost:
                lost.append(max(held := client.has_what(), key=lambda worker: len(held[worker])))
                client.restart_workers(lost)
            return step(newton)

        patched.setattr(Newton, "_step", losing_a_worker)
        patched.setattr(OnWorkers, "__iter__", lambda _: pytest.fail("Rows were pulled to the client."))
        fit = fp.fit(dd.from_pandas(logbook.to_pandas(), npartitions=4), **MODEL, family="delta-lognormal")
        assert lost
        assert_close(fit.index(se="cluster")[["estimate", "se"]], expected["estimate", "se"], 1e-6)
    assert_close(fit.powers(se="robust")["se"], whole.powers(se="robust")["se"], 1e-6)

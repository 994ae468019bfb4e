"""The plots and the report of a logbook fit."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.cli import main

pytest.importorskip("matplotlib")
pytest.importorskip("jinja2")
pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def report_of(result, folder):
    fp.report.write(result, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def test_plots_draw_the_numbers_of_their_tables(logbook):
    checks = fp.diagnose(fit := fp.fit(logbook, year="year"))
    index, nominal = fp.report.plot_index(fit, reference=2002).axes[0].lines
    assert_allclose(index.get_ydata(), fit.index(2002)["estimate"])
    assert_allclose(nominal.get_ydata(), fit.index(2002)["nominal"])
    assert_allclose(
        fp.report.plot_powers(fit).axes[0].lines[0].get_ydata(), np.sort(fit.powers()["estimate"])
    )
    assert_allclose(fp.report.plot_steps(checks).axes[0].lines[-1].get_ydata(), fit.index()["estimate"])
    assert_allclose(
        fp.report.plot_cdi(fit).axes[-1].lines[-1].get_xdata(), checks.cdi().influence["influence"]
    )
    assert_allclose(fp.report.plot_variance(fit).axes[0].lines[-1].get_ydata(), checks.variance()["ratio"])
    assert_allclose(fp.report.plot_precision(fit).axes[0].lines[0].get_ydata(), fit.powers()["se"])
    register = fit.powers().select(vessel="level", length="estimate")
    line = fp.report.plot_traits(fit, register, log="length").axes[0].lines[-1]
    assert_allclose(line.get_ydata(), line.get_xdata(), atol=1e-9)
    stems = fp.report.plot_time_correlation(fit, "month", lags=3).axes[0].lines[-1]
    assert_allclose(stems.get_ydata(), checks.time_correlation("month", lags=3)["correlation"])
    stems = fp.report.plot_space_correlation(fit, "depth", "month", degrees=False).axes[0].lines[-1]
    assert_allclose(stems.get_xdata(), checks.space_correlation("depth", "month", degrees=False)["distance"])
    bars = fp.report.plot_terms(fit).axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(100 * checks.terms()["cumulative"][-1])


def test_hostile_labels_stay_text(logbook, tmp_path):
    name, labels = "_$x^$<b>", {"V01": "<script>alert(1)</script>", "V02": r"$\frac{a$"}
    hostile = logbook.with_columns(pl.col("vessel").replace(labels)).rename({"vessel": name})
    page = report_of(fp.fit(hostile, vessel=name, year="year"), tmp_path)
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert ": left out." not in page and page.count("<img") == 12


def test_what_cannot_be_had_is_left_out_with_its_reason(logbook, tmp_path):
    split = logbook.with_columns(pl.col("stratum") + (pl.col("vessel") < "V07").cast(pl.String))
    cases = {
        "Influence: left out. The model has no year": fp.fit(logbook),
        "Residuals: left out. This diagnostic needs a second pass": fp.fit(iter([logbook]), year="year"),
        "the design is disconnected": fp.fit(split, year="year"),
        "fits every row exactly": fp.fit(logbook[:1], year="year"),
    }
    for reason, fit in cases.items():
        page = report_of(fit, tmp_path)
        assert reason in page and "Fishing powers</h2>" in page


def test_a_fit_without_rows_gives_its_index(logbook, tmp_path):
    pooled = fp.combine([fp.reduce(logbook, year="year")])
    drawn = fp.report.plot_index(pooled).axes[0].lines[0].get_ydata()
    assert_allclose(drawn, fp.fit(logbook, year="year").index()["estimate"])
    page = report_of(pooled, tmp_path)
    assert "Abundance index</h2>" in page and "Fishing powers</h2>" not in page


def test_the_command_reports_what_it_writes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fleet = fp.simulate_fleet(vessels=10, years=4, hauls=1500, zero_share=0.4, rng=1)
    lon, lat = np.random.default_rng(1).integers(40, 50, (2, 1500))
    fleet.logbook.with_columns(lon=lon, lat=lat).write_csv("log.csv")
    fleet.powers.select(vessel="level", length=20 * pl.col("estimate")).write_csv("traits.csv")
    words = "fit log.csv --year year --covariate depth --family delta-gamma --se robust --reference-year 2002"
    words += " --out . --diagnostics --time year,month --coordinates lon,lat --traits traits.csv"
    assert main(words.split()) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page and "Relative to 2002" in page and "robust" in page and ": left out." not in page
    assert f"{pl.read_csv('index.csv')['upper'][-1]:.4f}" in page
    assert f"{pl.read_csv('diagnostic_traits.csv')['estimate'][1]:.4f}" in page
    assert len(list(tmp_path.glob("diagnostic_*.csv"))) == 13

    assert main(["fit", "log.csv", "--out", "quick", "--no-report", "--time", "dat"]) == 0
    assert "There is no column 'dat'" in capsys.readouterr().err
    assert (tmp_path / "quick/powers.csv").exists() and not (tmp_path / "quick/report.html").exists()
    assert main(["fit", "log.csv", "--diagnostics"]) == 2


def test_a_report_from_python_shows_the_curves(logbook, tmp_path):
    fp.report.write(fp.fit(logbook.to_pandas(), stratum=None, splines={"depth": 3}), tmp_path / "report.html")
    assert "The effect of depth" in (tmp_path / "report.html").read_text(encoding="utf-8")

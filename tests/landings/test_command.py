import json
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.cli import cohort, landings
from fishpower.landings import Growth, cohort_analysis, load_numbers, raise_samples, simulate_landings
from fishpower.report import landings as plots

# Written by the first release. Never regenerate it: every later release must open it.
VERSION_1 = Path(__file__).parents[1] / "data" / "numbers_at_length_v1.json"
STOCK = {"Linf": 140, "K": 0.1, "M": 0.15, "terminal_exploitation": 0.75}
STOCK_FLAGS = ["--linf", 140, "--k", 0.1, "--m", 0.15, "--terminal-exploitation", 0.75]


@pytest.mark.usefixtures("unarranged_figures")
def test_examples_run_on_the_demo_files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("demo-output").mkdir()
    for module in (landings, cohort):
        for name, table in module.demo_files(np.random.default_rng(1)).items():
            table.write_csv(Path("demo-output", name))
        for line in module.EXAMPLE.replace("\\\n", "").splitlines():
            status, _, errors = command(*shlex.split(line)[1:])
            assert (status, errors) == (0, "")
    assert_allclose(pl.read_csv("cohort/cohort.csv")["N"][0], 400_000, rtol=0.05)
    assert all("<img" in Path(folder, "report.html").read_text() for folder in ("raised", "cohort"))
    status, _, errors = command("cohort", "raised/numbers.csv", *STOCK_FLAGS)
    assert status == 2
    assert "numbers.json" in errors


def test_the_commands_give_what_the_library_gives(command, tmp_path, no_report):
    stock = simulate_landings(recruits=100_000, days=12, rng=1)
    samples, calibration = stock.sample(headless=0.4, rng=1), stock.calibration(rng=1)
    words = []
    for name, table in {**samples._asdict(), "calibration": calibration}.items():
        table.write_csv(tmp_path / f"{name}.csv")
        words += [f"--{name}", tmp_path / f"{name}.csv"]
    options = (
        "--classes 20:80:5 --linf 140 --k 0.1 --k-se 0.01 --merge quarter=1,2 --se three-stage --step 0.1"
    )
    assert command("landings", *words[1:], *options.split(), "--out", tmp_path / "a")[0] == 0
    assert command("cohort", tmp_path / "a", *STOCK_FLAGS, "--out", tmp_path / "b")[0] == 0

    dorsal = fp.landings.fit_length_relation(calibration, x="dorsal", y="total")
    ventral = fp.landings.fit_length_relation(calibration, x="ventral", y="dorsal")
    raised = raise_samples(
        *samples,
        classes=range(20, 85, 5),
        conversions={"dorsal": dorsal, "ventral": [ventral, dorsal]},
        growth=Growth(Linf=140, K=0.1, K_se=0.01),
        merge={"quarter": [1, 2]},
        se="three-stage",
        step=0.1,
    )
    expected = cohort_analysis(raised, **STOCK)
    assert_allclose(pl.read_csv(tmp_path / "b/cohort.csv"), expected.table, rtol=1e-9)
    assert_allclose(pl.read_csv(tmp_path / "b/gears.csv")["se"], expected.F_by_gear["se"], rtol=1e-9)
    assert_allclose(pl.read_csv(tmp_path / "b/covariance.csv").drop("term"), expected.covariance, rtol=1e-7)

    bars = plots.plot_variance_stages(raised).axes[0].patches
    assert_allclose(sum(bar.get_height() for bar in bars), 13)
    assert_allclose(plots.plot_cohort(expected).axes[1].lines[0].get_ydata(), expected.F)


def test_version_1_still_opens(tmp_path):
    stored, content = load_numbers(VERSION_1), json.loads(VERSION_1.read_text())
    assert stored.lower_lengths.tolist() == [20, 40, 60]
    assert stored.covariance.tolist() == content["covariance"]
    assert stored.growth == Growth(Linf=140, K=0.1, Linf_se=5, K_se=0.01, correlation=-0.8)
    with pytest.warns(fp.FishpowerWarning, match="no sample"):
        result = cohort_analysis(stored, **STOCK)
    assert result.gears == ["net", "trawl"]
    assert_allclose(result.N[-1], content["numbers"][-1] / 0.75)
    assert_allclose(result.covariance[2, 2], content["covariance"][2][2] / 0.75**2)
    stored.save(tmp_path / "again.json")
    assert load_numbers(tmp_path / "again.json").table.equals(stored.table)


def test_an_unknown_variance_survives_the_file(tmp_path):
    trip = {name: [1] for name in ("boat", "length", "box_weight", "boat_weight")} | {"landed_weight": [9]}
    with pytest.warns(fp.FishpowerWarning, match="Only one trip"):
        raise_samples(trip, day=None, box=None).save(tmp_path / "numbers.json")
    stored = load_numbers(tmp_path)
    assert stored.numbers.tolist() == [9]
    assert np.isnan(stored.covariance).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: json.dumps(content | {"version": 2}), "version 2.*Upgrade"),
        (lambda content: json.dumps(content | {"format": "other"}), "does not hold numbers"),
        (lambda content: json.dumps(content | {"numbers": [1, 2]}), "damaged"),
        (lambda content: json.dumps(content | {"numbers": [1, 2, 3]}), "do not add up"),
        (lambda content: json.dumps(content | {"gears": 3}), "damaged"),
        (lambda content: json.dumps(content)[:200], "cut short"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(command, tmp_path, change, message):
    (tmp_path / "numbers.json").write_text(change(json.loads(VERSION_1.read_text())))
    with pytest.raises(fp.InputError, match=message):
        load_numbers(tmp_path)
    assert command("cohort", tmp_path, *STOCK_FLAGS, "--out", tmp_path / "out")[0] == 2
    assert not (tmp_path / "out").exists()

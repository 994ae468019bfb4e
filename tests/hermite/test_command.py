"""`fishpower hermite`, its report and its plots."""

import json

import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp

AWKWARD = r"<b>$\frac$"

# The last vessel of a simulated fleet has a rho of 0.05.
pytestmark = pytest.mark.filterwarnings("ignore:For vessel.*rho is below")


@pytest.fixture(scope="module")
def tows():
    simulated = fp.hermite.simulate_tows(vessels=2, hauls=150, rng=0)
    return simulated.with_columns(pl.col("vessel").replace("V2", AWKWARD))


@pytest.mark.usefixtures("unarranged_figures")
def test_command_writes_the_librarys_numbers_and_a_report(tows, command, tmp_path):
    pl.concat([tows, tows[:3].with_columns(vessel=pl.lit("Rare"))]).write_csv(tmp_path / "tows.csv")
    out = tmp_path / "out"
    flags = ["--reference", "V1", "--stratum", "stratum", "--seed", 3, "--at", 2000, "--out", out]
    status, printed, warned = command("hermite", tmp_path / "tows.csv", *flags)
    assert status == 0
    assert (printed + warned).count("Left out for fewer than 30 hauls: Rare") == 1
    with pytest.warns(fp.FishpowerWarning):
        result = fp.hermite.power_functions(tmp_path / "tows.csv", reference="V1", stratum="stratum", rng=3)
    tables = {
        "powers": result.powers(),
        "power_functions": result.curves(at=2000),
        "expected_effort": result.curves("effort", at=2000),
        "expected_catch": result.curves("catch"),
        "local_powers": result.local_powers(),
    }
    for name, table in tables.items():
        assert_allclose(pl.read_csv(out / f"{name}.csv")["estimate", "lower"], table["estimate", "lower"])
    assert pl.read_csv(out / "coefficients.csv").height == 2 * 2 * 31
    assert pl.read_csv(out / "mean_scores.csv")["n"].sum() == 4 * 300
    assert json.loads((out / "summary.json").read_text())["left_out"] == {"Rare": "fewer than 30 hauls"}
    page = (out / "report.html").read_text()
    assert page.count("<img") == 7
    assert AWKWARD not in page
    assert "&lt;b&gt;" in page


def test_command_explains_bad_input(tows, command, tmp_path):
    tows.write_csv(tmp_path / "tows.csv")
    status, _, said = command(
        "hermite", tmp_path / "tows.csv", "--reference", "V7", "--out", tmp_path / "out"
    )
    assert status == 2
    assert "no reference vessel 'V7'" in said
    assert not (tmp_path / "out").exists()


def test_plots_draw_the_results_numbers(tows):
    result = fp.hermite.power_functions(tows.to_pandas(), reference="V1", se=None)
    (panel,) = fp.report.plot_power_functions(result).axes
    catches, powers = panel.lines[-1].get_data()
    assert_allclose(powers, result.power(AWKWARD, catches))
    efforts, catches = fp.report.plot_conditional_expectations(result, "V1").axes[1].lines[0].get_data()
    assert_allclose(catches, result.expected_catch("V1", efforts))
    with pytest.raises(fp.InputError, match="needs the result of"):
        fp.report.plot_score_clouds(result.anamorphosis("V1"))


def test_report_of_an_anamorphosis(tows, tmp_path):
    fp.report.write(fp.hermite.anamorphosis(tows["catch"]), tmp_path / "report.html")
    assert "variance_share" in (tmp_path / "report.html").read_text()

"""Several indices side by side."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fishpower as fp

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.fixture(scope="module")
def rows():
    return fp.simulate_fleet(vessels=10, years=6, hauls=1200, rng=1).logbook


def test_indices_are_scaled_on_their_common_years():
    new = {"year": [2001, 2002, 2003, 2004], "estimate": [1.0, 2, 4, 99], "cv": [0.1] * 4}
    old = {"year": [2003, 2002, 2001, 2000], "estimate": [80.0, 10, 10, 5]}
    compared = fp.compare({"new": new, "old": old})
    index = compared.index()
    assert_allclose(index["estimate"], [0.5, 1, 2, 49.5, 0.25, 0.5, 0.5, 4])
    assert index.filter(~pl.col("common"))["level"].to_list() == [2004, 2000]
    assert_allclose(index["upper"][1], np.exp(1.959964 * np.sqrt(np.log1p(0.01))))
    assert_allclose(compared.table["trend"], [1, np.sqrt(8) - 1])
    assert_allclose(compared.table["mean_difference", "largest_difference"], [[0, 0], [2 ** (2 / 3) - 1, 1]])
    assert_allclose(fp.report.plot_comparison(compared).axes[0].lines[1].get_ydata(), [0.25, 0.5, 0.5, 4])


def test_aic_is_compared_only_between_likelihoods_of_the_same_data(rows):
    def fit(data=rows, **options):
        return fp.fit(data, year="year", **options)

    fits = {
        "lognormal": fit(),
        "gamma": fit(family="gamma"),
        "delta": fit(family="delta-lognormal"),
        "ML": fit(random="vessel", reml=False),
        "REML": fit(random="vessel"),
        "fewer rows": fit(rows[1:]),
        "tonnes": fit(rows.with_columns(pl.col("catch") / 1000)),
        "weighted": fit(weights="effort"),
        "poisson": fit(family="poisson"),
    }
    table = fp.compare(fits).table
    assert table["aic_group"].to_list() == [1] * 4 + [None] * 5
    assert table["aic_note"][4:].str.head(4).to_list() == ["REML", "othe", "othe", "othe", "no l"]
    rate, plain = (rows["catch"] / rows["effort"]).to_numpy(), fits["lognormal"]
    density = stats.lognorm(np.sqrt(plain.rss / len(rate)), scale=rate / np.exp(plain.residuals()))
    assert table["aic"][0] == pytest.approx(2 * (plain.rank + 1) - 2 * density.logpdf(rate).sum())
    assert_allclose(table["delta_aic"][:4], table["aic"][:4] - table["aic"][:4].min())


def test_the_command_compares_runs_as_python_compares_fits(rows, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.write_csv("log.csv")
    earlier = rows.filter(pl.col("year") < pl.col("year").max())
    fp.fit(earlier, year="year").index(se="cluster").write_csv("<b>old.csv")
    for family in ("lognormal", "gamma"):
        command("fit", "log.csv", "--year", "year", "--family", family, "--se", "cluster", "--out", family)
    status, printed, _ = command("compare", "lognormal", "gamma", "<b>old.csv", "--out", "both")
    fits = {family: fp.fit(rows, year="year", family=family) for family in ("lognormal", "gamma")}
    expected = fp.compare(fits | {"<b>old.csv": fp.fit(earlier, year="year")}, se="cluster")
    assert status == 0 and "5 steps" in printed
    assert_allclose(
        pl.read_csv("both/indices.csv")["estimate", "upper"], expected.index()["estimate", "upper"]
    )
    assert_allclose(pl.read_csv("both/fits.csv")[:2]["n_obs", "aic"], expected.table[:2]["n_obs", "aic"])
    page = (tmp_path / "both/report.html").read_text(encoding="utf-8")
    assert "AIC prefers lognormal" in page and "<b>" not in page and page.count("<img") == 2

    (tmp_path / "gamma/summary.json").write_text("[1]")
    refused = {
        "two or more": ["lognormal"],
        "different names": ["lognormal", "lognormal"],
        "no index.csv": ["lognormal", "both"],
        "not as fishpower wrote": ["lognormal", "gamma"],
        "would replace an input": ["lognormal", "<b>old.csv", "--out", "lognormal"],
    }
    for reason, words in refused.items():
        status, _, error = command("compare", *words)
        assert status == 2 and reason in error


def test_other_kinds_of_result_and_steps_within_a_year(rows):
    pooled = fp.combine([fp.reduce(rows, year="year")])
    compared = fp.compare({"whole": fp.fit(rows.to_pandas(), year="year"), "pooled": pooled})
    assert compared.table["largest_difference"].max() < 1e-9 and hasattr(compared.table, "iloc")
    monthly = fp.fit(rows, year=["year", "month"], stratum="area")
    assert fp.compare({"a": monthly, "b": monthly.index()[12:]}).index()["common"].sum() == 2 * 60
    with pytest.raises(fp.InputError, match="no year in common"):
        fp.compare({"monthly": monthly, "yearly": pooled})
    with pytest.raises(fp.InputError, match="^b: The model has no year"):
        fp.compare({"a": pooled, "b": fp.fit(rows)})
    with pytest.raises(fp.InputError, match="its own name"):
        fp.compare([pooled, pooled])

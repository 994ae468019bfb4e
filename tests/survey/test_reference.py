"""Survey indices against R and published values."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fishpower as fp

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

COD = {"catch": "cod_n", "distance": "distance_nm", "standard_distance": 1.75}
SURVEYS = {
    "georges_bank_haddock": (True, {"catch": "haddock_kg"}),
    "scotian_shelf_cod": (True, COD),
    "scotian_shelf_cod_1978_1987": (
        pl.col("year").is_between(1978, 1987) & pl.col("stratum").is_between(443, 466),
        COD,
    ),
}


def expected(reference, name):
    return json.loads((reference / f"expected/{name}.json").read_text())


@pytest.fixture(scope="module", params=SURVEYS)
def survey(request, reference):
    by_r = expected(reference, f"survey_{request.param}")
    rows, options = SURVEYS[request.param]
    tows = pl.read_csv(reference / "data" / by_r["file"], infer_schema_length=None, null_values="NA")
    areas = reference / "data" / by_r["strata_file"]

    def run(**more):
        return fp.survey.indices(tows.filter(rows), areas, area=by_r["area_column"], **options, **more)

    return run, by_r


def test_stratified_means(survey):
    run, by_r = survey
    table, means = run().table, pl.DataFrame(by_r["stratified_means"], infer_schema_length=None)
    theirs = {"estimate": "mean", "n_missed": "n_strata_missing", "n_one_tow": "n_strata_one_tow"}
    for name in ["year", "se", "n_tows", "n_zero", "area_sampled", *theirs]:
        assert_allclose(table[name], means[theirs.get(name, name)], rtol=1e-11)


@pytest.mark.parametrize(("response", "constant"), [("positive_only", None), ("plus_one", 1)])
def test_analysis_of_variance(survey, response, constant):
    run, by_r = survey
    with pytest.warns(fp.FishpowerWarning, match="interaction is significant"):
        result = run(method="model", constant=constant)
    for model, interaction in (("with_interaction", True), ("additive", False)):
        table, rows = result.anova(interaction=interaction), by_r["anova"][response][model]["anova_type2"]
        assert table["term"].to_list() == [row["term"] for row in rows]
        for name in ("df", "sum_sq", "F", "p"):
            assert_allclose(table[name], np.array([row[name] for row in rows], float), rtol=1e-9, atol=1e-300)
    assert np.isfinite(result.table.to_numpy()).all()
    assert np.linalg.eigvalsh(result.covariance).min() > 0


def test_taylor(survey):
    run, by_r = survey
    for name, value in run().taylor()._asdict().items():
        assert value == pytest.approx(by_r["taylor_power_law"][name], rel=1e-9)


def test_back_transformation(reference):
    truth = expected(reference, "backtransform")
    result = fp.survey.indices(reference / "data/survey_synthetic.csv", method="model")
    cells = result.cells().sort("stratum", "year")
    assert_allclose(cells["estimate"], truth["cell_mean"], rtol=1e-11)
    assert_allclose(result.table["estimate"], truth["annual_index"], rtol=1e-11)
    assert_allclose(result.covariance, truth["annual_covariance"], rtol=1e-10)
    assert_allclose(result.table["se"] ** 2, np.diag(truth["annual_covariance"]), rtol=1e-10)
    assert_array_equal(result.table["n_missed"], [0, 1, 0])


def test_delta_lognormal(reference):
    samples = pl.read_csv(reference / "data/delta_samples.csv", infer_schema_length=None)
    by_year = fp.survey.indices(
        samples.with_columns(stratum=1), {1: 5.0}, year="sample", catch="value", method="delta"
    ).table
    for name, truth in expected(reference, "delta_lognormal")["samples"].items():
        found, row = (
            fp.survey.delta_lognormal(samples.filter(sample=name)["value"]),
            by_year.filter(year=name),
        )
        wanted = (truth["mean"], truth["variance_of_mean"], truth["n"], truth["positive"])
        assert found == pytest.approx(wanted, rel=1e-11)
        assert (row["estimate"][0], row["se"][0] ** 2) == pytest.approx(wanted[:2], rel=1e-11)

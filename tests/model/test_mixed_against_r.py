"""Random terms, the negative binomial and the Tweedie's power, against lme4, glmmTMB and MASS."""

import json

import numpy as np
import polars as pl
import pytest

import fishpower as fp

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

NAMES = [
    *(f"mixed_bc_{name}" for name in ["binomial", "boundary", "fixed_vessel", "gamma", "tweedie", "vessel"]),
    *(f"mixed_bc_{name}" for name in ["vessel_year_stratum", "weighted_deficient"]),
    *(f"mixed_norway_{name}" for name in ["nested", "vessel", "vessel_year_stratum"]),
    *["mixed_scotian_binomial", "mixed_scotian_negbin", "negbin_scotian_cod", "tweedie_scotian_cod"],
]


def test_no_file_is_left_out(reference):
    stems = (path.stem for path in (reference / "expected").glob("*.json"))
    assert {stem for stem in stems if stem.split("_")[0] in ("mixed", "negbin", "tweedie")} == set(NAMES)


def rows_of(reference, expected):
    table = pl.read_csv(reference / "data" / expected["file"], infer_schema_length=None)
    condition = expected["row_filter"].replace("&", "AND").replace("==", "=")
    for column in table.columns:
        condition = condition.replace(f"!is.na({column})", f"{column} IS NOT NULL")
    table = table.filter(pl.sql_expr(condition))
    assert table.height == expected["rows_used"]
    return table.with_columns(last_digit=pl.col("tow") % 10) if "tow" in table else table


def fitted(table, model, method):
    terms = [*model["fixed"], *model["random"]]
    fit = fp.fit(
        table,
        catch=model["catch"],
        effort=model.get("effort"),
        vessel="vessel" if "vessel" in terms else None,
        stratum="stratum" if "stratum" in terms else None,
        year="year",
        factors=[term for term in model["fixed"] if term not in ("vessel", "stratum", "year")],
        covariates=model.get("covariates", ()),
        weights=model.get("weights"),
        family="delta-lognormal" if model["family"] == "binomial" else model["family"],
        random=[term.split(":") for term in model["random"]],
        reml=method == "REML" or not model["random"],
    )
    return fit.presence if model["family"] == "binomial" else fit


@pytest.mark.parametrize("name", NAMES)
def test_the_fits_are_those_of_r(reference, name):
    expected = json.loads((reference / "expected" / f"{name}.json").read_text(encoding="utf-8"))
    table, model, within = rows_of(reference, expected), expected["model"], expected["tolerance"]
    spread = within.get("variance_rel") or within["shape_rel"]
    # glmer's two shortcuts, nAGQ0 and nAGQ1, stop short of the Laplace maximum, and are not offered.
    for method in sorted({"REML", "ML"} & set(expected["fits"])):
        fit, r = fitted(table, model, method), expected["fits"][method]
        criterion = -2 * fit.log_likelihood
        if model["family"] in ("gamma", "tweedie"):  # R's density is that of the catch, and ours of the rate
            criterion += 2 * table.filter(pl.col(model["catch"]) > 0)[model["effort"]].log().sum()
        assert criterion == pytest.approx(r["criterion"], abs=within["criterion_abs"], rel=0)
        assert fit.rank == r["fixed_rank"]
        ours = {
            "sigma2": fit.sigma2,
            "dispersion": fit.sigma2,
            "power": fit.tweedie_power,
            "theta": fit.theta,
        }
        for key in ours.keys() & r.keys():
            assert ours[key] == pytest.approx(r[key], rel=spread)
        if "theta_se" in r:
            assert fit.theta_se == pytest.approx(r["theta_se"], rel=1e-4)
        index = fit.index(int(r["year"]["level"][0]))
        np.testing.assert_allclose(
            index["log_effect"], r["year"]["effect"], atol=within["effect_abs"], rtol=0
        )
        np.testing.assert_allclose(index["se"], r["year"]["se"], rtol=within["se_rel"])
        for column, slope in r.get("slopes", {}).items():
            ours = fit.effects(column).select("log_effect", "se").row(0)
            assert ours == pytest.approx((slope["estimate"], slope["se"]), rel=within["se_rel"])
        if model["random"]:
            assert_random_terms(fit, r["random"], within)


def assert_random_terms(fit, expected, within):
    variances = fit.variances().rows_by_key("term", named=True, unique=True)
    parameters = fit.parameters().with_columns(sd=np.sqrt(fit.covariance().diagonal()))
    for term, r in expected.items():
        assert variances[term]["n_levels"] == r["n_levels"]
        assert variances[term]["variance"] == pytest.approx(
            r["variance"], rel=within["variance_rel"], abs=within.get("variance_abs", 0)
        )
        if "blup" not in r:
            continue
        ours = pl.DataFrame({"level": r["level"]}).join(
            parameters.filter(term=term), "level", maintain_order="left"
        )
        np.testing.assert_allclose(ours["coefficient"], r["blup"], atol=within["blup_abs"], rtol=0)
        if variances[term]["variance"]:
            np.testing.assert_allclose(ours["sd"], r["pev_sd"], rtol=within["variance_rel"])

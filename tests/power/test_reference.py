"""Real logbooks from British Columbia and Norway, against R's lm."""

import json

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

# Only the choice of species or gear: dropping the unusable rows is the library's job.
SUBSETS = {
    "bc_trawl_1996_2007_ocean_perch": None,
    "bc_trawl_2006_ocean_perch": pl.col("species") == "ocean_perch",
    "norway_redfish_all_gears": None,
    "norway_redfish_bottom_trawl": pl.col("gear") == "Bunntrål",
}


@pytest.fixture(params=SUBSETS)
def case(request, reference, tmp_path):
    expected = json.loads((reference / "expected" / f"{request.param}.json").read_text(encoding="utf-8"))
    path = reference / "data" / expected["file"]
    if (subset := SUBSETS[request.param]) is not None:
        rows = pl.read_csv(path, infer_schema=False).filter(subset)
        path = tmp_path / "subset.csv"
        rows.write_csv(path)
    assert expected["models"]
    return path, expected


def columns_of(model, columns):
    crossed = model["stratum"] != "stratum"
    return {
        "catch": columns["catch"],
        "effort": columns["effort"],
        "vessel": columns["vessel"],
        "stratum": [columns["year"], columns["stratum"]] if crossed else columns["stratum"],
        "year": columns["year"] if "year_effects" in model else None,
        "weights": columns["effort"] if model["weights"] == "effort" else None,
    }


def level(label):
    return int(label) if label.isdigit() else label


def assert_effects(table, expected):
    by_label = {row["level"]: row for row in expected}
    assert table.height == len(by_label)
    rows = [by_label[str(label)] for label in table["level"]]
    assert table["n"].to_list() == [row["n"] for row in rows]
    assert table["estimable"].to_list() == [row["estimable"] for row in rows]
    assert_close(table["log_effect"], [row["effect"] for row in rows])
    assert_close(table["se"], [row["se"] for row in rows])


def assert_anova(table, expected, stratum):
    names = {"stratum": stratum if isinstance(stratum, str) else ":".join(stratum)}
    by_term = {row["term"]: row for row in table.iter_rows(named=True)}
    assert len(by_term) == len(expected)
    for theirs in expected:
        ours = by_term[names.get(theirs["term"], theirs["term"])]
        assert ours["df"] == theirs["df"]
        assert_close([ours["sum_sq"], ours["F"]], [theirs["sum_sq"], theirs["F"]])
        if theirs["p"] is not None:
            # scipy's tail underflows to zero a little sooner than R's.
            assert ours["p"] == pytest.approx(theirs["p"], rel=1e-8, abs=1e-280)


def test_every_model_agrees_with_r(case):
    path, expected = case
    for name, model in expected["models"].items():
        columns = columns_of(model, expected["columns"])
        fit = fp.fit(path, **columns)
        counts = [model[key] for key in ("n", "rank", "df_residual", "n_components")]
        assert [fit.n_obs, fit.rank, fit.df_residual, fit.n_components] == counts, name
        assert_close([fit.rss, fit.sigma2], [model["rss"], model["sigma2"]])
        assert fit.effects("stratum", se=None).height == model["n_strata"]

        powers = fit.powers(reference=level(model["reference_vessel"]))
        assert_effects(powers, model["vessel_effects"])
        rows_per_component = np.bincount(powers["component"].to_numpy(), powers["n"].to_numpy())[1:]
        assert rows_per_component.tolist() == model["rows_per_component"], name
        if columns["year"]:
            assert_effects(fit.index(reference=level(model["reference_year"])), model["year_effects"])
        assert_anova(fit.anova(), model["anova_type2"], columns["stratum"])


def test_the_command_agrees_with_r(case, command, tmp_path):
    path, expected = case
    for name, model in expected["models"].items():
        out = tmp_path / name
        words = ["--out", out, "--no-report", "--reference-vessel", model["reference_vessel"]]
        for flag, value in columns_of(model, expected["columns"]).items():
            if value:
                words += [f"--{flag}", value if isinstance(value, str) else ",".join(value)]
        if "year_effects" in model:
            words += ["--reference-year", model["reference_year"]]
        status, _, errors = command("fit", path, *words)
        assert status == 0, errors
        assert model["n_components"] == 1 or "warning: " in errors
        assert_effects(pl.read_csv(out / "powers.csv"), model["vessel_effects"])
        if "year_effects" in model:
            assert_effects(pl.read_csv(out / "index.csv"), model["year_effects"])
        facts = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        assert (facts["n_obs"], facts["rank"]) == (model["n"], model["rank"])
        assert_close(facts["rss"], model["rss"])

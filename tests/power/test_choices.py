"""Core fleets, curves, creep, area weights and standardised effort, against statsmodels and pandas."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower._result import model_of
from fishpower.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

MODEL = {"year": "year", "stratum": "area"}
AREAS = {"A1": 1.0, "A2": 5.0, "A3": 2.5}
SIZES = np.array(list(AREAS.values()))
KNOTS = [60.0, 120.0, 200.0, 350.0]
FAMILIES = ["lognormal", "poisson", "gamma", "delta-lognormal", "delta-gamma"]


@pytest.fixture(scope="module")
def hauls():
    table = fp.simulate_fleet(vessels=22, years=4, areas=3, hauls=900, rng=3).logbook
    table = pd.DataFrame(table.to_dict(as_series=False))
    table["catch"] *= np.exp(np.sin(table.depth / 70) + 0.2 * (table.area == "A2") * (table.year - 2001))
    table["patchy"] = table["catch"] * (np.random.default_rng(1).random(len(table)) < 0.6)
    table["y"] = np.log(table["catch"] / table.effort)
    table["cell"] = table.year.astype(str) + table.area
    return table


@pytest.fixture(scope="module")
def gappy(hauls):
    return hauls[~hauls.cell.isin(["2002A2", "2004A1"])].reset_index(drop=True)


def batches(table):
    return [table[start : start + 250] for start in range(0, len(table), 250)]


def natural(x, knots):
    """The truncated power basis of a natural spline, which shares nothing with the package's."""
    x, knots = np.asarray(x, float)[:, None] / 100, np.asarray(knots) / 100
    cubes = (np.maximum(x - knots[:-1], 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (
        knots[-1] - knots[:-1]
    )
    return np.hstack([x, cubes[:, :-1] - cubes[:, -1:]])


def peer(table, terms, family="lognormal", **errors):
    if family == "lognormal":
        return smf.ols(f"y ~ {terms}", table).fit(**errors)
    model = smf.glm(f"patchy ~ {terms}", table, family=sm.families.Poisson(), exposure=table.effort)
    return model.fit(scale="X2", tol=1e-12)


def picked(result, start):
    names = [name for name in result.params.index if name.startswith(start)]
    return result.params[names].to_numpy(), result.cov_params().loc[names, names].to_numpy()


def spread(slopes, covariance):
    return np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_core_fleet_is_the_fit_of_its_rows(hauls, family):
    model = MODEL | {"catch": "patchy", "family": family, "splines": {"depth": 3}}
    usable = hauls[hauls.patchy > 0] if family in ("lognormal", "gamma") else hauls
    rows = usable.groupby(["vessel", "year"]).size().unstack(fill_value=0)
    core = rows.index[((rows >= 3).sum(axis=1) >= 3) & (rows.sum(axis=1) >= 24)]
    inside = hauls.vessel.isin(core)
    fit = fp.fit(batches(hauls), min_years=3, min_rows=24, min_rows_per_year=3, **model)
    assert 1 < len(core) < 22
    assert_allclose(
        fit.index(se="robust")["se"], fp.fit(hauls[inside], **model).index(se="robust")["se"], 1e-6
    )
    assert fit.dropped["vessel outside the core fleet"] == (~inside).sum()
    assert fit.n_obs + sum(fit.dropped.values()) == len(hauls)
    share = hauls.patchy[inside].sum() / hauls.patchy.sum()
    assert f"{len(core)} of 22 vessels and {share:.1%} of the catch" in fit.summary()


def test_a_year_that_the_core_fleet_missed_is_named(hauls):
    stray = hauls[:1].assign(vessel="new", year=2009)
    with pytest.warns(fp.FishpowerWarning, match="core fleet fished in 2009"):
        fp.fit(pd.concat([hauls, stray]), min_rows=2, **MODEL)


@pytest.mark.parametrize(
    ("family", "se"),
    [("lognormal", "classical"), ("lognormal", "robust"), ("lognormal", "cluster"), ("poisson", "classical")],
)
def test_a_spline_agrees_with_statsmodels(hauls, family, se):
    knots = np.quantile(hauls.depth, np.linspace(0, 1, 5))
    table = hauls.join(pd.DataFrame(natural(hauls.depth, knots)).add_prefix("b"))
    errors = {
        "classical": {},
        "robust": {"cov_type": "HC1"},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(hauls.vessel)[0]}},
    }
    theirs = peer(table, "vessel + C(year) + area + b0 + b1 + b2 + b3", family, **errors[se])
    slopes, covariance = picked(theirs, "b")
    catch = "catch" if family == "lognormal" else "patchy"
    fit = fp.fit(batches(hauls), catch=catch, family=family, splines="depth", **MODEL)
    for reference, centre in [(None, hauls.depth), (150, [150])]:
        curve = fit.curve("depth", reference, se)
        contrasts = natural(curve["value"], knots) - natural(centre, knots).mean(axis=0)
        assert_allclose(curve["log_effect"], contrasts @ slopes, atol=1e-7)
        assert_allclose(curve["se"], spread(contrasts, covariance), 1e-6)


def test_curves_are_single_terms_and_predict_with_the_fitted_knots(hauls):
    fit = fp.fit(hauls, covariates="season", splines={"depth": KNOTS}, polynomials={"month": 3}, **MODEL)
    terms = "vessel + C(year) + area + season + natural(depth, KNOTS) + np.vander(month, 4)[:, :3]"
    theirs = smf.ols(f"y ~ {terms}", hauls).fit()
    table, expected = fit.anova(), sm.stats.anova_lm(theirs, typ=2)
    assert list(table["term"])[3:-1] == ["season", "spline(depth, 3)", "polynomial(month, 3)"]
    assert_allclose(table[["df", "sum_sq"]], expected[["df", "sum_sq"]], 1e-7)
    new = hauls[:3].assign(depth=[5.0, 130.0, 900.0])
    with pytest.warns(fp.FishpowerWarning, match="2 values of 'depth' lie outside"):
        assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new, scale="log"), theirs.predict(new), 1e-8)
    share = (
        model_of(fit).shares(4) @ model_of(fit).spec.curves[0].basis(hauls.depth.to_numpy())
        - natural(hauls.depth, KNOTS) @ picked(theirs, "natural")[0]
    )
    assert np.ptp(share) < 1e-8
    assert_allclose(
        model_of(fit).refit([1, 5]).rss, smf.ols("y ~ C(year) + np.vander(month, 4)[:, :3]", hauls).fit().ssr
    )


def test_a_delta_curve_has_both_parts(hauls):
    fit = fp.fit(hauls, catch="patchy", family="delta-lognormal", splines={"depth": KNOTS}, **MODEL)
    curve, terms = fit.curve("depth", 100, at=[70, 300]), "vessel + C(year) + area + natural(depth, KNOTS)"
    contrasts = natural([70, 300], KNOTS) - natural([100], KNOTS)
    parts = {
        "presence": smf.glm(f"I(1 * (patchy > 0)) ~ {terms}", hauls, family=sm.families.Binomial()),
        "positive": smf.ols(f"y ~ {terms}", hauls[hauls.patchy > 0]),
    }
    for name, model in parts.items():
        (slopes, covariance), own = picked(model.fit(), "natural"), curve[curve.part == name]
        assert_allclose(own["log_effect"], contrasts @ slopes, atol=1e-6)
        assert_allclose(own["se"], spread(contrasts, covariance), 1e-4)


def test_an_iterator_takes_given_knots(hauls):
    once, whole = (fp.fit(data, splines={"depth": KNOTS}, **MODEL) for data in (iter(batches(hauls)), hauls))
    assert_allclose(once.curve("depth")["upper"], whole.curve("depth")["upper"])
    for choice in ({"splines": "depth"}, {"polynomials": "depth"}, {"min_rows": 5}):
        with pytest.raises(fp.InputError, match="cannot be reread"):
            fp.fit(iter(batches(hauls)), **MODEL, **choice)


def test_knots_of_very_many_values_do_not_depend_on_the_batches(hauls, few_distinct_values):
    table = hauls.assign(x=np.random.default_rng(0).normal(size=len(hauls)))
    one, other = (
        model_of(fp.fit(data, splines="x", **MODEL)).spec.curves[0].knots for data in (table, batches(table))
    )
    assert one == other
    assert_allclose(one, np.quantile(table.x, np.linspace(0, 1, 5)), atol=0.06)


@pytest.mark.parametrize("family", [*FAMILIES, "tweedie"])
def test_creep_equals_a_fit_to_effort_raised_by_it(hauls, family):
    model = MODEL | {
        "catch": "patchy",
        "family": family,
        "tweedie_power": 1.4 if family == "tweedie" else None,
    }
    fit, plain = fp.fit(hauls, creep=0.03, **model), fp.fit(hauls, **model)
    raised = fp.fit(hauls.assign(effort=hauls.effort * 1.03 ** (hauls.year - 2001)), **model)
    columns = ["estimate", "se", "lower"]
    assert_allclose(fit.index(2002, "cluster")[columns], raised.index(2002, "cluster")[columns], 1e-6)
    assert_allclose(fit.area_index(AREAS)[columns], raised.area_index(AREAS)[columns], 1e-6)
    assert_allclose(fit.index()["nominal"], plain.index()["nominal"])
    assert_allclose(fit.predict(hauls), plain.predict(hauls))
    if family.startswith("delta"):
        assert_allclose(fit.presence.index()["estimate"], plain.presence.index()["estimate"])


def log_area_index(densities, known, empty):
    amounts = np.zeros(known.shape)
    amounts[known] = densities
    amounts *= SIZES
    if empty == "common":
        amounts = amounts[:, known.all(axis=0)]
    if empty == "impute":
        design = np.hstack([np.repeat(np.eye(4), 3, axis=0), np.tile(np.eye(3), (4, 1))[:, 1:]])
        model = sm.GLM(amounts[known], design[known.ravel()], sm.families.Poisson()).fit(tol=1e-13)
        amounts[~known] = model.predict(design[~known.ravel()])
    logs = np.log(amounts.sum(axis=1))
    return logs - logs.mean()


def fished(table):
    return pd.crosstab(table.year, table.area).to_numpy() > 0


@pytest.mark.parametrize("empty", ["impute", "common", "zero"])
@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_the_area_index_agrees_with_a_dense_delta_method(gappy, family, empty):
    cells, covariance = picked(peer(gappy, "0 + cell + vessel + depth", family), "cell")

    def index(logs):
        return log_area_index(np.exp(logs), fished(gappy), empty)

    slopes = np.column_stack(
        [(index(cells + step) - index(cells - step)) / 2e-4 for step in 1e-4 * np.eye(10)]
    )
    model = MODEL | {"catch": "catch" if family == "lognormal" else "patchy", "family": family}
    for crossed in ((), [["area", "year"]]):
        table = fp.fit(gappy, covariates="depth", factors=crossed, **model).area_index(AREAS, empty=empty)
        assert_allclose(table["log_effect"], index(cells), atol=1e-7)
        assert_allclose(table["se"], spread(slopes, covariance), 1e-5)
        assert list(table["empty_cells"]) == [0, 1, 0, 1]


def test_jackknives_agree_with_refitting(gappy):
    model = MODEL | {"splines": {"depth": KNOTS}}

    def both(fit, se, column):
        return np.append(fit.area_index(AREAS, se=se)[column], fit.curve("depth", 99, se, at=[300])[column])

    left_out = [
        both(fp.fit(gappy[gappy.vessel != v], **model), None, "log_effect") for v in set(gappy.vessel)
    ]
    fit, expected = fp.fit(gappy, **model), np.sqrt(21 * np.var(left_out, axis=0))
    # The curve's replicates are exact; the index is a curved function of exact replicates.
    assert_allclose(both(fit, "jackknife", "se"), expected, 0.03)
    assert_allclose(both(fit, "jackknife", "se")[-1], expected[-1], 1e-7)
    assert_allclose(fit.area_index(AREAS, se="bootstrap", rng=1)["se"], expected[:-1], 0.3)


@pytest.mark.parametrize("family", ["poisson", "delta-lognormal"])
def test_a_cell_with_no_catch_has_no_fish_and_is_not_empty(gappy, family):
    table = gappy.assign(patchy=gappy.patchy * (gappy.cell != "2003A3"))
    cells = fp.fit(table, catch="patchy", stratum="cell", family=family).effects("cell", se=None)
    index = fp.fit(table, catch="patchy", family=family, **MODEL).area_index(
        AREAS, se="cluster", cluster="month"
    )
    assert_allclose(index["log_effect"], log_area_index(cells["estimate"].fillna(0), fished(table), "impute"))
    assert list(index["empty_cells"]) == [0, 1, 0, 1]
    assert (index["se"] > 0).all()


def test_areas_come_in_any_form_and_are_checked(gappy):
    fit = fp.fit(gappy, **MODEL)
    expected, table = fit.area_index(AREAS)["estimate"], {"area": ["A3", "A1", "A2"], "km2": [5, 2, 10]}
    for areas in (table, pd.DataFrame(table), pd.Series(AREAS)):
        assert_allclose(fit.area_index(areas)["estimate"], expected)
    with pytest.warns(fp.FishpowerWarning, match=r"area A9, so the index leaves out that 50\.0%"):
        assert fit.area_index(AREAS | {"A9": 8.5})["area_fished"][0] == 0.5
    for areas, options, message in [
        ({"A1": 1, "A2": 1}, {}, "no area for area A3"),
        (AREAS | {"A1": -1}, {}, "area A1 is -1"),
        ({"area": ["A1", "A1", "A2", "A3"], "km2": [1] * 4}, {}, "more than one area"),
        (table | {"depth": [1, 2, 3]}, {}, "size="),
        (AREAS, {"empty": "refuse"}, "2002:A2, 2004:A1"),
        (AREAS, {"se": "cluster", "cluster": "year"}, "say nothing"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            fit.area_index(areas, **options)
    with pytest.raises(fp.InputError, match="depend on more than the cell"):
        fp.fit(gappy, factors=[["year", "season"]], **MODEL).area_index(AREAS)


def test_standardised_effort_counts_every_haul(hauls):
    fit = fp.fit(batches(hauls), catch="patchy", creep=0.05, min_rows=20, **MODEL)
    with pytest.warns(fp.FishpowerWarning, match="no fitted power"):
        table = fit.standardised_effort()
    expected = hauls.groupby(["vessel", "year"], as_index=False).effort.sum()
    expected = expected.merge(fit.powers(), "left", left_on="vessel", right_on="level")
    assert list(table["vessel"]) == list(expected.vessel)
    for column in ("estimate", "lower", "upper"):
        assert_allclose(table[column], expected.effort * 1.05 ** (expected.year - 2001) * expected[column])
    yearless = fp.fit(hauls).standardised_effort("V01")
    assert_allclose(yearless["estimate"][0], hauls.effort[hauls.vessel == "V01"].sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_years": 5}, "No vessel has at least 5 years"),
        ({"min_years": 2, "year": None}, "needs a year"),
        ({"min_rows": 0.5}, "whole number"),
        ({"creep": 2}, "give 0.02"),
        ({"creep": 0.02, "year": "stratum"}, "years that are numbers"),
        ({"splines": "depth", "covariates": "depth"}, "twice"),
        ({"splines": {"depth": [3, 2, 5]}}, "rising order"),
        ({"polynomials": {"season": 4}}, "5 distinct values"),
        ({"splines": "depth", "grouped": True}, "grouped fit takes no"),
        ({"catch": ["catch", "patchy"]}, "fit_species"),
    ],
)
def test_bad_choices_are_refused(hauls, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit(hauls, **MODEL | options)


def test_a_curve_is_never_given_as_one_slope(hauls):
    with pytest.raises(fp.InputError, match="no single slope"):
        fp.fit(hauls, splines="depth").effects("depth")
    assert fp.fit(hauls, polynomials="year", **MODEL).curve("year")["estimate"].isna().all()


def test_the_command_fits_several_species_with_every_choice(gappy, tmp_path, capsys):
    gappy.rename(columns={"patchy": "../ling"}).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame({"area": list(AREAS), "km2": SIZES}).to_csv(tmp_path / "areas.csv", index=False)
    flags = (
        "--catch catch,../ling --year year --stratum area --min-rows 15 --spline depth=3 --polynomial month "
        "--creep 2% --standardised-effort --empty-cells zero --se cluster --reference-year 2002 --no-report "
        "--export spict --export-index area --export-min-se 0.01"
    )
    paths = [
        str(tmp_path / "log.csv"),
        "--areas",
        str(tmp_path / "areas.csv"),
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(["fit", *paths, *flags.split()]) == 0
    assert "warning: ../ling: " in capsys.readouterr().err
    choice = {"min_rows": 15, "splines": {"depth": 3}, "polynomials": "month", "creep": 0.02}
    fits = fp.fit_species(gappy, ["catch", "patchy"], **MODEL, **choice)
    stacked = pd.read_csv(tmp_path / "out/index.csv")
    assert_allclose(
        stacked["se"], np.concatenate([fit.index(2002, "cluster")["se"] for fit in fits.values()])
    )
    fit, folder = fits["patchy"], tmp_path / "out/ling"
    area = fit.area_index(AREAS, 2002, "cluster", empty="zero")
    for name, expected in {
        "area_index.csv": area,
        "curves.csv": pd.concat(fit.curve(column, se="cluster") for column in ("depth", "month")),
        "effort.csv": fit.standardised_effort(se="robust"),
    }.items():
        assert_allclose(pd.read_csv(folder / name)["upper"], expected["upper"])
    assert_allclose(pd.read_csv(folder / "spict.csv")["obsI"], area["estimate"], 1e-5)
    assert json.loads((folder / "summary.json").read_text())["area_index"]["empty"] == "zero"


def test_plots_draw_the_tables(gappy):
    fit = fp.fit(gappy, splines="depth", **MODEL)
    for figure, expected in [
        (fp.report.plot_curve(fit, "depth"), fit.curve("depth")["estimate"]),
        (fp.report.plot_area_index(fit, AREAS), fit.area_index(AREAS)["estimate"]),
        (fp.report.plot_standardised_effort(fit), fit.standardised_effort().groupby("year").estimate.sum()),
    ]:
        assert_allclose(figure.axes[0].lines[0].get_ydata(), expected)

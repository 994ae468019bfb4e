"""The same model, spelt another way, gives the same numbers. So do the methods of its fit."""

import pickle

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower import _spill
from fishpower.logbook import coded_batches
from tests.checks import assert_close
from tests.model.fields.fleets import MODEL, assert_same_fields, domain, fitted, fleet

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

HAULS = fleet(2, rows=400, years=[2001, 2002, 2004, 2005], shape=(4, 3), yearly=0.8)
DOMAIN = domain((5, 3))
YEAR, LON, LAT = pl.col("year"), pl.col("lon"), pl.col("lat")
LOGNORMAL = {"field": "walk", "catch": "kg", "domain": DOMAIN}
DELTA = {**LOGNORMAL, "family": "delta-lognormal", "field": "independent"}


@pytest.fixture(
    scope="module",
    params=[LOGNORMAL, pytest.param(DELTA, marks=pytest.mark.slow)],
    ids=["lognormal", "delta"],
)
def options(request):
    return request.param


@pytest.fixture(scope="module")
def base(options):
    return fitted(HAULS, **options)


def totals(fit):
    density = fit.density().group_by("year", maintain_order=True)
    return density.agg((pl.col("area") * pl.col("estimate")).sum())["area"].to_numpy()


def rectangles(table):
    row, column = (2 * LAT - 71).floor().cast(int), LON.floor().cast(int)
    letter = pl.when(column < 0).then(pl.lit("E")).otherwise(pl.lit("F"))
    return table.with_columns(rectangle=pl.format("{}{}{}", row, letter, column % 10))


SPELLINGS = {
    "shuffled": lambda: (HAULS.sample(fraction=1, shuffle=True, seed=1), {"domain": DOMAIN.reverse()}),
    "text years": lambda: (HAULS.with_columns(YEAR.cast(str)), {}),
    "split years": lambda: (HAULS.with_columns(year=pl.format("{}/{}", YEAR, YEAR + 1)), {}),
    "quarters": lambda: (
        HAULS.with_columns(year=2000 + (YEAR - 1999) // 4, quarter=(YEAR - 1999) % 4 + 1),
        {"year": ["year", "quarter"]},
    ),
    "a pair of sides": lambda: (HAULS, {"cell": (1, 1)}),
    "corners": lambda: (HAULS.with_columns(LON.floor(), LAT.floor()), {}),
    "pandas": lambda: (HAULS.to_pandas(), {"domain": DOMAIN.to_pandas()}),
    "one thread": lambda: (HAULS, {"threads": 1}),
    "three threads": lambda: (HAULS, {"threads": 3}),
    "read once": lambda: (HAULS.sort("lon").iter_slices(70), {}),
    "catches": lambda: (
        HAULS.drop("kg").with_row_index("tow"),
        {"catches": HAULS.with_row_index("tow").select("tow", "kg").filter(pl.col("kg") > 0), "tow": "tow"},
    ),
    "rows with no position": lambda: (pl.concat([HAULS[:9].with_columns(LON * None), HAULS]), {}),
    "a core fleet": lambda: (
        pl.concat([HAULS, HAULS[:9].with_columns(LON + 5, vessel=pl.col("vessel") + 50)]),
        {"min_rows": 15},
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_another_spelling(base, options, spelling):
    hauls, changes = SPELLINGS[spelling]()
    assert_same_fields(fitted(hauls, **options | changes), base)


@pytest.mark.parametrize(
    ("shift", "logbook_from", "domain_from"), [(176, -180, -180), (176, 0, -180), (-4, 0, 0), (-4, -180, 0)]
)
def test_longitudes_across_the_date_line_and_greenwich(base, options, shift, logbook_from, domain_from):
    def moved(table, least):
        return table.with_columns((LON + shift - least) % 360 + least)

    fit = fitted(moved(HAULS, logbook_from), **options | {"domain": moved(DOMAIN, domain_from)})
    assert_same_fields(fit, base)
    assert_close((fit.centre_of_gravity()["x"] - base.centre_of_gravity()["x"]) % 360, shift % 360, 1e-6)
    assert_close(fit.predict(moved(HAULS, domain_from)), base.predict(HAULS), 1e-4)


def test_ices_codes_that_look_like_numbers_in_a_file(tmp_path):
    hauls, places = (rectangles(table.with_columns(LON - 8)) for table in (HAULS, DOMAIN))
    assert "37E5" in hauls["rectangle"]
    hauls.drop("lon", "lat").write_csv(tmp_path / "hauls.csv")
    places.drop("lon", "lat").write_csv(tmp_path / "domain.csv")
    by_code = fitted(
        tmp_path / "hauls.csv", coordinates="rectangle", cell="ices", domain=tmp_path / "domain.csv"
    )
    by_position = fitted(hauls, cell=(1, 0.5), domain=places)
    assert_same_fields(by_code, by_position)
    assert_close(by_code.centre_of_gravity()["x"], by_position.centre_of_gravity()["x"])


def test_spilled_batches(base, options, tmp_path, monkeypatch):
    monkeypatch.setattr(_spill, "MAX_BYTES_HELD", 1000)
    monkeypatch.setattr(coded_batches, "MIN_BATCH_ROWS", 1)
    paths = [tmp_path / f"{k}.csv" for k in range(4)]
    for path, rows in zip(paths, HAULS.iter_slices(100), strict=True):
        rows.write_csv(path)
    fit = fitted(paths, **options, spill=tmp_path)
    assert_same_fields(fit, base)
    assert_close(fit.residuals(aligned=True), base.residuals(aligned=True), 1e-4)


@pytest.mark.slow
def test_dask(base, options):
    frames, distributed = pytest.importorskip("dask.dataframe"), pytest.importorskip("distributed")
    partitioned = frames.from_pandas(HAULS.to_pandas(), npartitions=2)
    assert_same_fields(fitted(partitioned, **options), base)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        assert_same_fields(fitted(partitioned, **options), base)


def test_pickling(base):
    copy = pickle.loads(pickle.dumps(base))
    assert_same_fields(copy, base, 1e-10)
    assert_close(copy.predict(HAULS, scale="mean"), base.predict(HAULS, scale="mean"))


def test_several_species(base, options):
    changes = {"catch": ["count", "kg"]}
    assert_same_fields(fp.fit_species(HAULS, **MODEL | options | changes)["kg"], base)


def test_creep_leaves_the_index_and_the_density_alike(base, options):
    fit = fitted(HAULS, **options, creep=0.1)
    change = (fit.index()["log_effect"] - base.index()["log_effect"]).to_numpy()
    assert_close(np.diff(change), -np.log(1.1) * np.array([1, 2, 1]), 1e-5)
    assert_close(np.diff(np.log(totals(fit))), np.diff(fit.index()["log_effect"]))


def test_mundlak_is_the_vessels_mean_year():
    hauls = HAULS.filter((YEAR > 2001) | (pl.col("vessel") < 3)).with_columns(mean=YEAR.mean().over("vessel"))
    ours, theirs = (
        fitted(hauls, random="vessel", **how) for how in ({"mundlak": True}, {"covariates": "mean"})
    )
    assert_close(ours.index()["log_effect"], theirs.index()["log_effect"], 1e-4)


@pytest.mark.slow
def test_the_parts_of_a_delta_fit_stand_alone():
    options = DELTA | {"domain": domain((5, 3), 2), "factors": "ground", "covariates": "depth"}
    fit = fitted(HAULS, **options, omit_from_presence=["ground", "depth"])
    assert_same_fields(fit.positive, fitted(HAULS, **options | {"family": "lognormal"}))
    plain = fitted(HAULS, **options | {"factors": (), "covariates": ()})
    for column in ("estimate", "se"):
        assert_close(fit.presence.density()[column], plain.presence.density()[column], 1e-4)
    chances = totals(fit.presence) / options["domain"]["area"].sum()
    assert_close(fit.index()["presence"], chances)
    assert_close(np.diff(fit.presence.index()["log_effect"]), np.diff(np.log(chances / (1 - chances))))


@pytest.mark.parametrize("family", ["lognormal", pytest.param("delta-gamma", marks=pytest.mark.slow)])
def test_the_mean_prediction_of_the_standard_haul_is_the_density(family):
    fit = fitted(HAULS, catch="kg", vessel=None, family=family, domain=DOMAIN)
    density = fit.density()
    noise = np.exp(fit.sigma2 / 2) if family == "lognormal" else 1
    assert_close(
        fit.predict(density.rename({"x": "lon", "y": "lat"}), scale="mean") / noise, density["estimate"]
    )
    with pytest.warns(fp.FishpowerWarning, match="outside the domain"):
        assert np.isnan(fit.predict(HAULS[:2].with_columns(LAT + 9))).all()


def test_the_other_tables_agree_with_each_other():
    fit = fitted(HAULS, covariates="depth", domain=DOMAIN)
    assert_close(fit.residuals(), np.log(HAULS["catch"]) - fit.predict(HAULS, scale="log"))
    slope = fit.effects("depth")
    anova = fit.anova().filter(pl.col("term") == "depth")
    assert_close(anova["F"], (slope["log_effect"] / slope["se"]) ** 2, 1e-6)
    assert_close(np.sqrt(fit.covariance("vessel").diagonal()), fit.powers()["se"])
    assert fit.covariance().shape == (len(fit.parameters()),) * 2
    assert_close(fit.area_index()["se"], fit.index()["se"])
    index = fit.index(reference=2002)
    assert_close(index["estimate"], totals(fit) / totals(fit)[1])
    corrected = fit.index(reference=2002, bias_correction="laurent")
    assert_close(corrected["estimate"], index["estimate"] * np.exp(-(index["se"] ** 2) / 2), 1e-3)


def test_a_coordinate_as_a_covariate_is_habitat_without_a_domain_too():
    hauls = HAULS.with_columns(catch=pl.col("catch") * (LAT - 55).exp())
    fit = fitted(hauls, covariates="lat")
    whole_cells = fit.density().filter(YEAR == 2001).select(lon="x", lat="y", area="area")
    assert_same_fields(fit, fitted(hauls, covariates="lat", domain=whole_cells))


def test_an_expression_of_habitat_is_habitat():
    places = domain((5, 3), 2)
    logged = [table.with_columns(pl.col("depth").log()) for table in (HAULS, places)]
    ours = fitted(HAULS, covariates="log(depth)", domain=places)
    assert_same_fields(ours, fitted(logged[0], covariates="depth", domain=logged[1]))


@pytest.mark.parametrize("gap", [20, pytest.param(2, marks=pytest.mark.slow)])
def test_years_far_apart_only_take_a_root_of_rho(gap):
    yearly, sparse = (
        fitted(HAULS.with_columns(year=2000 + k * (YEAR - 2000)), field="ar1") for k in (1, gap)
    )
    assert_same_fields(sparse, yearly, 1e-3)
    rho = [fit.variances().filter(pl.col("term") == "rho")["estimate"][0] for fit in (yearly, sparse)]
    assert rho[1] == pytest.approx(rho[0] ** (1 / gap), rel=1e-3)

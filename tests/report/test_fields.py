"""What follows a fit with spatial fields: the command, the maps, the diagnostics and the exports."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.model.logbook_fit import LogbookModel
from tests.report.test_reading import downloads, page_of

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

MODEL = {"year": "year", "coordinates": ("lon", "lat"), "cell": 1}
FLAGS = ("--year", "year", "--coordinates", "lon,lat", "--cell", "1")


@pytest.fixture(scope="module")
def hauls():
    """A stock that moves east across the date line, and a fleet that gives up the west."""
    rng = np.random.default_rng(0)
    year = rng.integers(0, 6, 1500)
    east = rng.uniform(177 + (year > 3), 183)
    north = rng.uniform(50, 53, 1500)
    vessel = rng.integers(0, 4, 1500) + year // 2
    log_rate = -0.15 * (east - 178.5 - 0.5 * year) ** 2 + 0.5 * np.floor(north - 50) + 0.1 * vessel
    catch = rng.lognormal(log_rate, 0.4)
    columns = {"year": 2001 + year, "lon": (east + 180) % 360 - 180, "lat": north, "vessel": vessel}
    ling = catch * (rng.random(1500) < 1 / (1 + np.exp(-1 - log_rate)))
    return pl.DataFrame(columns | {"effort": 1.0, "catch": catch, "ling": ling, "stratum": "A"})


@pytest.fixture(scope="module")
def domain():
    """It lacks one corner of the fishery, and has one cell that was never fished."""
    places = [(lon + 0.5, lat + 0.5) for lon in range(177, 183) for lat in range(50, 53)][1:]
    lon, lat = np.array([*places, (183.5, 51.5)]).T
    return pl.DataFrame({"lon": lon, "lat": lat, "area": 100.0 + np.arange(len(lon))})


@pytest.fixture(scope="module")
def fit(hauls, domain):
    return fp.fit(hauls, **MODEL, field="ar1", domain=domain)


@pytest.fixture
def folder(hauls, domain, tmp_path, monkeypatch):
    hauls.write_csv(tmp_path / "hauls.csv")
    domain.write_csv(tmp_path / "domain.csv")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_command_writes_the_tables_and_exports_the_index(fit, folder, command, no_report):
    more = ("--field", "ar1", "--domain", "domain.csv", "--anova", "--export", "all", "--out", "out")
    status, shown, told = command("fit", "hauls.csv", *FLAGS, *more)
    assert status == 0
    assert all(text in shown for text in ("Centre of gravity", "rho", "imputed", "Wald tests"))
    for name in ("index", "density", "centre_of_gravity", "variances"):
        expected = getattr(fit, name)().select(pl.selectors.numeric())
        assert_allclose(pl.read_csv(f"out/{name}.csv").select(expected.columns).cast(float), expected, 1e-6)
    assert (folder / "out/stock_synthesis.txt").read_text() == fp.export.stock_synthesis(fit)
    remarks = json.loads((folder / "out/summary.json").read_text())["remarks"]
    assert told.count("take the place of") == str(remarks).count("take the place of") == 1


@pytest.mark.slow
def test_the_command_needs_no_folder_and_takes_rectangles(hauls, folder, command):
    placed = hauls.with_columns(lon=pl.col("lon") % 360 - 177, lat=50 + (pl.col("lat") - 50) / 2)
    code = pl.format("{}F{}", (2 * pl.col("lat") - 71).cast(int), pl.col("lon").cast(int))
    placed.with_columns(rectangle=code).write_csv("placed.csv")
    runs = [
        command("fit", "placed.csv", "--year", "year", "--ml", "--coordinates", columns, "--cell", cell)
        for columns, cell in [("rectangle", "ICES"), ("lon,lat", "ices"), ("lon,lat", "1,0.5")]
    ]
    assert runs[0][0] == 0 and "by ML" in runs[0][1]
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.slow
def test_each_species_has_its_own_fields(hauls, folder, command, no_report):
    more = ("--catch", "catch,ling", "--field", "constant", "--domain", "domain.csv", "--out", "out")
    assert command("fit", "hauls.csv", *FLAGS, *more)[0] == 0
    ling = fp.fit(hauls, **MODEL, catch="ling", field="constant", domain="domain.csv")
    assert_allclose(pl.read_csv("out/ling/density.csv")["estimate"], ling.density()["estimate"], 1e-6)
    centres = pl.read_csv("out/centre_of_gravity.csv").filter(species="ling")
    assert_allclose(centres["x"], ling.centre_of_gravity()["x"], 1e-6)


def test_no_output_replaces_the_domain(domain, folder, command, no_report):
    domain.write_csv("density.csv")
    status, _, told = command("fit", "hauls.csv", *FLAGS, "--domain", "density.csv", "--out", ".")
    assert status and "would replace an input" in told
    assert pl.read_csv("density.csv").equals(domain)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ((*FLAGS, "--areas", "domain.csv"), "--areas cannot go with --cell"),
        ((*FLAGS, "--se", "cluster"), "--se cluster cannot go with --cell"),
        ((*FLAGS, "--cluster", "vessel"), "--cluster cannot go with --cell"),
        ((*FLAGS, "--reference-stratum", "A"), "the fields take their place"),
        ((*FLAGS, "--grouped"), "no random term or field"),
        ((*FLAGS, "--domain", "absent.csv"), "absent.csv"),
        ((*FLAGS, "--cell", "0"), "must be a side"),
        ((*FLAGS, "--cell", "ices", "--projected"), "are in degrees"),
        ((*FLAGS, "--coordinates", "lon"), "two columns"),
        (FLAGS[2:], "--cell needs --year"),
        (FLAGS[:4], "--coordinates needs --out"),
        (("--year", "year", "--cell", "1"), "--cell needs --coordinates"),
        ((*FLAGS[:4], "--field", "ar1", "--out", "out"), "--field is for spatial fields"),
        ((*FLAGS[:4], "--domain", "domain.csv", "--out", "out"), "--domain is for spatial fields"),
    ],
)
def test_flags_are_refused_before_the_fit(flags, reason, folder, command, monkeypatch):
    monkeypatch.setattr(LogbookModel, "fit", lambda *_: pytest.fail("The fit began."))
    status, _, told = command("fit", "hauls.csv", *flags)
    assert status and reason in told


def test_coordinates_alone_fit_no_field(folder, command, no_report):
    assert command("fit", "hauls.csv", *FLAGS[:4], "--out", "out")[0] == 0
    assert (folder / "out/diagnostic_grid.csv").exists()
    assert "fields" not in json.loads((folder / "out/summary.json").read_text())


def test_each_map_holds_its_year_on_the_scale_of_all(fit):
    for plot, column in [(fp.report.plot_density, "estimate"), (fp.report.plot_density_uncertainty, "se")]:
        maps = plot(fit, years=[2006, "2001"]).axes[:2]
        low, high = plot(fit, years=2003).axes[0].collections[0].get_clim()
        for axes, year in zip(maps, [2006, 2001], strict=True):
            cells = fit.density().filter(year=year).sort("y", "x")
            mesh = axes.collections[0]
            assert axes.get_title("left") == str(year) and mesh.get_clim() == (low, high)
            assert_allclose(mesh.get_array().compressed(), cells[column].clip(low, high))
            centres = mesh.get_coordinates()[:-1, :-1] + 0.5
            assert_allclose(centres[~mesh.get_array().mask], cells["x", "y"])
            assert axes.get_xlim() == (177, 184)
    dots = sorted(map(tuple, maps[0].lines[0].get_xydata()))
    assert dots == [(177.5, 51.5), (177.5, 52.5), (183.5, 51.5)]
    with pytest.raises(fp.InputError, match="2001, 2002"):
        fp.report.plot_density(fit, years=[1999])


def test_the_path_is_drawn_with_its_intervals(fit):
    table = fit.centre_of_gravity(confidence=0.8)
    crosses, path, *_ = fp.report.plot_centre_of_gravity(fit, confidence=0.8).axes[0].lines
    assert_allclose(path.get_xydata(), table["x", "y"])
    assert_allclose(crosses.get_xdata().reshape(-1, 6)[:, :2], table["x_lower", "x_upper"])
    assert_allclose(crosses.get_ydata().reshape(-1, 6)[:, 3:5], table["y_lower", "y_upper"])
    north = fp.report.plot_centre_of_gravity(fit, by_year=True).axes[1].lines[0]
    assert_allclose(north.get_xydata(), table["year", "y"])


def test_the_plots_need_fields(hauls):
    plain = fp.fit(hauls, year="year")
    for plot in (
        fp.report.plot_density,
        fp.report.plot_density_uncertainty,
        fp.report.plot_centre_of_gravity,
    ):
        with pytest.raises(fp.InputError, match="needs spatial fields"):
            plot(plain)


def test_the_report_is_whole_and_never_refits_the_yearly_field(fit, tmp_path, monkeypatch):
    refit = LogbookModel.refit
    smaller = []

    def recorded(*args, **options):
        smaller.append(refit(*args, **options))
        return smaller[-1]

    monkeypatch.setattr(LogbookModel, "refit", recorded)
    page = page_of(fit, tmp_path)
    assert smaller and not any("yearly field" in model.spec.term_names for model in smaller)
    assert ": left out." not in page and page.count("take the place of") == 1
    for title, n_figures in {"Density": 2, "Centre of gravity": 2, "Variances": 2, "Maps": 4}.items():
        assert page.partition(f">{title}</h2>")[2].partition("<h2")[0].count("<img") == n_figures
    tables = downloads(page)
    assert_allclose(tables["index.csv"]["estimate"], fit.index()["estimate"])
    assert_allclose(tables["variances.csv"]["estimate"], fit.variances()["estimate"])
    assert "for range" not in page and "for rho" not in page


@pytest.mark.parametrize("field", ["constant", "walk"])
def test_the_influences_add_up_to_the_gap_between_nominal_and_index(field, hauls, domain):
    fit = fp.fit(hauls, **MODEL, field=field, domain=domain, covariates="lat")
    checks = fp.diagnose(fit)
    nominal = hauls.group_by("year").agg(pl.col("catch").log().mean()).sort("year")["catch"]
    total = checks.influence().group_by("year").agg(pl.sum("delta")).sort("year")["delta"]
    gap = nominal - fit.index()["log_effect"]
    assert gap.std() > 0.05 and (gap - total).std() < 1e-8
    assert_allclose(checks.steps()["estimate"][-6:], fit.index()["estimate"])


@pytest.mark.slow
def test_a_fleet_that_follows_the_stock_gives_a_delta_fit_that_influence(hauls):
    is_far = (pl.col("lon") % 360 - 178.5 - 0.5 * (pl.col("year") - 2001)).abs() > 1.5
    rows = hauls.filter(~(is_far & (pl.col("year") == 2003)))
    fit = fp.fit(rows, **MODEL, catch="ling", vessel=None, family="delta-lognormal")
    checks = fp.diagnose(fit)
    total = checks.influence().group_by("year").agg(pl.sum("delta")).sort("year")["delta"].to_numpy()
    ling = pl.col("ling")
    by_year = rows.group_by("year").agg((ling > 0).mean().log() + ling.filter(ling > 0).log().mean())
    gap = (by_year.sort("year")["ling"] - fit.index()["log_effect"]).to_numpy()
    assert total.argmax() == 2 and total[2] > 0.15
    assert_allclose(total - total.mean(), gap - gap.mean(), atol=0.03)
    assert checks.terms()["df"].to_list()[-2:] == [4, 2]
    assert checks.time_correlation().equals(checks.time_correlation(within="spatial field"))
    with pytest.raises(fp.InputError, match="other levels in each year"):
        checks.cdi("yearly field")


def test_exports_take_the_index_and_not_the_year_effects(fit):
    index = fit.index()
    assert np.abs(index["log_effect"] - fit.effects("year")["log_effect"]).max() > 0.01
    assert_allclose(fp.export.spict(fit)["obsI"], index["estimate"])
    assert_allclose(fp.export.jabba(fit).se["index"], index["se"])


@pytest.mark.slow
def test_an_assessment_takes_the_index(fit):
    catch = {"year": range(1995, 2007), "catch": [10.0] * 12}
    stock = {"M": 0.3, "rho": 0.8, "omega": 0.5, "recruit_age": 3, "draws": 10, "warmup": 10, "rng": 1}
    of_fit, of_table = (fp.biomass.assess(catch, given, chains=2, **stock) for given in (fit, fit.index()))
    assert of_fit.biomass().equals(of_table.biomass())


@pytest.mark.slow
def test_fits_and_their_folders_are_compared_alike(hauls, folder, command, no_report):
    fits = {"none": fp.fit(hauls, year="year", stratum=None)}
    command("fit", "hauls.csv", "--year", "year", "--no-stratum", "--out", "none")
    for field in ("constant", "ar1"):
        fits[field] = fp.fit(hauls, **MODEL, field=field)
        command("fit", "hauls.csv", *FLAGS, "--field", field, "--out", field)
    compared = fp.compare(fits)
    table = compared.table
    assert table["aic_group"].to_list() == [1, 1, 1] and table["aic"].is_sorted(descending=True)
    gain = fits["ar1"].log_likelihood - fits["constant"].log_likelihood
    assert_allclose(table["delta_aic"][1], 2 * gain - 2 * 2)  # the yearly variance and rho
    assert table["model"][2].endswith("(18 cells of 1 x 1 degrees; years AR(1))")
    columns = ["estimate", "se"]
    assert_allclose(compared.index().filter(name="ar1")[columns], fits["ar1"].index()[columns])
    assert command("compare", *fits, "--out", "out")[0] == 0
    written = pl.read_csv("out/fits.csv")
    assert_allclose(written["aic", "trend"], table["aic", "trend"], 1e-6)
    assert written["model"].equals(table["model"])


@pytest.mark.parametrize("name", ["reduce", "trips"])
def test_other_commands_take_no_fields(name, folder, command):
    status, _, told = command(name, "hauls.csv", *FLAGS, "--out", "out")
    assert status and "--coordinates" in told

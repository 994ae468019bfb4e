"""Print a hash of every result, so that two checkouts can be compared to the bit.

    PYTHONPATH=base python benches/same_results.py > base.txt
    PYTHONPATH=head python benches/same_results.py > head.txt
    diff base.txt head.txt

Name groups to run only those: `same_results.py logbook survey`. A line holds a case, the hash of its value
and its warnings, and "refused" where the value is an InputError's message. `--show TEXT` prints what was
hashed for the cases whose name holds TEXT. Cases on real data need FISHPOWER_REFERENCE. Only the public
interface is used. Hashes hold for one machine and one set of libraries, so none is stored.
"""

import argparse
import contextlib
import datetime
import hashlib
import inspect
import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from shlex import split

import numpy as np
import pandas as pd
import polars as pl

import fishpower as fp
from fishpower.cli import main as fishpower_command

REFERENCE = os.environ.get("FISHPOWER_REFERENCE")
FAMILIES = ("lognormal", "delta-lognormal", "delta-gamma", "poisson", "negative-binomial", "gamma", "tweedie")
ERROR_KINDS = (None, "robust", "cluster", "jackknife", "bootstrap")
LIFE_HISTORY = {"M": 0.3, "rho": 0.8, "omega": 0.5}
SHORT_CHAINS = {"chains": 2, "draws": 100, "warmup": 100, "rng": 1}
GROWTH = {"Linf": 140, "K": 0.1, "M": 0.15, "terminal_exploitation": 0.75}
DATRAS_TOW = ["Year", "Country", "Ship", "StNo", "HaulNo"]
PERCH = {"catch": "ocean_perch_kg", "effort": "duration_min", "year": "year"}

shown_cases = []
failed_cases = []


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def exact(value):
    """Return text that tells any two values apart. It names no class of ours, as those may change."""
    if isinstance(value, float | np.floating):
        return float(value).hex()
    if isinstance(value, str):
        return repr(str(value))
    if value is None or isinstance(value, int | bytes | range | np.generic | datetime.date | Path):
        return repr(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f":
            # The sign and payload of a NaN mean nothing.
            bits = np.where(np.isnan(value), np.nan, value).tobytes()
            return f"{value.dtype} {value.shape} {bits.hex(' ', value.itemsize)}"
        return f"{value.dtype} {value.shape} {exact(value.tolist())}"
    if isinstance(value, pl.Series):
        return f"{value.dtype} {value.null_count()} nulls {exact(value.to_numpy())}"
    if isinstance(value, pl.DataFrame):
        return "polars " + exact(value.to_dict())
    if isinstance(value, pd.Series):
        return f"{value.dtype} {exact(value.index.to_numpy())} {exact(value.to_numpy())}"
    if isinstance(value, pd.DataFrame):
        return "pandas " + exact(dict(value.items()))
    if isinstance(value, Mapping):
        return "{" + "\n".join(f"{key!r}: {exact(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(exact, value)) + "]"
    if hasattr(value, "summary"):
        return exact(value.summary())
    if hasattr(value, "toarray"):
        return exact(value.toarray())
    members = {name: getattr(value, name) for name in public_names(value)}
    return exact({name: member for name, member in members.items() if not callable(member)})


def case(name, function, /, *args, **options):
    """Call the function, print the case's line, and return the value, or None if there is none."""
    value = None
    remark = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", fp.FishpowerWarning)
        try:
            value = function(*args, **options)
            text = exact(value)
        except fp.InputError as error:
            text = str(error)
            remark = " refused"
        except Exception as error:
            text = repr(error)
            remark = f" FAILED {text}"
            failed_cases.append(name)
    text += "".join(f"\nwarning: {warning.message}" for warning in caught)
    print(f"{name} {hashlib.sha256(text.encode()).hexdigest()[:16]}{remark}")
    if any(part in name for part in shown_cases):
        print(text)
    return value


def whole(name, function, /, *args, skip=(), **options):
    """Run a case, then one for each attribute of its result and each method that needs no argument."""
    result = case(name, function, *args, **options)
    for member in public_names(result):
        if member in skip:
            continue
        method = getattr(type(result), member, None)
        if not callable(method):
            case(f"{name}.{member}", getattr, result, member, "absent")
        elif inspect.isfunction(method):
            parameters = list(inspect.signature(method).parameters.values())[1:]
            needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
            seed = {"rng": 1} if any(p.name == "rng" for p in parameters) else {}
            if not needed:
                case(f"{name}.{member}()", method, result, **seed)
    return result


def small_logbook(**options):
    sizes = {"vessels": 14, "years": 6, "areas": 3, "seasons": 2, "hauls": 1500}
    logbook = fp.simulate_fleet(**sizes, depth_slope=0.002, rng=1, **options).logbook
    rng = np.random.default_rng(2)
    return logbook.with_columns(
        count=(logbook["catch"] / 40).round(),
        weight=rng.uniform(0.5, 2, logbook.height),
        lon=rng.uniform(-8, -4, logbook.height),
        lat=rng.uniform(46, 49, logbook.height),
    )


def logbook_cases():
    hauls = small_logbook(zero_share=0.3, year_area_sd=0.2)
    areas = pl.DataFrame({"area": ["A1", "A2", "A3"], "km2": [100.0, 250.0, 400.0]})
    for family in FAMILIES:
        catch = "count" if family in ("poisson", "negative-binomial") else "catch"
        model = {"catch": catch, "year": "year", "stratum": "area", "family": family}
        fit = whole(family, fp.fit, hauls, **model, factors=["season"], splines={"depth": 3})
        for se in ERROR_KINDS:
            case(f"{family}.index({se})", fit.index, se=se, replicates=10, rng=1)
        case(f"{family}.effects", fit.effects, "season", se="robust", confidence=0.8)
        case(f"{family}.covariance", fit.covariance, "year", se="cluster")
        case(f"{family}.curve", fit.curve, "depth")
        case(f"{family}.area_index", fit.area_index, areas)
        case(f"{family}.predict", fit.predict, hauls.head(200))
        whole(f"{family}/diagnostics", fp.diagnose, fit)
        mixed = whole(f"{family}/random", fp.fit, hauls, **model, random=[["year", "area"]])
        if mixed is not None:
            case(f"{family}/random.area_index", mixed.area_index, areas)
            case(f"{family}/random.predict", mixed.predict, hauls.head(200))
    variants = {
        "weights": {"weights": "weight", "covariates": ["depth"]},
        "choices": {"min_years": 2, "min_rows": 30, "creep": 0.02, "polynomials": {"depth": 2}},
        "mundlak": {"random": ["vessel"], "mundlak": True, "reml": False},
        "no-vessel": {"vessel": None, "effort": None},
        "grouped": {"grouped": True},
    }
    for name, options in variants.items():
        whole(name, fp.fit, hauls.sort("vessel", maintain_order=True), year="year", **options)
    whole("by-season", fp.fit, hauls, year=["year", "month"], stratum="area")
    whole("pandas", fp.fit, pd.DataFrame(hauls.to_dict(as_series=False)), year="year")
    case("species", fp.fit_species, hauls, ["catch", "count"], year="year")

    delta = fp.fit(hauls, year="year", family="delta-gamma")
    whole("presence", getattr, delta, "presence")
    whole("positive", getattr, delta, "positive")
    crossed = fp.fit(hauls, year="year", stratum="area", factors=[["year", "area"]])
    for rule in ("impute", "common", "zero"):
        case(f"crossed.area_index({rule})", crossed.area_index, areas, se="cluster", empty=rule)
    fit = fp.fit(hauls, year="year")
    case("powers(laurent)", fit.powers, "V03", bias_correction="laurent")
    checks = fp.diagnose(fit)
    traits = hauls.group_by("vessel").agg(length=pl.col("depth").max()).sort("vessel")
    case("diagnostics.grid", checks.grid, "lon", "lat")
    case("diagnostics.space_correlation", checks.space_correlation, "lon", "lat")
    case("diagnostics.time_correlation", checks.time_correlation, ["year", "month"])
    case("diagnostics.traits", checks.traits, traits, log=["length"])
    whole("comparison", fp.compare, {"plain": fit, "depth": fp.fit(hauls, year="year", covariates=["depth"])})
    for export in (fp.export.jabba, fp.export.spict, fp.export.stock_synthesis):
        case(f"export.{export.__name__}", export, fit.index())

    rng = np.random.default_rng(3)
    for sizes in ([30, 20], [1500, 1200], [400, 300, 200]):
        codes = [rng.integers(size, size=20_000) for size in sizes]
        solution = whole(f"solve{sizes}", fp.solve, codes, rng.normal(size=20_000))
        case(f"solve{sizes}.standard_errors", solution.standard_errors, 1)

    if REFERENCE:
        for family in ("lognormal", "delta-gamma", "tweedie"):
            fit = whole(f"perch/{family}", fp.fit, "data/bc_trawl_1996_2007.csv", **PERCH, family=family)
            case(f"perch/{family}.index(cluster)", fit.index, se="cluster")
        redfish = {"catch": "redfish_kg", "effort": "duration_min", "year": "year"}
        options = {"family": "delta-lognormal", "random": ["vessel"]}
        whole("redfish/random", fp.fit, "data/norway_redfish_hauls.csv", **redfish, **options)


def fitted_index(table, **options):
    fit = fp.fit(table, year="year", **options)
    return fit.summary(), fit.index(), fit.powers()


def tables_cases():
    hauls = small_logbook(zero_share=0.2)
    hauls.write_csv("plain.csv")
    hauls.write_csv("european.csv", separator=";", decimal_comma=True)
    hauls.write_parquet("hauls.parquet")
    hauls.write_ipc("hauls.feather")
    Path("wide.txt").write_text(hauls.write_csv(separator="\t"), encoding="utf-16")
    frame = pd.DataFrame(hauls.to_dict(as_series=False))
    frame.to_csv("packed.csv.gz", index=False)
    frame.to_csv("packed.zip", index=False)
    frame.to_excel("hauls.xlsx", index=False)
    for path in sorted(Path().glob("*.*")):
        case(path.name, fitted_index, path.name)
    frame.rename(columns={"catch": "kg"}).to_stata("hauls.dta", write_index=False)
    case("hauls.dta", fitted_index, "hauls.dta", catch="kg")
    case("several", fitted_index, ["plain.csv", "european.csv"])
    case("lazy", fitted_index, hauls.lazy())
    case("mapping", fitted_index, {name: hauls[name].to_numpy() for name in hauls.columns})
    case("where", fitted_index, fp.open_table("plain.csv", where="depth < 200 and area != 'A1'"))
    case("missing", fitted_index, fp.open_table("plain.csv", missing=["V03"]))
    case("formula", fitted_index, "plain.csv", effort="effort * weight", covariates=["log(depth)"])
    case("wrong-column", fitted_index, "plain.csv", catch="cach")
    if not REFERENCE:
        return
    for path in sorted(Path("data").glob("*.csv")):
        case(f"{path.name}/columns", lambda path=path: fp.open_table(path).columns)
    valid = fp.open_table("data/datras_2009q1_hh.csv", where="HaulVal = 'V'")
    joined = {"catches": "data/datras_2009q1_hl_cod.csv", "tow": DATRAS_TOW}
    model = {"catch": "HLNoAtLngt * SubFactor", "vessel": "Ship", "stratum": "rfa", "effort": "HaulDur"}
    whole("datras", fp.fit, valid, **joined, **model, family="poisson")
    case("mexico", fitted_index, "data/mexico_pelagic_landings.csv", effort="days_at_sea", stratum="month")
    eflalo = {"vessel": "VE_REF", "stratum": "LE_RECT", "catch": "LE_KG_PLE", "effort": None}
    case("eflalo", lambda: fp.fit("data/eflalo.RData", **eflalo).powers())
    longline = {"vessel": "flag_id", "stratum": "lat_short", "catch": "yft_n", "effort": "hhooks"}
    case("wcpfc", lambda: fp.fit("data/wcpfc_longline_flag_year.csv.gz", year="yy", **longline).index())


def trips_cases():
    trips = fp.simulate_trips(vessels=12, strata=6, years=5, trips=600, rng=1).logbook
    for scale in ("log", "natural", "poisson", "gamma"):
        fit = whole(scale, fp.fit_trips, trips, year="year", scale=scale)
        for se in ("robust", "cluster"):
            case(f"{scale}.index({se})", fit.index, se=se)
        case(f"{scale}.effects", fit.effects, "stratum")
        case(f"{scale}.covariance", fit.covariance, "year")
    if REFERENCE:
        columns = {"trip": ["vessel", "year", "month"], "time": "duration_min", "catch": "ocean_perch_kg"}
        options = {"year": "year", "scale": "poisson", "sum_catch": True}
        whole("perch", fp.fit_trips, "data/bc_trawl_1996_2007.csv", **columns, **options)


def pooled(name, hauls, **model):
    is_first = hauls["vessel"].rank("dense") % 2 == 0
    fleets = {"first.reduction": hauls.filter(is_first), "second.reduction": hauls.filter(~is_first)}
    for path, fleet in fleets.items():
        whole(f"{name}/{path}", fp.reduce, fleet, **model).save(path)
        case(f"{name}/{path}/bytes", Path(path).read_bytes)
        case(f"{name}/{path}/loaded", fp.Reduction.load, path)
    fit = whole(name, fp.combine, list(fleets))
    case(f"{name}.effects", fit.effects, "stratum")
    case(f"{name}.covariance", fit.covariance, "year")
    case(f"{name}.powers", fit.powers, data=fleets["first.reduction"])


def pooling_cases():
    pooled("plain", small_logbook(), year="year")
    pooled("further", small_logbook(), year="year", factors=["month"], covariates=["depth"], weights="weight")
    if REFERENCE:
        pooled("perch", pl.read_csv("data/bc_trawl_1996_2007.csv", infer_schema_length=None), **PERCH)


def hermite_cases():
    tows = fp.hermite.simulate_tows(vessels=4, hauls=300, rng=1)
    for rho in ("series", "slope", "correlation"):
        options = {"stratum": "stratum", "trip": "trip", "rho": rho, "replicates": 20, "rng": 1}
        result = whole(rho, fp.hermite.power_functions, tows, **options)
        case(f"{rho}.power", result.power, "V2", [500, 2000])
        case(f"{rho}.expected_catch", result.expected_catch, "V2", [2, 4])
        case(f"{rho}.expected_effort", result.expected_effort, "V2", [500, 2000])
        case(f"{rho}.within", result.within, "bank")
    transform = whole("anamorphosis", fp.hermite.anamorphosis, tows["catch"], 20)
    scores = np.linspace(-3, 3, 13)
    case("anamorphosis.to_raw", transform.to_raw, scores)
    case("anamorphosis.to_normal", transform.to_normal, [500, 2000])
    case("anamorphosis.conditional_expectation", transform.conditional_expectation, scores, rho=0.4)
    case("evaluate_series", fp.hermite.evaluate_series, [3, -2, 0.5], scores, rho=0.7)
    if REFERENCE:
        options = {"catch": "ocean_perch_kg", "effort": "duration_min", "replicates": 20, "rng": 1}
        whole("perch", fp.hermite.power_functions, "data/bc_trawl_1996_2007.csv", **options)


def survey_cases():
    survey = fp.survey.simulate_survey(zeros=0.25, interaction=0.2, rng=1)
    indices = partial(fp.survey.indices, survey.tows, survey.areas)
    for method in ("stratified", "delta-gamma", "delta", "model"):
        result = whole(method, indices, method=method)
        case(f"{method}/compare", fp.survey.compare, result, survey.truth)
        if REFERENCE:
            files = ("data/georges_bank_haddock_tows.csv", "data/georges_bank_strata.csv")
            options = {"catch": "haddock_kg", "area": "area_km2", "method": method}
            whole(f"haddock/{method}", fp.survey.indices, *files, **options)
    whole("constant", indices, method="model", constant=1, residual_variance="within")
    whole("total", indices, swept_area=0.05, total=True, one_tow="pooled", interval="cautious")
    whole("delta_lognormal", fp.survey.delta_lognormal, survey.tows["catch"])
    if REFERENCE:
        files = ("data/datras_2009q1_hh.csv", "data/datras_roundfish_areas.csv")
        joined = {"catches": "data/datras_2009q1_hl_cod.csv", "tow": DATRAS_TOW, "subsampling": "SubFactor"}
        columns = {"year": "Year", "stratum": "rfa", "catch": "HLNoAtLngt", "distance": "HaulDur"}
        whole("datras", fp.survey.indices, *files, **joined, **columns, by="LngtClass", classes=[0, 20, 40])


def biomass_cases():
    stock = fp.biomass.simulate_stock(rng=1)
    priors = {"K": (300, 5000), "R": (0, 1000), "q": fp.biomass.LogUniform(0.001, 0.1)}
    for sampler in ("shear", "single"):
        options = LIFE_HISTORY | priors | SHORT_CHAINS | {"sampler": sampler}
        posterior = whole(sampler, fp.biomass.sample, stock, **options)
        case(f"{sampler}.project", posterior.project, 80, rng=1)
    fishery = fp.biomass.simulate_fishery(rng=1)
    assess = partial(fp.biomass.assess, recruit_age=3, **LIFE_HISTORY, **SHORT_CHAINS)
    assessment = whole("assess", assess, fishery.catch, fishery.index)
    case("assess.project", assessment.project, [40, 50, 60], rng=1)
    refits = ("retrospective", "sensitivity", "start_sensitivity")
    known = {"steepness": 0.7, "start_depletion": fp.biomass.Beta(8, 2), "process_variance": 0.01}
    whole("known", assess, fishery.catch, fishery.index, **known, timing=0.5, skip=refits)
    if REFERENCE:
        whole("hake", assess, "data/polacheck_hake.csv", skip=refits)
        whole(
            "bigeye", assess, "data/iccat_bet.csv", columns={"index": ["JR2_early", "JR2_late"]}, skip=refits
        )
        columns = {"catch": "catch_thousand_t", "index": "cpue_kg_per_100_hooks"}
        options = LIFE_HISTORY | SHORT_CHAINS | {"K": (50, 1000), "R": (0, 200), "q": (0.01, 2)}
        whole("albacore", fp.biomass.sample, "data/albacore_1967_1989.csv", columns=columns, **options)


def landings_cases():
    population = fp.landings.simulate_landings(rng=1)
    raise_samples = partial(
        fp.landings.raise_samples, *population.sample(rng=1), classes=population.lower_lengths
    )
    for se in ("between-day", "three-stage", "jackknife"):
        raised = whole(se, raise_samples, se=se, length_weight=(2e-5, 2.9))
    case("by-gear", raised.by, "gear")
    whole("single-ratio", raise_samples, estimator="single-ratio", merge={"quarter": [[1, 2]]})
    growth = fp.landings.Growth(Linf=140, K=0.1, Linf_se=5, K_se=0.01)
    whole("mid-year", raise_samples, growth=growth)
    raised.save("numbers.json")
    case("numbers.json", Path("numbers.json").read_bytes)
    whole("loaded", fp.landings.load_numbers, "numbers.json")
    for se in ("delta", "monte-carlo"):
        options = {"se": se, "draws": 500, "rng": 1, "M_se": 0.02, "length_weight": (2e-5, 2.9)}
        cohort = whole(f"cohort/{se}", fp.landings.cohort_analysis, raised, **GROWTH, **options)
        case(f"cohort/{se}.estimates", cohort.estimates, "F")
    calibration = population.calibration(rng=1)
    relation = whole("relation", fp.landings.fit_length_relation, calibration, x="dorsal", y="total")
    case("convert_lengths", fp.landings.convert_lengths, [20.0, 30.0], relation)
    case("shift_lengths", fp.landings.shift_lengths, [20.0, 30.0], [2, 11], growth)
    case("spread_lengths", fp.landings.spread_lengths, [22.0, 31.0], [1.0, 4.0], [15, 20, 25, 30])
    if REFERENCE:
        fish, trips, landed = (f"data/cost_cod2004_{name}.csv" for name in ("lengths", "samples", "landings"))
        design = {"boat": "trip", "day": None, "box": None, "ordering": 2, "classes": range(25, 105, 5)}
        weights = {"boat_weight": "landed_kg", "measured_weight": "sample_kg"}
        gaps = {"borrow": {"gear": {"*": ["OTB_DEF", "PTB_DEF"]}}, "lone": "adjust"}
        gaps["merge"] = {"gear": [["OTB_DEF", "OTB_CRU"]]}
        cod = whole(
            "cod", fp.landings.raise_samples, fish, None, trips, None, landed, **design | weights | gaps
        )
        whole("cod/cohort", fp.landings.cohort_analysis, cod, **GROWTH)


def written_report(result, **options):
    fp.report.write(result, "report.html", **options)
    return Path("report.html").read_text("utf-8")


def report_cases():
    hauls = small_logbook(zero_share=0.3)
    plain = fp.fit(hauls, year="year", splines=["depth"])
    delta = fp.fit(hauls, year="year", stratum="area", family="delta-gamma", random=[["year", "area"]])
    case("plain", written_report, plain, se="cluster", coordinates=("lon", "lat"))
    case("delta", written_report, delta)
    case("comparison", written_report, fp.compare({"plain": plain, "delta": delta}))
    for name in ("index", "residuals", "cdi"):
        case(f"plot_{name}", drawn, getattr(fp.report, f"plot_{name}"), plain)


def drawn(plot, result):
    """Return a figure's pixels."""
    pixels = io.BytesIO()
    plot(result).savefig(pixels, format="raw", dpi=40)
    return hashlib.sha256(pixels.getvalue()).hexdigest()


def run_command(words):
    """Return the exit status, and what was printed."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = fishpower_command(words)
    if status:
        raise RuntimeError(err.getvalue())
    return out.getvalue(), err.getvalue()


def commands(**lines):
    """Run each line with --out set to its name, then a case for each file that it wrote."""
    for name, line in lines.items():
        case(name, run_command, [*split(line), "--out", name])
        for path in [Path(name), *sorted(Path(name).rglob("*"))]:
            if path.is_file():
                case(f"{path.as_posix()}/bytes", path.read_bytes)


def cli_cases():
    """The commands on logbooks."""
    small_logbook(zero_share=0.3).write_csv("hauls.csv")
    commands(
        demo="demo",
        plain="fit hauls.csv --year year --stratum area --spline depth --creep 2% --standardised-effort "
        "--areas demo/area_sizes.csv --anova --se cluster --export all --export-index area --diagnostics "
        "--coordinates lon,lat --time year,month",
        delta="fit hauls.csv --year year --stratum area --family delta-lognormal --random year,area",
        species="fit hauls.csv --year year --catch catch,count --se bootstrap --replicates 10 --seed 1",
        joined="fit demo/hauls.csv --catches demo/catches.csv --tow haul --catch kg --year year --no-report "
        "--catches-where \"species = 'ling'\" --family delta-gamma",
        compared="compare plain delta",
        trips="trips demo/trips.csv --year year --scale poisson --se robust --export all",
        north="reduce demo/fleet_north.csv --year year",
        south="reduce demo/fleet_south.csv --year year",
        pooled="combine north south --logbook demo/fleet_north.csv",
    )
    if REFERENCE:
        commands(
            perch="fit data/bc_trawl_1996_2007.csv --catch ocean_perch_kg --effort duration_min --year year"
        )


def cli_tows_cases():
    """The commands on tows."""
    fp.hermite.simulate_tows(vessels=2, hauls=200, rng=1).write_csv("tows.csv")
    survey = fp.survey.simulate_survey(zeros=0.25, rng=1)
    for name in ("tows", "areas", "truth"):
        getattr(survey, name).write_csv(f"survey_{name}.csv")
    commands(
        hermite="hermite tows.csv --stratum stratum --replicates 20 --seed 1",
        survey="survey survey_tows.csv survey_areas.csv --compare survey_truth.csv --export all",
    )


def cli_landings_cases():
    """The commands on market samples."""
    run_command(["demo", "--out", "demo"])
    commands(
        landings="landings demo/market_fish.csv --boxes demo/market_boxes.csv --boats demo/market_boats.csv "
        "--days demo/market_days.csv --landings demo/market_landings.csv --classes 20:80:5 --se three-stage",
        cohort="cohort landings --linf 140 --k 0.1 --m 0.15 --terminal-exploitation 0.75",
    )


def cli_stock_cases():
    """The commands that model a stock."""
    run_command(["demo", "--out", "demo"])
    shared = (
        "--M 0.3 --rho 0.8 --omega 0.5 --chains 2 --draws 100 --warmup 100 --seed 1 --project 80 "
        "--retrospective 2 --save-draws"
    )
    commands(
        biomass=f"biomass demo/stock.csv demo/stock-index.csv --K 300 5000 --R 0 1000 --q 0.001 0.1 {shared}",
        assess=f"assess demo/fishery-catch.csv demo/fishery-indices.csv --recruit-age 3 {shared}",
    )


GROUPS = {
    "logbook": logbook_cases,
    "tables": tables_cases,
    "trips": trips_cases,
    "pooling": pooling_cases,
    "hermite": hermite_cases,
    "survey": survey_cases,
    "biomass": biomass_cases,
    "landings": landings_cases,
    "report": report_cases,
    "cli": cli_cases,
    "cli-tows": cli_tows_cases,
    "cli-landings": cli_landings_cases,
    "cli-stock": cli_stock_cases,
}


def run_group(group):
    """Work in an empty folder with relative paths, so that no result holds a path of this run."""
    data = REFERENCE and Path(REFERENCE, "data").resolve()
    lines = io.StringIO()
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if data:
                Path("data").symlink_to(data, target_is_directory=True)
            with contextlib.redirect_stdout(lines):
                GROUPS[group]()
    finally:
        for line in lines.getvalue().splitlines():
            print(f"{group}: {line}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)} (default: all)")
    parser.add_argument("--show", action="append", default=[], metavar="TEXT", help="print these cases whole")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}; choose from {', '.join(GROUPS)}")
    shown_cases.extend(args.show)
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    print(f"Running {Path(fp.__file__).parent}", file=sys.stderr)
    if not REFERENCE:
        print("FISHPOWER_REFERENCE is not set, so the cases on real data are left out.", file=sys.stderr)
    for group in args.groups or GROUPS:
        start = time.process_time()
        run_group(group)
        print(f"{group}: {time.process_time() - start:.1f} CPU seconds", file=sys.stderr)
    if failed_cases:
        sys.exit(f"These cases failed: {', '.join(failed_cases)}")


if __name__ == "__main__":
    main()

"""Every public function takes its numbers as R and numpy give them, and returns the same.

CALLS has a call of each function with all its numeric options. Each is made again with its arguments in
other forms, and with each whole number replaced by one that is not whole.
"""

import dataclasses
import functools
import inspect
import json
import math
import re
from collections.abc import Mapping

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower._result import Result, model_of
from fishpower._validation import as_integer, check_array, check_integer, check_number
from tests.test_public_interface import exported

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

FORMS = {
    "floats": lambda value: float(value) if type(value) is int else value,
    "numpy scalars": lambda value: np.float32(value) if type(value) is float else np.array(value)[()],
    "arrays of no dimension": lambda value: np.array(float(value) if type(value) is int else value),
}


class Given:
    """An argument that is made on first use, and passed as it is."""

    def __init__(self, make):
        self.get = functools.cache(make)


class Built:
    """An argument of one of the package's classes, whose own arguments take each form."""

    def __init__(self, kind, **fields):
        self.kind = kind
        self.fields = fields


def in_form(value, form):
    if isinstance(value, Given):
        return value.get()
    if isinstance(value, Built):
        return value.kind(**{name: in_form(item, form) for name, item in value.fields.items()})
    if isinstance(value, dict):
        return {
            form(key) if form is FORMS["floats"] else key: in_form(item, form) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return type(value)(in_form(item, form) for item in value)
    # Text as an array is taken for an option, but not inside a list or by a method.
    is_left = isinstance(value, np.ndarray) or (
        isinstance(value, str) and form is FORMS["arrays of no dimension"]
    )
    return value if is_left else form(value)


def logbook():
    rows = fp.simulate_fleet(vessels=6, years=4, areas=2, seasons=1, hauls=300, rng=1).logbook
    x, y = np.random.default_rng(1).random((2, 300))
    return rows.with_columns(x=x, y=y, count=pl.col("catch").round())


LOGBOOK = Given(logbook)
FIT = Given(lambda: fp.fit(LOGBOOK.get(), year="year", splines="depth"))
MIXED = Given(lambda: fp.fit(LOGBOOK.get(), year="year", random="vessel"))
PLACES = {"coordinates": ("x", "y"), "degrees": False}
FIELDS = Given(lambda: fp.fit(LOGBOOK.get(), year="year", cell=0.5, **PLACES))
CHECKS = Given(lambda: fp.diagnose(FIT.get()))
AREAS = Given(lambda: dict.fromkeys(LOGBOOK.get()["stratum"], 2.0))
TRAITS = Given(lambda: LOGBOOK.get().group_by("vessel", maintain_order=True).agg(length=pl.mean("x")))
REDUCTION = Given(lambda: fp.reduce(LOGBOOK.get(), year="year"))
POOLED = Given(lambda: fp.combine([REDUCTION.get()]))
TRIPS = Given(lambda: fp.simulate_trips(vessels=4, strata=3, years=3, trips=100, rng=1).logbook)
TRIP_FIT = Given(lambda: fp.fit_trips(TRIPS.get(), year="year"))
CODES = [[0, 0, 1, 1, 1], [0, 1, 0, 1, 1]]
Y = [1.0, 2.0, 4.0, 5.0, 7.0]
TOWS = Given(lambda: fp.hermite.simulate_tows(vessels=2, hauls=60, rng=1))
SERIES = Given(lambda: fp.hermite.anamorphosis([0, 0, 1, 1, 2, 5], degree=9))
SURVEY = Given(lambda: fp.survey.simulate_survey(strata=3, years=3, tows=60, rng=1))
SURVEY_TOWS = Given(
    lambda: SURVEY.get().tows.with_row_index("haul").with_columns(nm=2, age=pl.col("haul") % 4)
)
SURVEY_AREAS = Given(lambda: SURVEY.get().areas)
INDEX = Given(lambda: {"year": [2020, 2021], "estimate": [5.0, 8.0], "cv": [0.1, 0.2]})
SAMPLES = Given(
    lambda: fp.landings.simulate_landings(recruits=5000, days=4, boats=2, rng=1).sample(days=3, rng=2)
)
GROWTH = Built(fp.landings.Growth, Linf=140, K=0.1, Linf_se=5, K_se=0.01, correlation=-0.8)
RELATION = Built(fp.landings.LengthRelation, alpha=2.1, beta=0.97, s=0.03, n=670, mean_log_x=3.4, Sxx=60.3)
CONFIDENCE = {"confidence": 0.9}
DRAWS = {"replicates": 5, "rng": 1, "threads": 1}
BOOTSTRAP = {"se": "bootstrap", **DRAWS, **CONFIDENCE}
LIFE = {"M": 0.3, "rho": 0.8, "omega": 0.5}
CHAINS = {"chains": 2, "draws": 10, "warmup": 10, "thin": 1, "rng": 1, "threads": 1}
STOCK = Given(lambda: fp.biomass.simulate_stock(years=10, rng=1))
RANGES = {"K": (100, 5000.5), "R": (10, 1000), "q": (0.001, 0.1)}
POSTERIOR = Given(lambda: fp.biomass.sample(STOCK.get(), **LIFE, **RANGES, **CHAINS))
FISHERY = Given(lambda: fp.biomass.simulate_fishery(years=12, rng=1))
FISHERY_TABLES = Given(lambda: FISHERY.get().catch), Given(lambda: FISHERY.get().index)
ASSESSMENT = Given(
    lambda: fp.biomass.assess(*(t.get() for t in FISHERY_TABLES), **LIFE, recruit_age=3, **CHAINS)
)
VARIANCE = Built(fp.biomass.InverseGamma, shape=2, scale=0.01)
REFITS = {"rng": 1, "threads": 1, **CONFIDENCE}


def call(name, *args, **options):
    return pytest.param(name, args, options, id=name)


CALLS = [
    call(
        "simulate_fleet",
        vessels=5,
        years=4,
        areas=2,
        seasons=2,
        hauls=100,
        sigma=0.6,
        zero_share=0.1,
        power_drift=1.4,
        stock_trend=-0.7,
        depth_slope=0.01,
        first_year=2001,
        career=2.5,
        activity_sd=0.1,
        presence=(0.9, 0.2),
        vessel_year_sd=0.1,
        year_area_sd=0.1,
        mistyped=1,
        rng=[1, 2],
    ),
    call("simulate_trips", vessels=4, strata=3, years=3, trips=50, most_strata=2, sigma=0.3, rng=1),
    call("open_table", Given(lambda: {"kg": [1, -9, 99]}), missing=[-9, {"kg": 99}], decimal="."),
    call("solve", CODES, Y, threads=1),
    call("Solution.standard_errors", Given(lambda: fp.solve(CODES, Y)), factor=1, reference=0),
    call(
        "fit",
        LOGBOOK,
        year="year",
        splines={"depth": 3, "x": [0, 0.5, 1]},
        polynomials={"y": 2},
        min_years=2,
        min_rows=5,
        min_rows_per_year=2,
        creep=0.02,
        family="tweedie",
        tweedie_power=1.3,
        grouped=False,
        threads=1,
    ),
    call("fit", LOGBOOK, catch="count", year="year", family="negative-binomial", theta=2.5),
    call("fit", LOGBOOK, year="year", random=["vessel"], reml=False, mundlak=True),
    call("fit", LOGBOOK, year="year", cell=0.5, field="constant", **PLACES),
    call("fit", LOGBOOK, year="year", cell=(1, 0.5), field="constant", **PLACES),
    call("fit_species", LOGBOOK, ["catch", "count"], threads=1, min_rows=5),
    call("Fit.index", FIT, reference=2002, **BOOTSTRAP),
    call("Fit.powers", FIT, cluster="year", **BOOTSTRAP),
    call("Fit.effects", FIT, "year", reference={2001: 1, 2002: 3}, **BOOTSTRAP),
    call("Fit.curve", FIT, "depth", reference=100.5, at=[100, 150], **BOOTSTRAP),
    call("Fit.area_index", FIT, AREAS, reference=2002, **BOOTSTRAP),
    call("Fit.standardised_effort", FIT, cluster="year", **BOOTSTRAP),
    call("Fit.covariance", FIT, "year", reference=2002, se="bootstrap", **DRAWS),
    call("Fit.residuals", FIT, aligned=True),
    call("Fit.variances", MIXED, **CONFIDENCE),
    call("Fit.density", FIELDS, **CONFIDENCE),
    call("Fit.centre_of_gravity", FIELDS, **CONFIDENCE),
    call("compare", {"fixed": FIT, "mixed": MIXED}, **CONFIDENCE),
    call("Diagnostics.histogram", CHECKS, bins=5),
    call("Diagnostics.variance", CHECKS, **CONFIDENCE),
    call("Diagnostics.time_correlation", CHECKS, "depth", lags=3, step=10.1),
    call("Diagnostics.space_correlation", CHECKS, "x", "y", degrees=False, classes=3, reach=0.7),
    call("Diagnostics.grid", CHECKS, "x", "y", degrees=False),
    call("Diagnostics.traits", CHECKS, TRAITS, **CONFIDENCE),
    call("reduce", LOGBOOK, year="year", grouped=False, threads=1),
    call("combine", [REDUCTION], threads=1),
    call("PooledFit.index", POOLED, reference=2002, **CONFIDENCE),
    call("PooledFit.effects", POOLED, "year", reference=2002, **CONFIDENCE),
    call("PooledFit.powers", POOLED, data=LOGBOOK, **CONFIDENCE),
    call("fit_trips", TRIPS, sum_catch=False, max_iterations=100, threads=1),
    call("TripFit.index", TRIP_FIT, **CONFIDENCE),
    call("TripFit.powers", TRIP_FIT, **CONFIDENCE),
    call("TripFit.effects", TRIP_FIT, "stratum", **CONFIDENCE),
    call("export.stock_synthesis", INDEX, fleet=3, month=7.1, min_se=0.15, terminator=False),
    call("export.spict", INDEX, month=7.1, min_se=0.15),
    call("export.jabba", INDEX, years=[2019, 2020, 2021], min_se=0.15),
    call("hermite.simulate_tows", vessels=2, hauls=20, rho=0.5, rounded=False, rng=1),
    call(
        "hermite.anamorphosis",
        np.array([0, 0, 1, 1, 2, 5]),
        degree=9,
        share=0.8,
        allow_negative=True,
        threads=1,
    ),
    call("hermite.evaluate_series", [3, 1], [-1, 2], rho=0.3, threads=1),
    call("hermite.Anamorphosis.degree_for", SERIES, share=0.8),
    call("hermite.Anamorphosis.to_raw", SERIES, 0.5, monotone=True),
    call("hermite.Anamorphosis.conditional_expectation", SERIES, 0.5, rho=0.3),
    call(
        "hermite.power_functions", TOWS, degree=5, min_hauls=10, replicates=20, rng=1, threads=1, **CONFIDENCE
    ),
    call("survey.simulate_survey", strata=3, years=3, tows=30, sigma2=1.1, zeros=0.1, interaction=0.1, rng=1),
    call(
        "survey.indices",
        SURVEY_TOWS,
        SURVEY_AREAS,
        distance="nm",
        standard_distance=1.1,
        swept_area=0.3,
        total=True,
        method="model",
        constant=0.1,
        **CONFIDENCE,
    ),
    call("survey.indices", SURVEY_TOWS, SURVEY_AREAS, tow=["haul"], by="age", classes=[0, 2.1]),
    call("survey.SurveyIndex.anova", Given(lambda: fp.survey.indices(*SURVEY.get()[:2])), interaction=False),
    call("survey.delta_lognormal", [0, 0, 1.5, 4, 22]),
    call("landings.simulate_landings", recruits=2000, days=2, boats=2, rng=1),
    call(
        "landings.raise_samples",
        *(Given(lambda k=k: SAMPLES.get()[k]) for k in range(5)),
        strata=["quarter", "gear"],
        classes=10.5,
        ordering=2,
        step=0.5,
        length_weight=(2**-17, 3),
        threads=1,
        **CONFIDENCE,
    ),
    call("landings.convert_lengths", [20, 30], RELATION),
    call("landings.shift_lengths", [20, 30], 3, GROWTH, variance=0.5),
    call("landings.spread_lengths", [20, 30], 0.5, [10, 25], counts=2),
    call(
        "landings.cohort_analysis",
        [20, 30, 40, 50],
        [50, 80, 40, 10],
        Linf=90.1,
        K=0.1,
        M=0.2,
        terminal_exploitation=0.6,
        Linf_se=1.1,
        K_se=0.01,
        growth_correlation=-0.3,
        M_se=0.01,
        terminal_se=0.01,
        plus_group=40,
        n_years=2.0,
        length_weight=(2**-17, 3),
        se="monte-carlo",
        draws=1000,
        rng=1,
        **CONFIDENCE,
    ),
    call(
        "biomass.simulate_stock",
        years=8,
        first_year=1995,
        K=1000.5,
        R=300.1,
        q=0.01,
        process_variance=0.01,
        observation_variance=0.01,
        catch=10.1,
        rng=1,
        **LIFE,
    ),
    call(
        "biomass.simulate_fishery",
        years=8,
        first_year=1995,
        recruit_age=3,
        B0=1000.5,
        steepness=0.7,
        start_depletion=0.9,
        q={"cpue": 0.1},
        index_years={"cpue": [1996, 1997]},
        timing={"cpue": 0.3},
        index_se=0.1,
        process_variance=0.01,
        observation_variance=0.01,
        harvest_rate=0.1,
        rng=1,
        **LIFE,
    ),
    call(
        "biomass.sample",
        STOCK,
        **LIFE,
        **RANGES | {"K": Built(fp.biomass.LogUniform, low=100, high=5000.1)},
        process_variance=0.01,
        observation_variance=VARIANCE,
        index_se=0.1,
        **CHAINS,
    ),
    call(
        "biomass.assess",
        *FISHERY_TABLES,
        **LIFE,
        recruit_age=3,
        steepness=Built(fp.biomass.Beta, a=4, b=2.1),
        B0=Built(fp.biomass.LogNormal, median=1000, log_sd=0.7),
        q={"survey": Built(fp.biomass.LogNormal, median=0.5, log_sd=0.3)},
        start_depletion=0.9,
        timing=[0.1, 0.3],
        process_variance=0.01,
        observation_variance={"cpue": 0.01},
        **CHAINS,
    ),
    *(
        call(f"biomass.{kind}.{method}", result, **options)
        for kind, result in (("Posterior", POSTERIOR), ("Assessment", ASSESSMENT))
        for method, options in {
            "biomass": CONFIDENCE,
            "depletion": CONFIDENCE,
            "harvest_rate": CONFIDENCE,
            "parameters": CONFIDENCE,
            "summary": CONFIDENCE,
            "predictive_check": {"rng": 1, **CONFIDENCE},
            "project": {"catch": 10.1, "years": 2, "rng": 1, **CONFIDENCE},
            "retrospective": {"peels": 1, **REFITS},
        }.items()
    ),
    call("biomass.Posterior.reference_points", POSTERIOR, depletion=0.7, **CONFIDENCE),
    call("biomass.Assessment.reference_points", ASSESSMENT, **CONFIDENCE),
    call("biomass.Assessment.status", ASSESSMENT, **CONFIDENCE),
    call("biomass.Assessment.priors", ASSESSMENT, **CONFIDENCE),
    call("biomass.Assessment.decision_table", ASSESSMENT, [0, 10.1], years=2, rng=1),
    call("biomass.Assessment.sensitivity", ASSESSMENT, [0.7], **REFITS),
    call("biomass.Assessment.start_sensitivity", ASSESSMENT, [0.7], **REFITS),
]
# Tested below, on files.
ON_FILES = {"open_table": {"header_line", "sheet"}, "landings.load_numbers": {"confidence"}}
# Labels and amounts, which may well be 4.5.
NOT_COUNTS = {"reference", "plus_group", "recruits", "counts"}


def function_named(name):
    return functools.reduce(getattr, name.split("."), fp)


def outcome(name, args, options, form=lambda value: value):
    options = {key: in_form(value, form) for key, value in options.items()}
    return described(function_named(name)(*in_form(args, form), **options))


def described(result):
    """Return text that tells any two results apart, to ten digits."""
    if isinstance(result, Result):
        return described([str(result.summary()), result._facts(), result._main_table()])
    if isinstance(result, pl.DataFrame):
        return described(result.to_dict(as_series=False))
    if hasattr(result, "batches"):
        return described(result.read([], result.columns).numbers)
    if dataclasses.is_dataclass(result) or isinstance(result, fp.Solution):
        return described({name: value for name, value in vars(result).items() if not name.startswith("_")})
    if isinstance(result, Mapping):
        return described(list(result.items()))
    if isinstance(result, np.ndarray | np.generic):
        return described(result.tolist())
    if isinstance(result, list | tuple):
        return f"[{', '.join(map(described, result))}]"
    return f"{result:.10g}" if type(result) in (int, float) else str(result)


@pytest.mark.parametrize(("name", "args", "options"), CALLS)
def test_every_form_of_a_number_gives_the_same(name, args, options):
    wanted = outcome(name, args, options)
    for form in FORMS:
        assert outcome(name, args, options, FORMS[form]) == wanted, form


@pytest.mark.parametrize(("name", "args", "options"), CALLS)
def test_a_count_must_be_whole_and_no_truth_value(name, args, options):
    for key, value in options.items():
        if type(value) is int and key not in NOT_COUNTS:
            for wrong in [value + 0.5] if key == "rng" else [value + 0.5, True, np.True_, math.inf]:
                with pytest.raises(fp.InputError, match=key):
                    outcome(name, args, options | {key: wrong})


def test_every_numeric_option_is_in_the_table():
    covered = {name: set(options) for name, options in ON_FILES.items()}
    for name, _, options in (case.values for case in CALLS):
        covered.setdefault(name, set()).update(options)
    functions = {}
    for name, value in exported():
        if inspect.isfunction(value):
            functions[name] = value
        elif issubclass(value, Result | fp.Solution):
            methods = inspect.getmembers(value, inspect.isfunction)
            functions |= {f"{name}.{method}": function for method, function in methods if method[0] != "_"}
    lacking = [
        f"{name}({option.name})"
        for name, function in functions.items()
        # Plots pass their options on to the methods.
        if not name.startswith("fp.report")
        for option in inspect.signature(function).parameters.values()
        if re.search(r"\b(int|float|bool|Seed)\b", str(option.annotation))
        and option.name not in covered.get(name.removeprefix("fp."), ())
    ]
    assert lacking == []


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_options_of_files(form, tmp_path):
    pl.DataFrame({"kg": [1, 2]}).write_excel(tmp_path / "book.xlsx")
    assert fp.open_table(tmp_path / "book.xlsx", sheet=form(1), header_line=form(1)).columns == ["kg"]
    fp.landings.raise_samples(*SAMPLES.get()[:5], strata=["quarter", "gear"], classes=10).save(
        tmp_path / "n.json"
    )
    wanted = fp.landings.load_numbers(tmp_path / "n.json", confidence=0.9)
    assert described(fp.landings.load_numbers(tmp_path / "n.json", confidence=form(0.9))) == described(wanted)


def test_the_recorded_call_and_facts_hold_no_numpy():
    fit = fp.fit(LOGBOOK.get(), year=np.array("year"), creep=np.float32(0.02), threads=np.int8(1))
    assert fit._call.endswith("year='year', creep=0.02, threads=1)")
    assert json.dumps(model_of(fit).facts()["creep"]) == "0.02"


@pytest.mark.parametrize("size", [4.5, True, "4", None, math.nan, [4.0], np.ma.masked, 4 + 0j])
def test_what_is_no_whole_number(size):
    assert as_integer(size) is None
    with pytest.raises(fp.InputError, match="depth"):
        fp.fit(LOGBOOK.get(), splines={"depth": size})


def test_bounds_and_messages():
    assert check_integer("n", 2**70) == 2**70
    assert check_integer("n", np.float32(2**30)) == 2**30
    assert check_number("x", 0, at_least=0, at_most=0) == 0
    with pytest.raises(fp.InputError, match=r"^n=3 must be a whole number from 1 to 2\.$"):
        check_integer("n", np.int64(3), at_most=2)
    with pytest.raises(fp.InputError, match=r"^x=1 must be a finite number above 0 and below 1\. Mend it\.$"):
        check_number("x", 1, above=0, below=1, advice="Mend it.")
    for wrong in (math.inf, -math.inf, math.nan, 10**400, False, np.timedelta64(3, "h")):
        with pytest.raises(fp.InputError, match=r"must be a finite number\.$"):
            check_number("x", wrong)
    np.testing.assert_equal(check_array("x", np.ma.array([1, 2], mask=[False, True])), [1, np.nan])
    for wrong in (["a"], [1j], [[1], [1, 2]]):
        with pytest.raises(fp.InputError, match="x must be a number or an array"):
            check_array("x", wrong)

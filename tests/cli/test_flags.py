"""Every flag of every command reaches its argument, or changes what is written.

Each row of FLAGS is run without its flag and with it: the effect must be absent, and then present.
Effects are seen only at public functions and in the output, so the code between them is free to move.
"""

import contextlib
import inspect
import io
import json
import operator
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.cli import COMMANDS, main

INTERFACE = Path(__file__).parent.parent / "data" / "public_interface.txt"

STOCK = "--M 0.3 --rho 0.8 --omega 0.5 --chains 2 --draws 20 --warmup 20 --seed 1"
# What precedes a row's flags. Where a flag is given twice, the later one holds.
BASE = {
    "fit": "hauls.csv --out out",
    "trips": "trips.csv --out out",
    "reduce": "hauls.csv --out out",
    "combine": "fleet.reduction --out out",
    "compare": "first.csv second.csv --out out",
    "hermite": "hauls.csv --se none --min-hauls 20 --out out",
    "survey": "tows.csv --out out",
    "assess": f"stock.csv {STOCK} --recruit-age 3 --out out",
    "biomass": f"stock.csv {STOCK} --K 300 5000 --R 0 1000 --q 0.001 0.1 --out out",
    "landings": "fish.csv --out out",
    "cohort": "lengths.csv --linf 140 --k 0.1 --m 0.15 --terminal-exploitation 0.5 --out out",
    "demo": "",
}
MAIN_FUNCTION = {
    "fit": "fit",
    "trips": "fit_trips",
    "reduce": "reduce",
    "combine": "combine",
    "compare": "compare",
    "hermite": "hermite.power_functions",
    "survey": "survey.indices",
    "assess": "biomass.assess",
    "biomass": "biomass.sample",
    "landings": "landings.raise_samples",
    "cohort": "landings.cohort_analysis",
    "demo": "fit",
}


class Calls:
    """A public function or method, by default the command's main one, gets these arguments."""

    def __init__(self, function=None, /, **arguments):
        self.function = function
        self.arguments = arguments


class Writes(NamedTuple):
    """A file is written, and holds this text. JSON is read as one line, without the command."""

    path: str
    text: str = ""


class Prints(NamedTuple):
    text: str


class Silences(NamedTuple):
    text: str


class Row(NamedTuple):
    command: str
    flag: str  # with its values
    effect: Calls | Writes | Prints | Silences
    needs: str  # other flags, which are given in both runs


def rows(commands, effects, needs=""):
    return [Row(name, flag, effect, needs) for name in commands.split() for flag, effect in effects.items()]


def same_name(flags):
    """Return the effects of flags that pass their value to the keyword of their own name."""
    return {f"--{name.replace('_', '-')} {value}": Calls(**{name: value}) for name, value in flags.items()}


def columns(names):
    return same_name(dict.fromkeys(names.split(), "other"))


def records(text):
    return Writes("out/summary.json", text)


READING = {
    "--encoding windows-1252": Calls("open_table", encoding="windows-1252"),
    "--separator pipe": Calls("open_table", separator="pipe"),
    "--decimal comma": Calls("open_table", decimal="comma"),
    "--thousands space": Calls("open_table", thousands="space"),
    "--header-line 3": Calls("open_table", header_line=3),
    "--missing-value n/a": Calls("open_table", missing=["n/a"]),
    "--sheet Hauls": Calls("open_table", sheet="Hauls"),
    "--date-order mdy": Calls("open_table", date_order="mdy"),
    "--totals-row drop": Calls("open_table", totals_row="drop"),
    "--where 'year > 2001'": Calls("open_table", where=["year > 2001"]),
    "--blank-as-zero year": Calls("open_table", blank_as_zero=["year"]),
}
CATCHES = {
    "--catches catches.csv": Calls("open_table", data="catches.csv"),
    "--catches-sheet Catches": Calls("open_table", sheet="Catches"),
    "--catches-where 'catch > 5'": Calls("open_table", where=["catch > 5"]),
}
EXPORTS = {
    "--export-fleet 4": Calls("export.stock_synthesis", fleet=4),
    "--export-month 2": Calls("export.spict", month=2),
    "--export-years 1990-2020": Calls("export.jabba", years=range(1990, 2021)),
    "--export-min-se 0.3": Calls("export.jabba", min_se=0.3),
}
BY_YEAR = "--year year"
BOOTSTRAP = "--year year --se bootstrap --replicates 4 --seed 1"
WITH_LOGBOOK = "--logbook hauls.csv"
WITH_AREAS = "--year year --stratum area --areas areas.csv"

FLAGS = [
    *rows("fit trips reduce hermite survey assess biomass landings cohort", READING),
    *rows("combine", READING | CATCHES, WITH_LOGBOOK),
    *rows("fit trips reduce hermite survey", CATCHES),
    *rows("fit trips survey", EXPORTS, f"{BY_YEAR} --export all"),
    *rows("combine", EXPORTS, "--export all"),
    *rows("fit trips survey", {"--export spict": Writes("out/spict.csv")}, BY_YEAR),
    *rows("fit trips reduce combine hermite assess biomass landings demo", same_name({"threads": 3})),
    *rows("compare hermite survey landings cohort", same_name({"confidence": 0.8})),
    *rows("fit trips combine assess biomass", {"--confidence 0.8": records('"confidence": 0.8')}),
    *rows("hermite assess biomass cohort", {"--seed 7": Calls(rng=7)}),
    *rows("trips reduce hermite survey", {"--tow haul,year": Calls(tow=["haul", "year"])}),
    *rows(
        "fit trips combine compare hermite survey assess biomass landings cohort demo",
        {"--out elsewhere": Writes("elsewhere/summary.json")},
    ),
    *rows(
        "fit reduce",
        {
            **columns("catch effort vessel stratum year weights"),
            "--no-effort": Calls(effort=None),
            "--no-stratum": Calls(stratum=None),
            "--factor area,season": Calls(factors=[["area", "season"]]),
            "--covariate depth,month": Calls(covariates=["depth", "month"]),
            "--grouped": Calls(grouped=True),
        },
    ),
    *rows(
        "fit",
        {
            **same_name({"family": "gamma", "tweedie_power": 1.4, "theta": 2.5, "spill": "scratch"}),
            **same_name({"min_years": 2, "min_rows": 3, "min_rows_per_year": 4}),
            "--no-vessel": Calls(vessel=None),
            "--random year,area": Calls(random=[["year", "area"]]),
            "--ml": Calls(reml=False),
            "--mundlak": Calls(mundlak=True),
            "--omit-from-presence year,area": Calls(omit_from_presence=[["year", "area"]]),
            "--spline depth=3": Calls(splines={"depth": 3}),
            "--polynomial depth=3": Calls(polynomials={"depth": 3}),
            "--creep 2%": Calls(creep=0.02),
            "--se robust": records('"se": "robust"'),
            "--bias-correction laurent": records('"bias_correction": "laurent"'),
            "--anova": Writes("out/anova.csv"),
            "--standardised-effort": Writes("out/effort.csv"),
            "--standardized-effort": Writes("out/effort.csv"),
            "--diagnostics": Writes("out/diagnostic_qq.csv"),
            "--time year,month": Calls("Diagnostics.time_correlation", time=["year", "month"]),
            "--coordinates depth,month": Calls("Diagnostics.space_correlation", x="depth", y="month"),
            "--traits traits.csv": Calls("Diagnostics.traits", table="traits.csv"),
            # The tests run as if the plotting libraries were missing, which a run that wants a report says.
            "--no-report": Silences("No report was written"),
        },
    ),
    *rows("fit", {"--cell 2,3": Calls(cell=(2, 3))}, f"{BY_YEAR} --coordinates depth,month"),
    *rows(
        "fit",
        {"--field walk": Calls(field="walk"), "--domain domain.csv": records('"domain": "domain.csv"')},
        f"{BY_YEAR} --coordinates depth,month --projected --cell 200,6",
    ),
    *rows("fit", {"--tow haul": Writes("out/powers.csv")}, "--catches catches.csv"),
    *rows("fit", {"--cluster area": records('"cluster": ["area"]')}, "--se cluster"),
    *rows("fit", {"--replicates 6": records('"replicates": 6')}, BOOTSTRAP),
    *rows("fit", {"--seed 7": records('"rng": 7,')}, BOOTSTRAP),
    *rows("fit", {"--areas areas.csv": Writes("out/area_index.csv")}, f"{BY_YEAR} --stratum area"),
    *rows(
        "fit",
        {
            "--area-size km2": Calls("Fit.area_index", size="km2"),
            "--empty-cells zero": Calls("Fit.area_index", empty="zero"),
        },
        WITH_AREAS,
    ),
    *rows("fit", {"--export-index area": Writes("out/spict.csv")}, f"{WITH_AREAS} --export spict"),
    *rows(
        "fit",
        {"--projected": Calls("Diagnostics.space_correlation", degrees=False)},
        "--coordinates month,season",
    ),
    *rows(
        "fit",
        {
            "--trait length": Calls("Diagnostics.traits", columns=["length"]),
            "--log-trait length": Calls("Diagnostics.traits", log=["length"]),
        },
        "--traits traits.csv",
    ),
    *rows("fit trips", {"--reference-vessel V3": records('"V3"')}),
    *rows("fit", {"--reference-year 2002": records('"year": ["2002"]')}, BY_YEAR),
    *rows("trips", {"--reference-year 2002": records('"reference": 2002')}, BY_YEAR),
    *rows("fit combine", {"--reference-stratum A2-S1": records('"A2-S1"')}),
    *rows(
        "trips",
        {
            **columns("vessel time catch weights"),
            **same_name({"scale": "gamma", "max_iterations": 9}),
            "--trip vessel,trip": Calls(trip=["vessel", "trip"]),
            "--stratum area,month": Calls(stratum=["area", "month"]),
            "--year year,month": Calls(year=["year", "month"]),
            "--sum-catch": Calls(sum_catch=True),
            "--se robust": records('"se": "robust"'),
            "--reference-stratum S2": records('"S2"'),
        },
    ),
    *rows("reduce", {"--random vessel": Calls(random="vessel"), "--out elsewhere": Writes("elsewhere")}),
    *rows(
        "combine",
        {
            WITH_LOGBOOK: Writes("out/powers.csv"),
            "--reference-year 2002": records('"2002"'),
            "--export spict": Writes("out/spict.csv"),
        },
    ),
    *rows("combine", {"--reference-vessel V3": records('"V3"')}, WITH_LOGBOOK),
    *rows("combine", {"--tow haul": Writes("out/powers.csv")}, f"{WITH_LOGBOOK} --catches catches.csv"),
    *rows("compare", {"--name old --name new": Calls(indices={"old": "first.csv", "new": "second.csv"})}),
    *rows(
        "hermite",
        {
            **columns("vessel catch effort trip reference"),
            **same_name({"degree": 9, "min_hauls": 5, "rho": "slope", "se": "bootstrap", "replicates": 25}),
            "--reference-vessel V3": Calls(reference="V3"),
            "--stratum area,season": Calls(stratum=["area", "season"]),
            "--at 123.25": Writes("out/power_functions.csv", ",123.25,"),
        },
    ),
    *rows(
        "survey",
        {
            **columns("year stratum catch area subsampling by distance"),
            **same_name({"standard_distance": 1.5, "swept_area": 0.25, "constant": 0.5, "method": "delta"}),
            **same_name({"interval": "cautious", "one_tow": "pooled", "residual_variance": "within"}),
            "--areas areas.csv": Calls(areas="areas.csv"),
            "--areas-sheet Areas": Calls("open_table", sheet="Areas"),
            "--classes 0,20,40": Calls(classes=[0, 20, 40]),
            "--total": Calls(total=True),
            "--compare outside.csv": Writes("out/comparison.csv"),
            "--anova": Prints("Analysis of variance"),
        },
    ),
    *rows("survey", {"--compare-value vpa": Writes("out/comparison.csv")}, "--compare vpa.csv"),
    *rows(
        "assess biomass",
        {
            **same_name({"M": 0.25, "rho": 0.7, "omega": 0.4, "index_se": "other"}),
            **same_name({"chains": 3, "draws": 30, "warmup": 40, "thin": 5}),
            **same_name({"process_variance": 0.02, "observation_variance": 0.03}),
            "--process-prior 3 0.5": Calls(process_variance=fp.biomass.InverseGamma(3, 0.5)),
            "--observation-prior 3 0.5": Calls(observation_variance=fp.biomass.InverseGamma(3, 0.5)),
            "--year other": Calls(columns={"year": "other", "catch": "catch"}),
            "--catch other": Calls(columns={"year": "year", "catch": "other"}),
            "--save-draws": Writes("out/draws.csv"),
        },
    ),
    *rows(
        "assess",
        {
            **same_name({"recruit_age": 2, "steepness": 0.6, "start_depletion": 0.7, "timing": 0.5}),
            "--index a,b": Calls(columns={"year": "year", "catch": "catch", "index": ["a", "b"]}),
            "--series other": Calls(columns={"year": "year", "catch": "catch", "series": "other"}),
            "--steepness-prior 5 3": Calls(steepness=fp.biomass.Beta(5, 3)),
            "--start-depletion-prior 5 3": Calls(start_depletion=fp.biomass.Beta(5, 3)),
            "--B0 900 0.5": Calls(B0=fp.biomass.LogNormal(900, 0.5)),
            "--q survey 1 0.2": Calls(q={"survey": fp.biomass.LogNormal(1, 0.2)}),
            "--decision-catches 40 80": Calls("biomass.Assessment.decision_table", catches=[40, 80]),
            "--project 80": Calls("biomass.Assessment.project", catch=80),
            "--retrospective 2": Calls("biomass.Assessment.retrospective", peels=2),
        },
    ),
    *rows("assess", {"--project-years 4": Calls("biomass.Assessment.project", years=4)}, "--project 80"),
    *rows(
        "biomass",
        {
            "--index other": Calls(columns={"year": "year", "catch": "catch", "index": "other"}),
            "--K 400 900": Calls(K=[400, 900]),
            "--R 10 90": Calls(R=[10, 90]),
            "--q 0.2 0.4": Calls(q=[0.2, 0.4]),
            "--log-uniform q": Calls(q=fp.biomass.LogUniform(0.001, 0.1)),
            "--sampler single": Calls(sampler="single"),
            "--project 80": Calls("biomass.Posterior.project", catch=80),
            "--retrospective 2": Calls("biomass.Posterior.retrospective", peels=2),
        },
    ),
    *rows("biomass", {"--project-years 4": Calls("biomass.Posterior.project", years=4)}, "--project 80"),
    *rows(
        "landings",
        {
            **same_name(dict.fromkeys(["boxes", "boats", "days", "landings"], "hauls.csv")),
            **columns("day boat box length category count gear year measure month"),
            **columns("boat_weight day_weight box_weight measured_weight landed_weight"),
            **columns("boxes_total boats_total days_total"),
            **same_name({"ordering": 2, "estimator": "single-ratio", "se": "jackknife", "step": 0.5}),
            **same_name({"fractions": "weights", "lone": "adjust"}),
            "--no-day": Calls(day=None),
            "--no-boat": Calls(boat=None),
            "--no-box": Calls(box=None),
            "--no-boat-weight": Calls(boat_weight=None),
            "--no-day-weight": Calls(day_weight=None),
            "--strata port,gear": Calls(strata=["port", "gear"]),
            "--classes 20:30:5": Calls(classes=[20, 25, 30]),
            "--merge quarter=1,2": Calls(merge={"quarter": [["1", "2"]]}),
            "--borrow gear=net:trawl": Calls(borrow={"gear": {"net": ["trawl"]}}),
            "--calibration calibration.csv": Calls("landings.fit_length_relation", data="calibration.csv"),
            "--dorsal-to-total 2,1,0.1": Calls(conversions={"dorsal": fp.landings.LengthRelation(2, 1, 0.1)}),
            "--ventral-to-total 3,1,0.1": Calls(
                conversions={"ventral": fp.landings.LengthRelation(3, 1, 0.1)}
            ),
        },
    ),
    *rows(
        "landings",
        {
            "--ventral-to-dorsal 3,1,0.1": Calls(
                conversions={
                    "dorsal": fp.landings.LengthRelation(2, 1, 0.1),
                    "ventral": [fp.landings.LengthRelation(3, 1, 0.1), fp.landings.LengthRelation(2, 1, 0.1)],
                }
            )
        },
        "--dorsal-to-total 2,1,0.1",
    ),
    *rows(
        "landings",
        {
            "--linf 90": Calls("landings.Growth", Linf=90),
            "--Linf 90": Calls("landings.Growth", Linf=90),
            "--k 0.2": Calls("landings.Growth", K=0.2),
            "--K 0.2": Calls("landings.Growth", K=0.2),
            "--linf-se 4": Calls("landings.Growth", Linf_se=4),
            "--k-se 0.02": Calls("landings.Growth", K_se=0.02),
            "--growth-correlation -0.5": Calls("landings.Growth", correlation=-0.5),
        },
        "--linf 140 --k 0.1",
    ),
    *rows("landings", {"--linf 90": Calls(growth=fp.landings.Growth(Linf=90, K=0.1))}, "--k 0.1"),
    *rows("landings cohort", {"--length-weight 2e-5,2.9": Calls(length_weight=[2e-5, 2.9])}),
    *rows(
        "cohort",
        {
            **same_name({"Linf": 90, "K": 0.2, "M": 0.3, "growth_correlation": -0.5, "plus_group": 20}),
            **same_name({"terminal_exploitation": 0.6, "terminal_se": 0.05, "n_years": 3}),
            **same_name({"se": "monte-carlo", "draws": 50}),
            "--linf 90": Calls(Linf=90),
            "--k 0.2": Calls(K=0.2),
            "--m 0.3": Calls(M=0.3),
            "--linf-se 4": Calls(Linf_se=4),
            "--k-se 0.02": Calls(K_se=0.02),
            "--m-se 0.03": Calls(M_se=0.03),
            "--length other": Calls(lower_lengths=[1, 2, 3]),
            "--catch other": Calls(catches=[1, 2, 3]),
            "--catch-se other": Calls(covariance=np.diag([1, 4, 9])),
            "--gear fleet": Calls(catches={"line": [900, 0, 0], "net": [0, 500, 200]}),
            "--year 2002": Calls(lower_lengths=[20, 30]),
        },
    ),
    *rows("demo", {"--seed 7": Calls("simulate_fleet", rng=7)}),
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A folder with the files that the rows name."""
    folder = tmp_path_factory.mktemp("flags")
    hauls = fp.simulate_fleet(vessels=6, years=4, areas=3, seasons=2, hauls=400, rng=3).logbook
    hauls = hauls.with_row_index("haul").with_columns(other=pl.col("catch"))
    survey = fp.survey.simulate_survey(strata=4, years=6, tows=120, rng=1)
    index = fp.fit(hauls, year="year").index()
    lengths = {"length": [10, 20, 30], "catch": [900, 500, 200], "other": [1, 2, 3]}
    fish = pl.DataFrame({"year": 2002, "day": [1, 1, 2, 2], "length": [20, 22, 21, 25], "box_weight": 2})
    tables = {
        "hauls": hauls,
        "catches": hauls.select("haul", "catch"),
        "areas": pl.DataFrame({"area": ["A1", "A2", "A3"], "km2": [100, 250, 400]}),
        "traits": hauls.group_by("vessel").agg(length=pl.col("depth").mean()),
        "domain": hauls.select("depth", "month", area=1),
        "first": index,
        "second": index,
        "trips": fp.simulate_trips(vessels=9, strata=4, years=4, trips=200, rng=1).logbook,
        "tows": survey.tows.join(survey.areas, on="stratum"),
        "outside": survey.truth,
        "vpa": survey.truth.rename({"abundance": "vpa"}),
        "stock": fp.biomass.simulate_stock(years=12, rng=1),
        "fish": fish.with_columns(box=1, boat=1, boat_weight=10, day_weight=30, landed_weight=500),
        "calibration": pl.DataFrame({"total": [20, 30, 41, 50], "dorsal": [15, 22, 30, 38]}),
        "lengths": pl.DataFrame(lengths | {"fleet": ["line", "net", "net"], "year": [2001, 2002, 2002]}),
    }
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv")
    fp.reduce(hauls, year="year").save(folder / "fleet.reduction")
    return folder


class Reached(BaseException):
    """Stops a command at the call that a row is about."""


@contextlib.contextmanager
def replaced(name, replacement):
    """Replace a public method, or a function in every module of the package that holds it."""
    original = operator.attrgetter(name)(fp)
    holder, _, attribute = name.rpartition(".")
    if holder and inspect.isclass(kind := operator.attrgetter(holder)(fp)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kind, attribute, replacement)
            yield
        return
    rebind(attribute, original, replacement)
    try:
        yield
    finally:
        # A new search, since a module that was first imported meanwhile holds the replacement too.
        rebind(attribute, replacement, original)


def rebind(attribute, old, new):
    for name, module in list(sys.modules.items()):
        if name.startswith("fishpower") and vars(module).get(attribute) is old:
            setattr(module, attribute, new)


def comparable(value, opened):
    """Return an argument in plain types: a table as its path, and a random generator as its seed."""
    for table, data in opened:
        if value is table:
            return comparable(data, [])
    if isinstance(value, np.random.Generator):
        return value.bit_generator.seed_seq.entropy
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [comparable(item, opened) for item in value]
    if isinstance(value, dict):
        return {key: comparable(item, opened) for key, item in value.items()}
    return str(value) if isinstance(value, Path) else value


def run(words):
    """Return what a command prints, and {path: text} for what it writes."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            main(words)
        paths = [path for name in ("out", "elsewhere") for path in [Path(name), *Path(name).rglob("*")]]
        return printed.getvalue(), {path.as_posix(): text_of(path) for path in paths if path.is_file()}
    finally:
        for name in ("out", "elsewhere"):
            shutil.rmtree(name, ignore_errors=True)
            Path(name).unlink(missing_ok=True)


def text_of(path):
    text = path.read_text("utf-8", errors="replace")
    return json.dumps(json.loads(text) | {"command": None}) if path.suffix == ".json" else text


def holds(arguments, wanted):
    return all(arguments[key] == value for key, value in wanted.items())


def arguments_seen(words, name, wanted, stop_at):
    """Return the arguments of each call of a function, and what the command printed.

    The command is stopped at the first call. As it opens several tables, open_table is followed until a call
    has the wanted arguments, or until the function stop_at is called.
    """
    function = operator.attrgetter(name)(fp)
    open_table = fp.open_table
    opened = []
    seen = []

    def opening(data, **options):
        opened.append((open_table(data, **options), data))
        return opened[-1][0]

    def watching(*args, **options):
        bound = inspect.signature(function).bind(*args, **options)
        bound.apply_defaults()
        seen.append(comparable(bound.arguments, opened))
        if name != "open_table" or holds(seen[-1], wanted):
            raise Reached
        return function(*args, **options)

    def stopping(*args, **options):
        raise Reached

    with contextlib.ExitStack() as stack, contextlib.suppress(Reached):
        stack.enter_context(replaced(name, watching))
        stack.enter_context(
            replaced(stop_at, stopping) if name == "open_table" else replaced("open_table", opening)
        )
        return seen, run(words)[0]
    return seen, ""


@pytest.fixture(scope="module")
def earlier_runs():
    """The outcome of each run so far, since many rows share their run without the flag."""
    return {}


def has_effect(row, flags, earlier_runs):
    """Return whether the effect shows in a run with these flags, and the evidence."""
    words = (row.command, *shlex.split(f"{BASE[row.command]} {row.needs} {flags}"))
    effect = row.effect
    if isinstance(effect, Calls):
        wanted = comparable(effect.arguments, [])
        main_function = MAIN_FUNCTION[row.command]
        function = effect.function or main_function
        if (words, function) not in earlier_runs:
            earlier_runs[words, function] = arguments_seen(words, function, wanted, main_function)
        seen, printed = earlier_runs[words, function]
        return any(holds(arguments, wanted) for arguments in seen), (seen, printed)
    if words not in earlier_runs:
        earlier_runs[words] = run(words)
    printed, files = earlier_runs[words]
    if isinstance(effect, Writes):
        return effect.path in files and effect.text in files[effect.path], (list(files), printed)
    return (effect.text in printed) == isinstance(effect, Prints), printed


@pytest.mark.parametrize("row", FLAGS, ids=lambda row: f"{row.command} {row.flag.split()[0]}")
def test_a_flag_has_its_effect(row, inputs, earlier_runs, no_report, monkeypatch):
    monkeypatch.chdir(inputs)
    without, _ = has_effect(row, "", earlier_runs)
    assert not without, "The effect shows without the flag, so this row tests nothing."
    shows, evidence = has_effect(row, row.flag, earlier_runs)
    assert shows, evidence


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_a_row(name, command):
    """The help has a flag as soon as it is added, and the pinned interface has the hidden ones too."""
    listed = re.findall(r"^  (--\S.*?)(?:  |$)", command(name, "--help")[1], re.MULTILINE)
    pinned = re.findall(rf"^fishpower {name} (.*)", INTERFACE.read_text(), re.MULTILINE)
    flags = set(re.findall(r"--[\w-]+", " ".join(listed + pinned)))
    assert flags == {row.flag.split()[0] for row in FLAGS if row.command == name}

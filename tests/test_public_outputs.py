"""What results hold and what commands write, pinned: programs that read them must keep working.

data/public_outputs.txt has one line for each attribute of a result, each table with its columns, each file
that a command writes and each JSON object with its keys. A line may be added or grow; none may be removed.
`python tests/test_public_outputs.py` rewrites the file.
"""

import contextlib
import csv
import inspect
import io
import json
import shlex
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.cli import main

PINNED = Path(__file__).parent / "data" / "public_outputs.txt"
INTERFACE = PINNED.with_name("public_interface.txt")

STOCK = {"M": 0.3, "rho": 0.8, "omega": 0.5, "chains": 2, "draws": 40, "warmup": 40, "rng": 1}
STOCK_FLAGS = (
    "--M 0.3 --rho 0.8 --omega 0.5 --chains 2 --draws 40 --warmup 40 --seed 1 --project 80 "
    "--retrospective 1 --save-draws"
)
# The arguments of the methods that return a table and cannot be called without some.
ARGUMENTS = {
    "area_index": [pl.DataFrame({"area": ["A1", "A2", "A3"], "km2": [100.0, 250.0, 400.0]})],
    "by": ["gear"],
    "curve": ["depth"],
    "effects": ["year"],
    "estimates": ["F"],
    "grid": ["lon", "lat"],
    "project": [80],
    "space_correlation": ["lon", "lat"],
    "traits": [pl.DataFrame({"vessel": [f"V{k:02}" for k in range(1, 13)], "length": range(21, 33)})],
}
# These hold only the reasons that arose in the run.
KEYED_BY_REASON = ("dropped", "unsettled_because")
# Each is run with --out set to its name, in this order.
COMMAND_LINES = {
    "demo": "demo",
    "fit": "fit hauls.csv --year year",
    "fit-everything": "fit hauls.csv --year year --stratum area --factor season --spline depth --anova "
    "--areas demo/area_sizes.csv --standardised-effort --se bootstrap --replicates 5 --seed 1 --export all "
    "--export-index area --diagnostics --time year,month --coordinates lon,lat --traits traits.csv "
    "--no-report",
    "fit-random": "fit hauls.csv --year year --family delta-gamma --random vessel --diagnostics --no-report",
    "fit-fields": "fit hauls.csv --year year --coordinates lon,lat --cell 2 --field ar1 --no-report",
    "fit-species": "fit hauls.csv --year year --catch catch,ling --family tweedie --no-report",
    "compare": "compare fit fit-random",
    "trips": "trips demo/trips.csv --year year --export all",
    "reduce": "reduce demo/fleet_north.csv --year year --factor month",
    "combine": "combine reduce --logbook demo/fleet_north.csv --export all",
    "hermite": "hermite tows.csv --stratum stratum --replicates 20 --seed 1",
    "survey": "survey demo/survey_tows.csv demo/survey_areas.csv --compare demo/survey_truth.csv "
    "--export all",
    "assess": f"assess demo/fishery-catch.csv demo/fishery-indices.csv --recruit-age 3 {STOCK_FLAGS}",
    "biomass": f"biomass demo/stock.csv --K 300 5000 --R 0 1000 --q 0.001 0.1 {STOCK_FLAGS}",
    "landings": "landings demo/market_fish.csv --boxes demo/market_boxes.csv --boats demo/market_boats.csv "
    "--days demo/market_days.csv --landings demo/market_landings.csv --classes 20:80:5 --se three-stage",
    "cohort": "cohort landings --linf 140 --k 0.1 --m 0.15 --terminal-exploitation 0.75",
}

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def small_fleet():
    return fp.simulate_fleet(vessels=12, years=5, areas=3, seasons=2, hauls=900, zero_share=0.3, rng=3)


def located_hauls():
    hauls = small_fleet().logbook
    rng = np.random.default_rng(1)
    return hauls.with_columns(
        ling=hauls["catch"].reverse(),
        lon=rng.uniform(-8, -4, hauls.height),
        lat=rng.uniform(46, 49, hauls.height),
    )


def results():
    """Yield a name and an instance for each kind of result."""
    hauls = located_hauls()
    model = {"year": "year", "stratum": "area", "splines": ["depth"]}
    fit = fp.fit(hauls, **model)
    delta = fp.fit(hauls, **model, family="delta-gamma")
    yield "simulate_fleet", small_fleet()
    yield "Fit", fit
    yield "Fit(delta)", delta
    yield "Fit(random)", fp.fit(hauls, **model, random=["vessel"])
    yield "Fit(fields)", fp.fit(hauls, year="year", coordinates=("lon", "lat"), cell=2, field="ar1")
    yield "Fit(grouped)", fp.fit(hauls.sort("vessel"), year="year", grouped=True)
    yield "Diagnostics", fp.diagnose(delta)
    yield "Comparison", fp.compare({"plain": fit, "delta": delta})
    yield "Solution", fp.solve([np.arange(30) % 3, np.arange(30) % 5], np.sqrt(np.arange(30)))
    reduction = fp.reduce(hauls, year="year")
    yield "Reduction", reduction
    yield "PooledFit", fp.combine([reduction])

    trips = fp.simulate_trips(vessels=8, strata=5, years=4, trips=300, rng=1)
    yield "simulate_trips", trips
    yield "TripFit", fp.fit_trips(trips.logbook, year="year")

    tows = fp.hermite.simulate_tows(vessels=2, hauls=200, rng=1)
    yield "Anamorphosis", fp.hermite.anamorphosis(tows["catch"])
    yield "PowerFunctions", fp.hermite.power_functions(tows, stratum="stratum", replicates=20, rng=1)

    survey = fp.survey.simulate_survey(zeros=0.25, rng=1)
    two_ages = survey.tows.with_columns(older=pl.col("catch").sqrt())
    yield "SimulatedSurvey", survey
    yield "SurveyIndex", fp.survey.indices(survey.tows, survey.areas)
    yield "SurveyIndex(model)", fp.survey.indices(survey.tows, survey.areas, method="model")
    yield "SurveyIndices", fp.survey.indices(two_ages, survey.areas, catch=["catch", "older"])
    yield "DeltaLognormal", fp.survey.delta_lognormal(survey.tows["catch"])

    stock = fp.biomass.simulate_stock(rng=1)
    fishery = fp.biomass.simulate_fishery(rng=1)
    yield "Posterior", fp.biomass.sample(stock, K=(300, 5000), R=(0, 1000), q=(0.001, 0.1), **STOCK)
    yield "SimulatedFishery", fishery
    yield "Assessment", fp.biomass.assess(fishery.catch, fishery.index, recruit_age=3, **STOCK)

    population = fp.landings.simulate_landings(rng=1)
    samples = population.sample(rng=1)
    raised = fp.landings.raise_samples(*samples, classes=population.lower_lengths, se="three-stage")
    raised.save("numbers.json")
    yield "simulate_landings", population
    yield "RaisedSamples", raised
    yield "NumbersAtLength", fp.landings.load_numbers("numbers.json")
    yield (
        "CohortAnalysis",
        fp.landings.cohort_analysis(raised, Linf=140, K=0.1, M=0.15, terminal_exploitation=0.75),
    )


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def table_lines(name, value):
    """Yield the columns of a table, or the fields of a named tuple and the columns of its tables."""
    if isinstance(value, pl.DataFrame):
        yield f"{name}: {', '.join(value.columns)}"
    elif hasattr(value, "_fields"):
        yield f"{name}: {', '.join(value._fields)}"
        for field in public_names(value):
            yield from table_lines(f"{name}.{field}", getattr(value, field))


def member_lines(name, result):
    for member in public_names(result):
        is_method = callable(getattr(type(result), member, None))
        try:
            if not hasattr(result, member):
                continue
            value = getattr(result, member)
            if not is_method:
                yield from list(table_lines(f"{name}.{member}", value)) or [f"{name}.{member}"]
            elif inspect.ismethod(value) and can_be_called(value, ARGUMENTS.get(member, [])):
                yield from table_lines(f"{name}.{member}()", value(*ARGUMENTS.get(member, [])))
        except fp.InputError:
            yield f"{name}.{member} is refused"


def can_be_called(method, arguments):
    try:
        inspect.signature(method).bind(*arguments)
    except TypeError:
        return False
    return True


def result_lines():
    lines = [line for name, result in results() for line in member_lines(name, result)]
    hauls = small_fleet().logbook
    pooled = fp.combine([fp.reduce(hauls)])
    return [*lines, *table_lines("PooledFit.powers(data)", pooled.powers(data=hauls))]


def key_lines(name, value):
    """Yield the keys of each object in nested JSON."""
    if isinstance(value, dict):
        yield f"{name}: {', '.join(value)}"
        for key, item in value.items():
            if key not in KEYED_BY_REASON:
                yield from key_lines(f"{name}/{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from key_lines(f"{name}[]", item)


def file_lines(path):
    name = path.as_posix()
    if path.suffix == ".csv":
        with path.open(encoding="utf-8-sig", newline="") as file:
            return [f"{name}: {', '.join(next(csv.reader(file)))}"]
    if path.suffix == ".json":
        return list(dict.fromkeys(key_lines(name, json.loads(path.read_text("utf-8")))))
    return [name]


def command_lines():
    located_hauls().write_csv("hauls.csv")
    ARGUMENTS["traits"][0].write_csv("traits.csv")
    fp.hermite.simulate_tows(vessels=2, hauls=200, rng=1).write_csv("tows.csv")
    lines = []
    for name, line in COMMAND_LINES.items():
        # Drawing takes most of a report's time, and only its name is pinned.
        with mock.patch("matplotlib.figure.Figure.savefig"), contextlib.redirect_stdout(io.StringIO()):
            assert main([*shlex.split(line), "--out", name]) == 0, line
        written = [path for path in [Path(name), *Path(name).rglob("*")] if path.is_file()]
        for path in sorted(written, key=Path.as_posix):
            lines += file_lines(path)
    return lines


def pinned_sections():
    """Return the lines on results and those on commands, which a blank line parts."""
    return [section.splitlines() for section in PINNED.read_text("utf-8").split("\n\n")]


def test_results_have_the_pinned_attributes_and_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert result_lines() == pinned_sections()[0]


def test_commands_write_the_pinned_files_columns_and_keys(tmp_path, monkeypatch):
    pytest.importorskip("jinja2")
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    assert command_lines() == pinned_sections()[1]


def test_every_command_and_every_class_with_a_summary_is_pinned():
    interface = INTERFACE.read_text().splitlines()
    commands = {line.split()[1] for line in interface if line.startswith("fishpower ")}
    assert commands == {line.split()[0] for line in COMMAND_LINES.values()}
    classes = {line.split(".summary(")[0].split(".")[-1] for line in interface if ".summary(" in line}
    assert classes - {line.split(".")[0] for line in pinned_sections()[0]} == set()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sections = ["\n".join(result_lines()), "\n".join(command_lines())]
    PINNED.write_text("\n\n".join(sections) + "\n", "utf-8", newline="\n")

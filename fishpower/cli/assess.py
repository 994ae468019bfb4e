"""`fishpower assess`: a stock's status against its MSY, from catches and several indices."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files
from fishpower.cli import _flags, _sampling
from fishpower.cli._flags import Either, Flag, Group, integer, number
from fishpower.cli._process import load_meanwhile
from fishpower.cli._reading import READING, opened

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._random import Seed
    from fishpower.biomass import LogNormal

EXAMPLE = """\
fishpower assess demo-output/fishery-catch.csv demo-output/fishery-indices.csv \\
    --M 0.3 --rho 0.8 --omega 0.5 --recruit-age 3 --out status
fishpower assess demo-output/fishery-catch.csv demo-output/fishery-indices.csv \\
    --M 0.3 --rho 0.8 --omega 0.5 --recruit-age 3 --timing cpue=0.5 --decision-catches 40 80 120"""

_RATIOS = ["depletion", "B_over_BMSY", "u_over_uMSY"]
_YEARS_SHOWN = 10


def demo_files(rng: Seed) -> Files:
    """Return a simulated fishery's catches, and a long table of its two indices."""
    fishery = fp.biomass.simulate_fishery(rng=rng)
    return {"fishery-catch.csv": fishery.catch, "fishery-indices.csv": fishery.index}


def _timing(text: str) -> tuple[str, float]:
    name, _, share = text.rpartition("=")
    try:
        return name, float(share)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a share, as in 0.5 or cpue=0.5") from None


_MODEL = Group(
    "model",
    *_sampling.LIFE_HISTORY,
    integer("--recruit-age", "the age at recruitment", 1, required=True),
    Either(
        number("--steepness", "a known steepness, above 0.2 and up to 1"),
        number("--steepness-prior", "or its beta prior, over 0.2 to 1 (default: 4 2)", ("A", "B")),
    ),
    Either(
        number("--start-depletion", "the first year's biomass over B0, if known (default: assume 1)"),
        number("--start-depletion-prior", "or its beta prior, over 0 to 1", ("A", "B")),
    ),
    number(
        "--B0",
        "the lognormal prior of the unfished biomass (default: from the largest catch, log SD 1)",
        ("MEDIAN", "LOG_SD"),
    ),
    Flag(
        "--q",
        "the lognormal prior of an index over the biomass, as in --q survey 1 0.2 for a swept-area or "
        "acoustic survey; repeat for more (default: flat in the logarithm)",
        ("INDEX", "MEDIAN", "LOG_SD"),
        nargs=3,
        action="append",
        default=[],
    ),
    Flag(
        "--timing",
        "the share of a year's catch taken before every index, or one; repeat for more (default: 0)",
        "[INDEX=]SHARE",
        type=_timing,
        action="append",
        default=[],
    ),
    *_sampling.variance_flags("from M and rho"),
)
FLAGS = [
    Flag("catch_file", "a table with one row for every year", "CATCHES"),
    Flag(
        "index_files",
        "the index.csv of `fishpower fit` or `fishpower survey`, or any table of one or more indices. "
        "Each file has its own q, and is known by its name (default: the indices are columns of CATCHES)",
        "INDEX",
        nargs="*",
    ),
    Group(
        "columns",
        *_sampling.column_flags("the index, or several as in cpue,survey"),
        Flag("--series", "names each row's index in a long table (default: series or fleet)", "COLUMN"),
    ),
    _MODEL,
    Group("sampler", *_sampling.sampler_flags(chains=4, draws=5000, warmup=1000, thin=1)),
    Group(
        "results",
        number(
            "--decision-catches",
            "constant catches for the decision table (default: 0 to 1.5 times the last three years' mean)",
            "CATCH",
            nargs="+",
        ),
        *_sampling.result_flags("status.csv, kobe.csv, steepness.csv, decision-table.csv"),
    ),
    READING,
]


def _catchabilities(given: list[list[str]]) -> dict[str, LogNormal]:
    priors = {}
    for name, *numbers in given:
        if name in priors:
            raise InputError(f"--q names {name!r} twice. Give each index one prior.")
        try:
            median, log_sd = map(float, numbers)
        except ValueError:
            raise InputError(
                f"--q {name} {' '.join(numbers)} must be an index and two numbers, as in --q survey 1 0.2."
            ) from None
        priors[name] = fp.biomass.LogNormal(median, log_sd)
    return priors


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from fishpower.biomass.beverton_holt.status import MAIN_PROJECTED

    options = _sampling.shared_options(args, has_table=True)
    rng = np.random.default_rng(args.seed)
    for name in ("steepness", "start_depletion"):
        if prior := getattr(args, f"{name}_prior"):
            options[name] = fp.biomass.Beta(*prior)
        elif (known := getattr(args, name)) is not None:
            options[name] = known
    if "" in (timing := dict(args.timing)) and len(args.timing) > 1:
        raise InputError("Give one --timing for all the indices, or name each, as in --timing cpue=0.5.")
    columns = {"year": args.year, "catch": args.catch}
    columns |= {"series": args.series} if args.series else {}
    if args.index:
        try:
            columns["index"] = _flags.column_names(args.index)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--index {error}.") from None
    # A flag such as --where goes to the files that have its columns, so each file counts as a table.
    files = {f"table_{n}": path for n, path in enumerate([args.catch_file, *args.index_files])}
    vars(args).update(files, table_arguments=list(files))
    indices = [opened(path, args) for path in args.index_files]
    assessment = fp.biomass.assess(
        opened(args.catch_file, args),
        indices if len(indices) > 1 else next(iter(indices), None),
        recruit_age=args.recruit_age,
        B0=fp.biomass.LogNormal(*args.B0) if args.B0 else None,
        q=_catchabilities(args.q),
        timing=timing.get("", timing),
        columns=columns,
        rng=rng,
        **options,
    )
    # It takes seconds to load, and is needed only after the fits under other assumptions.
    load_meanwhile("arviz_stats.base")
    asked = _sampling.follow_up(args, assessment, rng)
    asked.decisions = assessment.decision_table(
        args.decision_catches, years=args.project_years or 10, rng=rng
    )
    status = assessment.biomass(confidence=args.confidence).hstack(assessment.status().select(_RATIOS))
    caveat = "" if assessment.status_is_settled else " (no finding: the status is not settled)"
    tables = {f"Biomass and status in the last years{caveat}": status.tail(_YEARS_SHOWN)}
    if asked.projection is not None:
        tables[f"Projection{caveat}"] = asked.projection.select(MAIN_PROJECTED)
    if assessment.status_is_settled or args.decision_catches:
        title = f"Chance of the green quadrant, by constant catch{caveat}"
        tables[title] = _by_catch_and_year(asked.decisions)
    _sampling.finish(args, asked, [args.catch_file, args.index_files], tables)


def _by_catch_and_year(decisions: Table) -> Table:
    import polars as pl

    from fishpower.biomass.wording import chance

    years = decisions["year"].unique().sort()
    shown = years.reverse().gather_every(-(-len(years) // _YEARS_SHOWN)).to_list()
    rows = decisions.filter(decisions["year"].is_in(shown))
    texts = pl.Series([chance(share).rjust(4) for share in rows["green"]])
    return rows.with_columns(green=texts).pivot("year", index="catch", values="green")

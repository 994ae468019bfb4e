"""What `fishpower biomass` and `fishpower assess` share: their common flags, and the end of a run."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _flags
from fishpower.cli._flags import Either, Flag, column, integer, number, switch
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from collections.abc import Mapping

    from fishpower._arrays import Table
    from fishpower._random import Seed
    from fishpower.biomass import Assessment, Posterior
    from fishpower.biomass.run import Run

_SIZES = {
    "chains": (1, "independent chains"),
    "draws": (8, "draws kept from each chain"),
    "warmup": (0, "sweeps before any is kept"),
    "thin": (1, "keep one sweep in N"),
}


LIFE_HISTORY = [
    number("--M", "natural mortality, a year", required=True),
    number("--rho", "the growth coefficient exp(-k), from 0 to 1", required=True),
    number(
        "--omega", "a fish's weight a year before it recruits, over its weight as a recruit", required=True
    ),
]


def column_flags(index: str) -> list[Flag]:
    """Return the flags that name columns; index is the help of --index."""
    return [
        column("year", "the year"),
        column("catch", "the year's total catch"),
        Flag("--index", f"{index} (default: estimate, or else index)", "COLUMN"),
        Flag(
            "--index-se",
            "standard errors of the log index, or none (default: those that come with the index)",
            "COLUMN",
            default="auto",
        ),
    ]


def variance_flags(process_default: str) -> list[Either]:
    """Return the flags that fix each variance, or give its prior."""
    return [
        Either(
            number(f"--{kind}-variance", f"the known {kind} variance, on the log scale"),
            number(f"--{kind}-prior", f"or its inverse-gamma prior (default: {default})", ("SHAPE", "SCALE")),
        )
        for kind, default in (("process", process_default), ("observation", "2 0.01"))
    ]


def sampler_flags(**defaults: int) -> list[Flag]:
    """Return the sampler's flags. The defaults are the library's, and serve the help alone."""
    sizes = [
        integer(f"--{name}", f"{meaning} (default: {defaults[name]})", minimum)
        for name, (minimum, meaning) in _SIZES.items()
    ]
    return [*sizes, _flags.seed(), _flags.THREADS]


def result_flags(first_tables: str) -> list[Flag]:
    """Return the flags that ask for further results; first_tables names the main files, for the help."""
    return [
        number("--project", "project under one catch, or one for each year", "CATCH", nargs="+"),
        integer("--project-years", "years of one catch (default: 10)", 1),
        integer(
            "--retrospective",
            "fit again without the last 1 to N years, for Mohn's rho and a hindcast of each index",
            1,
        ),
        switch("--save-draws", "write draws.csv too, a row a draw"),
        _flags.CONFIDENCE,
        _flags.out(f"{first_tables}, the other tables, summary.json and report.html"),
    ]


def shared_options(args: argparse.Namespace, *, has_table: bool = False) -> dict[str, Any]:
    """Check the shared flags, and return the keywords that they give. has_table: years have another use."""
    if args.project_years and len(args.project or ()) != 1 and (args.project or not has_table):
        raise InputError("--project-years goes with one catch, as in --project 80 --project-years 5.")
    if args.save_draws and not args.out:
        raise InputError("--save-draws needs a folder to write to. Add --out DIR.")
    options = {name: value for name in _SIZES if (value := getattr(args, name)) is not None}
    for kind in ("process", "observation"):
        if prior := getattr(args, f"{kind}_prior"):
            options[f"{kind}_variance"] = fp.biomass.InverseGamma(*prior)
        elif (known := getattr(args, f"{kind}_variance")) is not None:
            options[f"{kind}_variance"] = known
    options["index_se"] = None if args.index_se == "none" else args.index_se
    return options | _flags.keywords(args, *LIFE_HISTORY, _flags.THREADS)


def follow_up(args: argparse.Namespace, result: Posterior | Assessment, rng: Seed) -> Run:
    """Return the result with the projection and the retrospective that were asked for."""
    from fishpower.biomass.run import Run

    confidence = args.confidence
    run = Run(result, confidence)
    if args.project:
        catch = args.project if len(args.project) > 1 else args.project[0]
        run.projection = result.project(catch, years=args.project_years or 10, confidence=confidence, rng=rng)
    if args.retrospective:
        run.retrospective = result.retrospective(
            args.retrospective, confidence=confidence, rng=rng, threads=args.threads
        )
    return run


def finish(args: argparse.Namespace, run: Run, inputs: list[object], tables: Mapping[str, Table]) -> None:
    """Write the files, then show the summary and {title: table}."""
    files = run._files(with_draws=args.save_draws) if args.out else {}
    written = deliver(args, files, run, inputs=inputs)
    show_text(run.summary())
    for title, table in tables.items():
        _show_rounded(table, title)
    if run.retrospective is not None:
        rhos = run.retrospective.mohn_rhos
        texts = [f"{name} {rho:+z.2f}" for name, rho in rhos.items() if math.isfinite(rho)]
        show_text(f"\nMohn's rho over {args.retrospective} years: {', '.join(texts)}")
        _show_rounded(run.retrospective.mase, "Forecasts of n values a year ahead: a MASE below 1 is skill")
    show_delivered(args, written)


def _show_rounded(table: Table, title: str) -> None:
    """Show a table with chances in per cent, and other figures to three digits."""
    import polars as pl

    from fishpower.biomass.wording import readable_cells

    for name, cells in readable_cells(table).items():
        width = max(map(len, [name, *cells]))
        table = table.with_columns(pl.Series(name, [cell.rjust(width) for cell in cells]))
    show_table(table, title=title)

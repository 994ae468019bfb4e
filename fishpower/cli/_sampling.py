"""What `fishpower biomass` and `fishpower assess` share: their common flags, and the end of a run."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _options
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from collections.abc import Mapping

    from fishpower._arrays import Table
    from fishpower._random import Seed
    from fishpower.biomass import Assessment, Posterior
    from fishpower.biomass.run import RunModel

_SIZES = {
    "chains": (1, "independent chains"),
    "draws": (8, "draws kept from each chain"),
    "warmup": (0, "sweeps before any is kept"),
    "thin": (1, "keep one sweep in N"),
}


def add_columns(flags: _options.Flags, index: str) -> None:
    _options.add_column(flags, "year", "the year")
    _options.add_column(flags, "catch", "the year's total catch")
    flags.add_argument("--index", metavar="COLUMN", help=f"{index} (default: estimate, or else index)")
    flags.add_argument(
        "--index-se",
        default="auto",
        metavar="COLUMN",
        help="standard errors of the log index, or none (default: those that come with the index)",
    )


def add_life_history(flags: _options.Flags) -> None:
    for name, meaning in (
        ("M", "natural mortality, a year"),
        ("rho", "the growth coefficient exp(-k), from 0 to 1"),
        ("omega", "a fish's weight a year before it recruits, over its weight as a recruit"),
    ):
        flags.add_argument(f"--{name}", type=float, required=True, metavar="X", help=meaning)


def add_variances(flags: _options.Flags, process_default: str) -> None:
    for kind, default in (("process", process_default), ("observation", "2 0.01")):
        either = flags.add_mutually_exclusive_group()
        either.add_argument(
            f"--{kind}-variance", type=float, metavar="X", help=f"the known {kind} variance, on the log scale"
        )
        either.add_argument(
            f"--{kind}-prior",
            type=float,
            nargs=2,
            metavar=("SHAPE", "SCALE"),
            help=f"or its inverse-gamma prior (default: {default})",
        )


def add_sampler(flags: _options.Flags, **defaults: int) -> None:
    for name, (least, meaning) in _SIZES.items():
        meaning += f" (default: {defaults[name]})"
        flags.add_argument(f"--{name}", type=_options.whole_number(least), metavar="N", help=meaning)
    _options.add_seed(flags)
    _options.add_threads(flags)


def add_results(flags: _options.Flags, first_tables: str) -> None:
    flags.add_argument(
        "--project",
        type=float,
        nargs="+",
        metavar="CATCH",
        help="project under one catch, or one for each year",
    )
    flags.add_argument(
        "--project-years", type=_options.whole_number(1), metavar="N", help="years of one catch (default: 10)"
    )
    flags.add_argument(
        "--retrospective",
        type=_options.whole_number(1),
        metavar="N",
        help="fit again without the last 1 to N years, for Mohn's rho and a hindcast of each index",
    )
    flags.add_argument("--save-draws", action="store_true", help="write draws.csv too, a row a draw")
    _options.add_confidence(flags)
    _options.add_out(flags, f"{first_tables}, the other tables, summary.json and report.html")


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
    return options | {name: getattr(args, name) for name in ("M", "rho", "omega", "threads")}


def follow_up(args: argparse.Namespace, result: Posterior | Assessment, rng: Seed) -> RunModel:
    """Return the result with the projection and the retrospective that were asked for."""
    from fishpower.biomass.run import RunModel

    run, confidence = RunModel(result, args.confidence), args.confidence
    if args.project:
        catch = args.project if len(args.project) > 1 else args.project[0]
        run.projection = result.project(catch, years=args.project_years or 10, confidence=confidence, rng=rng)
    if args.retrospective:
        run.retrospective = result.retrospective(
            args.retrospective, confidence=confidence, rng=rng, threads=args.threads
        )
    return run


def finish(
    args: argparse.Namespace, run: RunModel, inputs: list[object], tables: Mapping[str, Table]
) -> None:
    """Write the files, then show the summary and {title: table}."""
    from fishpower.biomass.run import Run

    files = run.files(with_draws=args.save_draws) if args.out else {}
    written = deliver(args, files, Run(run), inputs=inputs)
    show_text(Run(run).summary())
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

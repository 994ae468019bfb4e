"""`fishpower demo`: fit a simulated fleet, and show the estimates beside the truth."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower.cli import _flags, assess, biomass, cohort, hermite, landings, reduce, survey, trips
from fishpower.cli import fit as fit_command
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._terminal import as_typed, show_table, show_text

if TYPE_CHECKING:
    import polars as pl

EXAMPLE = """\
fishpower demo
fishpower demo --seed 7 --out demo-output"""

_VESSELS_SHOWN = 8


FLAGS = [
    _flags.out("the fit's tables and report, and simulated input for every command"),
    _flags.seed(1),
    _flags.THREADS,
]


def run(args: argparse.Namespace) -> None:
    fleet = fp.simulate_fleet(rng=args.seed)
    fit = fp.fit(fleet.logbook, year="year", threads=args.threads)
    files: dict[str, Any] = {
        "logbook.csv": fleet.logbook,
        "powers.csv": fit.powers(),
        "strata.csv": fit.effects("stratum"),
        "index.csv": fit.index(),
        "summary.json": fit._facts(),
    }
    written = deliver(args, files | _inputs(args.seed) if args.out else files, fit, options={"tables": files})
    powers = _beside_truth(files["powers.csv"], fleet.powers, "vessel")
    index = _beside_truth(files["index.csv"], fleet.index, "year")

    show_text("A simulated fleet: the stock declines while better vessels replace the old ones.\n")
    show_text(fit.summary())
    compared = ["n", "truth", "estimate", "lower", "upper"]
    sample = powers.gather_every(powers.height // _VESSELS_SHOWN)
    title = f"Fishing powers of {sample.height} of the {powers.height} vessels (95% intervals)"
    show_table(sample, title=title, columns=["vessel", *compared])
    show_table(index, title="Abundance index (95% intervals)", columns=["year", *compared, "nominal"])
    show_text(
        f"\nFrom the first year to the last the stock changed by {_change(index['truth'])}."
        f"\nThe index says {_change(index['estimate'])}; nominal CPUE says {_change(index['nominal'])}."
        f"\nThe intervals hold the truth for {_covered(powers)} vessels and {_covered(index)} years."
    )
    if args.out:
        show_delivered(args, written)
        words = ["fishpower", "fit", str(args.out / "logbook.csv"), "--year", "year"]
        show_text(f"Fit it yourself: {as_typed(words)}")


def _inputs(rng: int) -> dict[str, Any]:
    """Return the files that the examples of the other commands read."""
    files: dict[str, Any] = {}
    for command in (assess, biomass, cohort, fit_command, hermite, landings, reduce, survey, trips):
        files |= command.demo_files(rng)
    return files


def _beside_truth(estimates: pl.DataFrame, truth: pl.DataFrame, role: str) -> pl.DataFrame:
    return estimates.with_columns(truth=truth["estimate"]).rename({"level": role})


def _change(series: pl.Series) -> str:
    return f"{series[-1] / series[0] - 1:+.0%}"


def _covered(table: pl.DataFrame) -> str:
    return f"{table['truth'].is_between(table['lower'], table['upper']).sum()} of {table.height}"

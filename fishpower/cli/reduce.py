"""`fishpower reduce`: one fleet's logbook, as a file that holds no vessel or row."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import fishpower as fp
from fishpower.cli import _options
from fishpower.cli._catches import add_catches, opened_logbook, paths_of
from fishpower.cli._logbook import add_model, model_options
from fishpower.cli._output import refuse_to_overwrite
from fishpower.cli._reading import add_reading
from fishpower.cli._terminal import show_text

EXAMPLE = "fishpower reduce demo-output/fleet_north.csv --year year --out north.reduction"


def demo_files(rng: int) -> dict[str, Any]:
    """Return the logbooks of two fleets on the same grounds."""
    logbook = fp.simulate_fleet(rng=rng).logbook
    northern = logbook["vessel"].rank("dense") % 2 == 0
    return {"fleet_north.csv": logbook.filter(northern), "fleet_south.csv": logbook.filter(~northern)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_catches(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the reduction to write")
    parser.add_argument("--random", help=argparse.SUPPRESS)  # known only so that its refusal can say why
    _options.add_threads(parser)
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    hauls, catches = opened_logbook(args)
    refuse_to_overwrite(paths_of(hauls, catches), [args.out])
    reduction = fp.reduce(
        hauls, catches=catches, tow=args.tow, **model_options(args), random=args.random or ()
    )
    reduction.save(args.out)
    show_text(reduction.summary())
    show_text(
        f"\nWrote {args.out}. It holds no vessel or row, but a stratum fished by one vessel shows through."
    )

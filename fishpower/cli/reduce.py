"""`fishpower reduce`: one fleet's logbook, as a file that holds no vessel or row."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import fishpower as fp
from fishpower.cli import _flags, _logbook
from fishpower.cli._flags import Flag, Group, column
from fishpower.cli._output import refuse_to_overwrite
from fishpower.cli._reading import READING, catch_flags, opened_logbook, paths_of
from fishpower.cli._terminal import show_text

EXAMPLE = "fishpower reduce demo-output/fleet_north.csv --year year --out north.reduction"


def demo_files(rng: int) -> dict[str, Any]:
    """Return the logbooks of two fleets on the same grounds."""
    logbook = fp.simulate_fleet(rng=rng).logbook
    northern = logbook["vessel"].rank("dense") % 2 == 0
    return {"fleet_north.csv": logbook.filter(northern), "fleet_south.csv": logbook.filter(~northern)}


FLAGS = [
    _logbook.LOGBOOK,
    Group("model", column("catch", "the catch"), _logbook.EFFORT, _logbook.VESSEL, *_logbook.TERMS),
    catch_flags(),
    Flag("--out", "the reduction to write", "FILE", type=Path, required=True),
    Flag("--random", argparse.SUPPRESS),  # known only so that its refusal can say why
    _flags.THREADS,
    READING,
]


def run(args: argparse.Namespace) -> None:
    hauls, catches = opened_logbook(args)
    refuse_to_overwrite(paths_of(hauls, catches), [args.out])
    reduction = fp.reduce(
        hauls, catches=catches, tow=args.tow, **_logbook.model_options(args), random=args.random or ()
    )
    reduction.save(args.out)
    show_text(reduction.summary())
    show_text(
        f"\nWrote {args.out}. It holds no vessel or row, but a stratum fished by one vessel shows through."
    )

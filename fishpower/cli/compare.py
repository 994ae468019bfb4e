"""`fishpower compare`: the indices of several runs, side by side."""

from __future__ import annotations

import argparse
from pathlib import Path

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _flags
from fishpower.cli._flags import Flag
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._terminal import show_table, show_text

EXAMPLE = """\
fishpower fit demo-output/logbook.csv --year year --out plain
fishpower fit demo-output/logbook.csv --year year --covariate depth --out with-depth
fishpower compare plain with-depth --out compared
fishpower compare with-depth demo-output/index.csv --name "this year" --name "last year\""""


FLAGS = [
    Flag(
        "runs",
        "a folder that --out wrote, or the table of an index; the others are measured against the first",
        "RUN",
        nargs="+",
    ),
    Flag("--name", "what to call a run; repeat for each (default: its path)", action="append"),
    _flags.CONFIDENCE,
    _flags.out("indices.csv, fits.csv, summary.json and report.html"),
]


def run(args: argparse.Namespace) -> None:
    from fishpower.power.comparison import files_of

    paths = [Path(run) for run in args.runs]
    short = [path.name or str(path) for path in paths]
    names = args.name or (short if len(set(short)) == len(short) else args.runs)
    if len(paths) < 2:
        raise InputError("There is nothing to compare it with. Give two or more runs.")
    if len(set(names)) != len(paths) or len(names) != len(paths):
        raise InputError(
            f"The {len(paths)} runs need {len(paths)} different names. Give --name once for each."
        )
    result = fp.compare(dict(zip(names, paths, strict=True)), confidence=args.confidence)
    files = result._files()
    written = deliver(args, files, result, [paths, *map(files_of, paths)])
    show_text(result.summary())
    shown = ["name", "n_obs", "n_steps", "trend", "mean_difference", "delta_aic", "aic_group", "aic_note"]
    show_table(files["fits.csv"], title="Over the common years", columns=shown)
    show_delivered(args, written)

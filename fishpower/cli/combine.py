"""`fishpower combine`: one index from the reductions of several fleets."""

from __future__ import annotations

import argparse
import glob
import os

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.cli import _flags
from fishpower.cli._exports import EXPORTS, check_exports, export_files
from fishpower.cli._flags import Flag, Group
from fishpower.cli._logbook import MAX_VESSELS_SHOWN, REFERENCES, references, show_effects
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, catch_flags, opened_logbook, refuse_catches, refuse_where
from fishpower.cli._terminal import show_text

EXAMPLE = """\
fishpower reduce demo-output/fleet_north.csv --year year --out north.reduction
fishpower reduce demo-output/fleet_south.csv --year year --out south.reduction
fishpower combine north.reduction south.reduction --logbook demo-output/fleet_north.csv --out pooled"""

FLAGS = [
    Flag("reductions", "files that `fishpower reduce` wrote", "REDUCTION", nargs="+"),
    Flag("--logbook", "the logbook that you reduced, for your vessels' powers", "LOGBOOK", nargs="+"),
    catch_flags(),
    Group("tables", *REFERENCES, _flags.CONFIDENCE),
    _flags.out("index.csv, strata.csv, effects.csv, powers.csv, summary.json and report.html"),
    _flags.THREADS,
    EXPORTS,
    READING,
]


def run(args: argparse.Namespace) -> None:
    from fishpower.model.outputs import Request
    from fishpower.tables.open import open_hauls

    if not args.logbook:
        refuse_where(args, "a reduction has none: give it to `fishpower reduce`")
        refuse_catches(args, "there is none. Add --logbook, or give them to `fishpower reduce`")
    source, catches = opened_logbook(args) if args.logbook else (None, None)
    reductions = [path for typed in args.reductions for path in _matches(typed)]
    pooled = fp.combine(reductions, threads=args.threads)
    model = model_of(pooled)
    if source:
        source = open_hauls(source, catches, args.tow, [model.spec.catch])
    check_exports(args, has_index=model.spec.with_role("year") is not None)
    roles = [term.role for term in model.spec.terms[0 if source else 1 :]]
    for role, labels in references(args).items():
        if labels and role not in roles:
            raise InputError(
                f"--reference-{role} needs {'--logbook' if role == 'vessel' else f'a {role} in the model'}."
            )
    files = pooled._files(Request(references(args), confidence=args.confidence), source)
    files |= export_files(args, files.get("index.csv"))
    inputs = [reductions, source and source.paths]
    written = deliver(args, files, pooled, inputs, options={"tables": files})

    show_text(pooled.summary())
    if "index.csv" in files:
        show_effects(files["index.csv"], "Abundance index", "classical", args)
    if source:
        show_effects(files["powers.csv"], "Fishing powers", "classical", args, MAX_VESSELS_SHOWN)
    show_delivered(args, written)


def _matches(typed: str) -> list[str]:
    """The shells of Windows pass on a pattern such as *.reduction as it is."""
    return [typed] if os.path.exists(typed) else sorted(glob.glob(os.path.expanduser(typed))) or [typed]

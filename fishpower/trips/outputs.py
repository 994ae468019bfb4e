"""The files of a run on trips."""

from __future__ import annotations

from fishpower._result import Files
from fishpower.model.error_options import ErrorOptions
from fishpower.model.outputs import FILE_OF, Request, term_table, told
from fishpower.trips.model import TripModel


def trip_files(model: TripModel, request: Request) -> Files:
    """Errors that are clustered by vessel say nothing about the powers, which get robust ones."""
    files, chosen = {}, {}
    for role, name in FILE_OF.items():
        if (term := model.design.with_role(role)) is not None:
            errors = (
                ErrorOptions("robust")
                if (role, request.errors.se) == ("vessel", "cluster")
                else request.errors
            )
            options = request.options(model, term, errors)
            files[name], chosen[role] = term_table(model, term, options), told(options) | {"se": errors.se}
    if request.written:
        files["residuals.csv"] = model.trip_table()
    return files | {"summary.json": model.facts() | {"tables": chosen}}

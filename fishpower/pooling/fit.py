"""fp.reduce and fp.combine: one index from several fleets that do not share their logbooks."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

from fishpower._errors import InputError, warn
from fishpower._machine import thread_count
from fishpower._result import model_of, records_call
from fishpower.linear.ols.pooled import same_rows
from fishpower.logbook.clean import read_hauls
from fishpower.logbook.data_warnings import row_warnings
from fishpower.logbook.levels import align
from fishpower.logbook.spec import Columns, ModelSpec
from fishpower.logbook.sums import cross_products_of
from fishpower.pooling.grouped import reduce_grouped
from fishpower.pooling.messages import spelled_apart
from fishpower.pooling.model import PooledModel
from fishpower.pooling.reduction import ReducedFleet, Reduction
from fishpower.pooling.result import PooledFit
from fishpower.tables.open import Data, open_hauls


def reduce(
    data: Data,
    *,
    catch: str = "catch",
    catches: Data | None = None,
    tow: Columns | None = None,
    effort: str | None = "effort",
    vessel: Columns = "vessel",
    stratum: Columns | None = "stratum",
    year: Columns | None = None,
    factors: str | Iterable[Columns] = (),
    covariates: Columns = (),
    weights: str | None = None,
    random: str | Iterable[Columns] = (),
    grouped: bool = False,
    threads: int | None = None,
) -> Reduction:
    """Eliminate the vessels of one fleet from the lognormal model.

    H = E22 - sum b b' / w and its right side add over disjoint sets of vessels, so they are all that
    `combine` needs. All the rows of a vessel must be in one reduction.

    Parameters
    ----------
    data : path, DataFrame or any other table that `fit` takes
        The logbook, with one row a haul.
    catch : str, default "catch"
        The column of catches. Zero catches are dropped and counted.
    catches : path or DataFrame, optional
        A second table, with any number of rows a haul, that holds `catch`.
    tow : str or list of str, optional
        The columns that name a haul, as in `fit`.
    effort : str or None, default "effort"
        The column of effort. With None, `catch` is already a rate.
    vessel : str or list of str, default "vessel"
        The column of vessels, or the columns to cross. No other term may use it.
    stratum : str, list of str or None, default "stratum"
        The column of strata, or the columns to cross.
    year : str or list of str, optional
        The column of years, or a year and its quarter or month. An index needs it.
    factors : str, or list of str or of lists of str, optional
        Further factors. An inner list is crossed.
    covariates : str or list of str, optional
        Columns that enter as straight lines.
    weights : str, optional
        The column of weights, which are inverse to the rows' variances.
    random : str or list of str, optional
        Refused: random terms cannot be pooled.
    grouped : bool, default False
        Whether the rows come vessel by vessel, so that each vessel can be eliminated as it ends.
    threads : int, optional
        The most threads to use. The default is that of `fit`.

    Returns
    -------
    Reduction
        What the fleet sends to the pool. It names no vessel and holds no row.

    Examples
    --------
    >>> import fishpower as fp
    >>> fp.reduce(fp.simulate_fleet(vessels=30, rng=1).logbook, year="year").n_vessels
    30
    """
    if random:
        raise InputError(
            "Random terms cannot be pooled, since a reduction has already eliminated its vessels as fixed "
            "effects. Leave them out, or fit the fleets' rows together."
        )
    if vessel is None:
        raise InputError(
            "A reduction eliminates the vessels, so it needs their column. An aggregated table names no "
            "vessel to hide: share it as it is, and fit the tables together with no vessel."
        )
    threads = thread_count(threads)
    spec = ModelSpec.of(
        catch=catch,
        effort=effort,
        vessel=vessel,
        stratum=stratum,
        year=year,
        factors=factors,
        covariates=covariates,
        weights=weights,
    )
    source = open_hauls(data, catches, tow, [catch])
    further = [*(column for term in spec.terms[1:] for column in term.columns), *spec.covariates]
    vessels = set().union(*map(source.columns_in, spec.terms[0].columns))
    if any(vessels & source.columns_in(name) for name in further):
        raise InputError(
            "A further term uses the vessel column, so the reduction would name vessels. Leave it out."
        )
    if grouped:
        fleet = reduce_grouped(source, spec, threads)
    else:
        labelled = cross_products_of(read_hauls(source, spec, threads))
        sums, levels = labelled.finish(source)
        fleet = replace(ReducedFleet.of(spec, levels, sums, threads), dropped=labelled.dropped)
    reduction = Reduction(replace(fleet, as_pandas=source.is_pandas, notes=source.notes))
    for message in (*source.warnings, *row_warnings(spec, fleet.levels, fleet.dropped, reduction.n_obs)):
        warn(message)
    return reduction


@records_call("fp.combine")
def combine(
    reductions: Iterable[Reduction | str | os.PathLike[str]], *, threads: int | None = None
) -> PooledFit:
    """Pool reductions, or their files, of one model over different vessels.

    The index, the other effects, the rank and the classical errors are those of the pooled rows. Each fleet
    then gets its own vessels from `powers(data=its logbook)`.

    Parameters
    ----------
    reductions : iterable of Reduction or of paths
        What `reduce` returned, or the files that `Reduction.save` wrote.
    threads : int, optional
        The most threads to use. The default is that of `fit`.

    Returns
    -------
    PooledFit
        The fit of all the fleets together.

    Examples
    --------
    >>> import fishpower as fp
    >>> logbook = fp.simulate_fleet(rng=1).logbook
    >>> fleets = [logbook.filter(logbook["vessel"] < "V20"), logbook.filter(logbook["vessel"] >= "V20")]
    >>> pooled = fp.combine([fp.reduce(fleet, year="year") for fleet in fleets])
    >>> pooled.rank == fp.fit(logbook, year="year").rank
    True
    """
    given = [reductions] if isinstance(reductions, Reduction | str | os.PathLike) else list(reductions)
    if not given:
        raise InputError("There is no reduction to combine. Give a list of them, or of their files.")
    names = [
        f"reduction {k}" + ("" if isinstance(entry, Reduction) else f" ({entry})")
        for k, entry in enumerate(given, 1)
    ]
    fleets = [model_of(_loaded(entry)) for entry in given]
    total = fleets[0]
    for name, fleet in zip(names[1:], fleets[1:], strict=True):
        if _shared_terms(fleet.spec) != _shared_terms(total.spec):
            raise InputError(
                f"The models differ: {names[0]} is of {_described(total.spec)}, and {name} of "
                f"{_described(fleet.spec)}. Reduce every logbook with the same columns and names."
            )
        total += fleet

    fleet_sums = [
        align(total.levels, total.eliminated.sums, fleet.levels, fleet.eliminated.sums)[2] for fleet in fleets
    ]
    for (first, one), (second, other) in combinations(zip(names, fleet_sums, strict=True), 2):
        if same_rows(one, other):
            raise InputError(f"The same rows are given twice, as {first} and as {second}. Leave one out.")
    # A fleet's labels are spelled as in the pool, where 4 and 4.0 are one number already.
    labels = []
    for sums in fleet_sums:
        factors = zip(total.levels[1:], sums.margins[1:], strict=True)
        labels.append([levels.take(margin.counts.nonzero()[0]) for levels, margin in factors])
    members = [(fleet.spec, sums) for fleet, sums in zip(fleets, fleet_sums, strict=True)]
    model = PooledModel(total, members, thread_count(threads), spelled_apart(total.spec.terms[1:], labels))
    model.warn()
    return PooledFit(model)


def _loaded(given: object) -> Reduction:
    if isinstance(given, Reduction):
        return given
    if isinstance(given, str | os.PathLike):
        return Reduction.load(given)
    raise InputError(
        f"A {type(given).__name__} is not a reduction. Make one from each logbook with fp.reduce."
    )


def _shared_terms(spec: ModelSpec) -> tuple[object, ...]:
    """All of a design but the name of its vessel column, which each fleet may choose."""
    return spec.catch, spec.effort, spec.terms[1:], spec.covariates, spec.weights


def _described(spec: ModelSpec) -> str:
    roles = ", ".join(f"{term.name} as {term.role}" for term in spec.terms[1:] if term.name != term.role)
    weighted = "" if spec.weights is None else f" weighted by {spec.weights}"
    return f"{spec.formula}{weighted}{f' ({roles})' if roles else ''}"

"""The solvers that fishpower is compared with, each called in its fastest documented way.

Each `fit_*` takes integer factors (vessels first, or the factor that is compared) and the response, does the
timed work and returns a function that rearranges its result as {vessel: effect}; that step is not timed.
Libraries are imported where they are used, so that a process loads only the one it times.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from floor import log_cpue

ReadEffects = Callable[[], dict[int, float]]


class Model(NamedTuple):
    factors: dict[str, np.ndarray]
    response: np.ndarray
    weights: np.ndarray | None
    threads: int


class Setting(NamedTuple):
    method: str = ""
    tolerance: float = 0.0


def fit_fereg(model: Model, setting: Setting) -> ReadEffects:
    import fereg

    # lean=True would discard the effects.
    fit = fereg.feols(**_regression(model), fixef_tol=setting.tolerance, nthreads=model.threads)
    return _formula_effects(model, fit.fixef())


def fit_pyfixest(model: Model, setting: Setting) -> ReadEffects:
    import pyfixest

    # fixef() solves afresh by LSQR and ignores the demeaning, which may therefore stop at once.
    demeaner = pyfixest.MapDemeaner(fixef_tol=0.99)
    fit = pyfixest.feols(**_regression(model), demeaner=demeaner, copy_data=False)
    return _formula_effects(model, fit.fixef(atol=setting.tolerance, btol=setting.tolerance))


def fit_within(model: Model, setting: Setting) -> ReadEffects:
    import within

    # within compacts the labels itself, and a view of non-negative codes costs no copy.
    terms = [within.Effect(codes.view(np.uint32), intercept=True) for codes in model.factors.values()]
    fit = within.solve(
        terms,
        model.response,
        weights=model.weights,
        options=within.LsmrOptions(tol=setting.tolerance, maxiter=100_000),
        preconditioner=getattr(within.PreconditionerConfig, setting.method.title())(),
    )

    def read() -> dict[int, float]:
        layout, effects = fit.layout, fit.x
        return {layout.address(slot)[1]: effects[slot] for slot in range(layout.n_levels(0))}

    return read


class Solver(NamedTuple):
    fit: Callable[[Model, Setting], ReadEffects]
    modules: tuple[str, ...]  # imported before the clock starts
    methods: tuple[str, ...]  # its iterative algorithms


SOLVERS = {
    "fereg": Solver(fit_fereg, ("fereg",), ("PCG",)),
    "within-py": Solver(fit_within, ("within",), ("adaptive", "additive", "diagonal")),
    "pyfixest": Solver(fit_pyfixest, ("pyfixest.estimation",), ("LSQR",)),
}


def fit_columns(
    solver: str, setting: Setting, columns, factors: list[str], weights: str | None, threads: int
) -> Callable[[], dict]:
    """Fit raw columns. Text labels are encoded by polars, the same way for every solver."""
    vessels, categories = columns["vessel"], None
    if not isinstance(vessels, np.ndarray) and not vessels.dtype.is_integer():
        import polars as pl

        categories = vessels.cast(pl.Categorical)
        vessels = categories.to_physical().to_numpy().view(np.int32)
    model = Model(
        {name: np.asarray(vessels if name == "vessel" else columns[name]) for name in factors},
        log_cpue(np.asarray(columns["catch"]), np.asarray(columns["effort"]), threads),
        None if weights is None else np.asarray(columns[weights]),
        threads,
    )
    read = SOLVERS[solver].fit(model, setting)
    if categories is None:
        return read

    def read_labelled() -> dict:
        levels, effects = categories.unique(), read()
        return {label: effects[code] for label, code in zip(levels, levels.to_physical(), strict=True)}

    return read_labelled


def _regression(model: Model) -> dict:
    import pandas as pd

    columns = model.factors | {"response": model.response}
    if model.weights is not None:
        columns["weight"] = model.weights
    return {
        "fml": f"response ~ 1 | {' + '.join(model.factors)}",
        "data": pd.DataFrame(columns, copy=False),
        "weights": None if model.weights is None else "weight",
        "vcov": "iid",
        "fixef_rm": "none",  # a vessel with one haul has a power too
    }


def _formula_effects(model: Model, effects: dict[str, dict[str, float]]) -> ReadEffects:
    return lambda: {
        int(level): effect for level, effect in effects[f"C({next(iter(model.factors))})"].items()
    }

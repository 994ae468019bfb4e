"""From a family and its terms to the method that fits them."""

from __future__ import annotations

import numpy as np

from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import BINOMIAL, NORMAL, POISSON_COUNTS, Family
from fishpower.linear.glm.irls import Point, prior_weights
from fishpower.linear.glm.separation import maximise
from fishpower.linear.glm.shape_steps import approach
from fishpower.linear.mixed.likelihood import LaplaceCriterion
from fishpower.linear.mixed.optimiser import (
    NO_RANDOM_FACTORS,
    VarianceComponents,
    VarianceOptimiser,
)
from fishpower.linear.mixed.prior import PriorParameters
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.model_frame import ModelFrame
from fishpower.model.component import ComponentFit, positive_sums, responses
from fishpower.model.engines import LeastSquaresEngine, NewtonEngine, NoEngine
from fishpower.model.families import NamedFamily
from fishpower.model.mixed import fit_glmm, fit_lmm
from fishpower.model.predictor import Predictor
from fishpower.model.shapes import (
    first_shape,
    has_run_to_poisson,
    quick_limits,
    rounding_of_criterion,
    shape_range,
)


def fit_components(
    frame: ModelFrame, family: NamedFamily, like: list[ComponentFit] | None = None
) -> list[ComponentFit]:
    """Fit a family's one component, or a delta family's two.

    like is a fit of the same fixed terms to rows much like these. Its shape is kept, and the steps start
    from its coefficients.
    """
    if family.keeps_zeros and not frame.batches("A refit").map_reduce(_has_catch):
        raise InputError(
            f"Column {frame.spec.catch!r} is zero in every usable row of {frame.source.name}, so "
            "there is nothing to fit. Check the column named."
        )
    if like is not None:
        return [fit_component(_seen_by(part.family, frame), part.family, start=part.start) for part in like]
    return [
        fit_component(_seen_by(distribution, frame), distribution, estimate_shape=family.estimates_shape)
        for distribution in family.parts
    ]


def fit_component(
    frame: ModelFrame,
    family: Family,
    *,
    estimate_shape: bool = False,
    start: Point | None = None,
    as_mixed: bool = False,
) -> ComponentFit:
    """Fit one linear predictor by the method that its family and terms call for.

    With estimate_shape, the family's theta or power is only where the search starts. as_mixed takes even a
    model with no random term by its design's criterion, which gives its restricted likelihood.
    """
    spec = frame.spec
    is_mixed = as_mixed or bool(spec.random)
    if family == NORMAL:
        return fit_lmm(frame) if is_mixed else _fit_least_squares(frame)
    if is_mixed:
        fixed = [f for f in range(len(spec.terms)) if f not in spec.random]
        without_random = frame.with_terms(fixed, range(len(spec.covariates)))
        return fit_glmm(frame, start=fit_component(without_random, family, estimate_shape=estimate_shape))
    return _fit_glm_and_shape(frame, family) if estimate_shape else _fit_glm(frame, family, start)


def _has_catch(batch: CodedBatch) -> bool:
    return bool(batch.rows.y.max(initial=-np.inf) > -np.inf)


def _seen_by(family: Family, frame: ModelFrame) -> ModelFrame:
    """Return the rows as one part takes them.

    A weight is a precision, and a presence or a count has none to set. Without random terms its weight can
    still say how much a row counts. Beside them it would be taken for a number of replicates that all agree,
    which invents a variance between levels.
    """
    if frame.spec.random and not family.has_dispersion:
        frame = frame.unweighted()
    return frame.for_presence() if family == BINOMIAL else frame


def _fit_least_squares(frame: ModelFrame) -> ComponentFit:
    sums, level_indices = positive_sums(frame).compacted()
    equations = LinearModel(sums, thread_count(frame.threads))
    component = ComponentFit(frame, NORMAL, LeastSquaresEngine(equations, equations.rss), level_indices)
    has_rows = frame.source.rereadable or frame.known_sums is None
    if not (has_rows and equations.rss_cancels):
        return component
    # The fit is so close that the RSS from the sums has lost its digits, so it is taken from the residuals.
    rss = component.map_reduce("The RSS", _sum_of_squares)
    return ComponentFit(frame, NORMAL, LeastSquaresEngine(equations, rss), level_indices)


def _sum_of_squares(predictor: Predictor, rows: Rows) -> float:
    return float(prior_weights(rows) @ (rows.y - predictor.eta(rows)) ** 2)


def _fit_glm(frame: ModelFrame, family: Family, start: Point | None = None) -> ComponentFit:
    maximum = maximise(responses(frame, family), family, thread_count(frame.threads), start)
    engine = NoEngine() if maximum.newton is None else NewtonEngine(maximum.newton)
    selection = None if family.is_positive else maximum.selection
    return ComponentFit(frame, family, engine, maximum.level_indices, selection=selection)


def _fit_glm_and_shape(frame: ModelFrame, family: Family) -> ComponentFit:
    first = maximise(responses(frame, family), family, thread_count(frame.threads), first_shape=first_shape)
    newton = first.newton
    if newton is None or not newton.model.df_residual:
        raise InputError(
            "The model fits every row exactly, so the family's shape cannot be estimated. Give it."
        )
    dispersion = approach(newton, quick_limits(newton))
    criterion = LaplaceCriterion(newton, None, False, dispersion)
    optimiser = VarianceOptimiser(
        criterion, NO_RANDOM_FACTORS, shape_range(newton, 0.0), rounding_of_criterion(frame.n_obs)
    )
    estimates: VarianceComponents | None = optimiser.run(
        PriorParameters(np.empty(0)), numerical_hessian=False
    )
    if has_run_to_poisson(newton, estimates):
        newton.change(POISSON_COUNTS)
        newton.converge()
        estimates = None
    # The Tweedie's errors rest on its likelihood. For counts the expected information is usual, as in glm.nb.
    observed_information = newton.refactorise() if family.has_dispersion else None
    return ComponentFit(
        frame,
        newton.family,
        NewtonEngine(newton, observed_information),
        first.level_indices,
        selection=first.selection,
        estimates=estimates,
        estimates_shape=True,
    )

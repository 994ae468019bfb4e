"""Least squares for the trips model under A_j >= 0: Gauss-Newton steps, and Newton's near the solution.

Each step minimises the quadratic model exactly within the bounds, and is halved until the sum of squares
falls. Columns that the data cannot tell from the others, such as the common scale of A, are held still.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._progress import progress
from fishpower.trips.system import Linearisation, TripProblem

# These three are sizes of a step.
_CONVERGED = 1e-10
_NEWTON_BELOW = 0.3
_ALMOST_THERE = 1e-5
_MAX_LOG_STEP = 3.0
_MAX_FALL = 0.9
_MAX_HALVINGS = 40
_DAMPING = (0.02, 0.1, 0.4)


class TripSolution(NamedTuple):
    """Where the solver stopped.

    Attributes
    ----------
    point : Linearisation
        The fit there, with the Gauss-Newton matrices.
    iterations : int
        The steps taken.
    is_limit : bool
        Whether some effects were heading for zero or infinity when they lost their tie to the rest.
    """

    point: Linearisation
    iterations: int
    is_limit: bool


class _TripStep(NamedTuple):
    """A full step, before any halving.

    Attributes
    ----------
    change : ndarray of float, (width,)
        In A and in ln D.
    size : float
        The greatest relative change that any one of its parts makes in a fitted catch.
    gain : float
        The fall in the sum of squares that it promises, to within a factor of 2.
    free : ndarray of bool, (width,)
        The columns that are not held at their bound.
    basis : ndarray of int
        The independent columns among those, which are the ones that move.
    """

    change: Floats
    size: float
    gain: float
    free: Flags
    basis: Ints


def solve_trips(problem: TripProblem, max_iterations: int) -> TripSolution:
    """Return the least-squares point, or raise InputError: what has not converged is never a result."""
    in_logs = _in_logs(problem)
    point = Linearisation(problem, np.ones(problem.width))
    if not point.is_feasible:
        raise InputError("The catches, times or weights are too extreme for the arithmetic. Rescale them.")
    step = _gauss_newton(point, in_logs)
    with progress("Fitting trips") as advance:
        for iteration in range(1, max_iterations + 1):
            moved = _line_search(point, step, in_logs)
            if moved is None and not point.curvature:
                break
            before = step
            point = moved or Linearisation(problem, point.x)
            point, step = _next_step(point, before, in_logs)
            # In a badly conditioned model, rounding keeps the steps from shrinking any further.
            has_stalled = before.size / 2 < step.size < _ALMOST_THERE
            if step.size < _CONVERGED or (has_stalled and step.gain < 1e-20 * point.vessel_weights.sum()):
                return TripSolution(_final_point(point, in_logs), iteration, _has_held_gradient(point, step))
            advance(1)
    raise _not_converged(point, step, iteration)


def _in_logs(problem: TripProblem) -> Flags:
    """Flag the columns that step on the log scale: years, and strata that alone must explain a catch.

    On the Poisson scale a density near zero can ask for many times its value, which as a step in its
    logarithm would hold back all the others. There such strata step as they are, short of zero.
    """
    years = np.arange(problem.width) >= problem.n_strata
    return years | problem.never_zero if problem.scale.name in ("log", "gamma") else years


def _free(point: Linearisation) -> Flags:
    """Flag the columns that are above their bound of zero, or would rise from it."""
    return (point.x > 0) | (point.gradient > 0)


def _next_step(point: Linearisation, before: _TripStep, in_logs: Flags) -> tuple[Linearisation, _TripStep]:
    """Return Newton's step, or else a damped one, or else Gauss-Newton's, after the point to step from.

    Where Newton's step fails, that point is the same x with the Gauss-Newton matrices.
    """
    if not point.curvature:
        return point, _gauss_newton(point, in_logs)
    if newton := _newton(point, before, in_logs):
        return point, newton
    plain = Linearisation(point.problem, point.x)
    damped = _newton(point, before, in_logs, plain) if point.problem.scale.variance_power else None
    return plain, damped or _gauss_newton(plain, in_logs)


def _gauss_newton(point: Linearisation, in_logs: Flags) -> _TripStep:
    basis, triangle = point.independent(np.flatnonzero(_free(point)))
    return _bounded_step(point, basis, triangle, in_logs)


def _newton(
    point: Linearisation, before: _TripStep, in_logs: Flags, plain: Linearisation | None = None
) -> _TripStep | None:
    """Return Newton's step, or None where the Hessian is not positive or the free columns have changed.

    Given the plain point too, a share of its matrix is mixed in. Alone, that matrix gives trips with little
    or no catch far too much curvature, and its steps crawl.
    """
    basis = before.basis
    if not len(basis) or (_free(point) != before.free).any():
        return None
    hessian = point.reduced[np.ix_(basis, basis)]
    log_strata = np.flatnonzero(in_logs[basis] & (basis < point.problem.n_strata))
    hessian[log_strata, log_strata] -= point.gradient[basis[log_strata]] / point.x[basis[log_strata]]
    towards = 0.0 if plain is None else plain.reduced[np.ix_(basis, basis)] - hessian
    for share in (0.0,) if plain is None else _DAMPING:
        triangle, failed = lapack.dpotrf(hessian + share * towards, lower=1, clean=1)
        if not failed:
            return _bounded_step(point, basis, triangle, in_logs)
    return None


def _bounded_step(point: Linearisation, basis: Ints, triangle: Floats, in_logs: Flags) -> _TripStep:
    """Return the best step in the basis, where triangle is the Cholesky factor of its Hessian."""
    change = np.zeros(len(point.x))
    if len(basis):
        fall = np.where(point.problem.never_zero, _MAX_FALL, 1) * point.x
        floor = np.where(in_logs, -np.inf, -fall)[basis]
        change[basis] = _bounded_minimum(triangle, point.gradient[basis], floor)
    size = float(np.abs(change * point.reach).max())
    return _TripStep(change, size, gain=float(point.gradient @ change), free=_free(point), basis=basis)


def _bounded_minimum(triangle: Floats, gradient: Floats, floor: Floats) -> Floats:
    """Minimise d' L L' d / 2 - gradient' d over d >= floor, by the multipliers of the bounds it meets."""
    unbounded = cho_solve((triangle, True), gradient, check_finite=False)
    step = unbounded
    met = np.zeros(len(step), bool)
    while ((step < floor) & ~met).any():
        from scipy.optimize import nnls

        met |= step < floor
        indices = np.flatnonzero(met)
        units = np.zeros((len(step), len(indices)))
        units[indices, np.arange(len(indices))] = 1
        half = solve_triangular(triangle, units, lower=True, check_finite=False)
        lengths = np.linalg.norm(half, axis=0)
        half /= lengths
        root = np.linalg.qr(half, mode="r")
        target = solve_triangular(root, (floor - unbounded)[indices] / lengths, trans="T", check_finite=False)
        multipliers = (
            nnls(root, target / np.abs(target).max(), maxiter=30 * len(indices))[0] * np.abs(target).max()
        )
        shift = solve_triangular(triangle, half @ multipliers, lower=True, trans="T", check_finite=False)
        step = unbounded + shift
        step[indices[multipliers > 0]] = floor[indices[multipliers > 0]]
    return np.maximum(step, floor)


def _line_search(point: Linearisation, step: _TripStep, in_logs: Flags) -> Linearisation | None:
    """Return the first point along the step, halving it, that is better."""
    x = point.x
    n_strata = point.problem.n_strata
    logs = np.where(in_logs, step.change, 0)
    logs[:n_strata] /= np.where(in_logs, x, 1)[:n_strata]
    share = _MAX_LOG_STEP / max(np.abs(logs).max(), _MAX_LOG_STEP)
    # The step after a tiny one of Newton's is the last, and standard errors need Gauss-Newton's matrices.
    curvature = (_ALMOST_THERE if point.curvature else _CONVERGED) < step.size < _NEWTON_BELOW
    rounding = 1e-13 * np.sqrt(point.rss) * (np.sqrt(point.rss) + np.sqrt(point.vessel_weights.sum()))
    for _ in range(_MAX_HALVINGS):
        moved = np.where(in_logs, x * np.exp(share * logs), x + share * step.change)
        trial = Linearisation(point.problem, moved, curvature)
        enough = point.rss - 0.2 * share * step.gain + rounding
        if trial.is_feasible and (trial.rss <= enough or step.size < _CONVERGED):
            return trial
        share /= 2
    return None


def _final_point(point: Linearisation, in_logs: Flags) -> Linearisation:
    """Return the point with Gauss-Newton's matrices, and densities that are mere rounding set to zero."""
    x = np.where(~in_logs & (point.x * point.reach < 10 * _CONVERGED), 0, point.x)
    return Linearisation(point.problem, x) if point.curvature or (x != point.x).any() else point


def _has_held_gradient(point: Linearisation, step: _TripStep) -> bool:
    """Tell whether a column that is held still has a gradient, which an exact dependency would not."""
    held = (point.x > 0) & (point.norms > 0)
    held[step.basis] = False
    pull = np.abs(point.gradient - point.reduced @ step.change)[held] / np.sqrt(point.norms[held])
    noise = 1e-8 * np.sqrt(point.rss / len(point.fitted)) + 1e-12 * np.sqrt(point.vessel_weights.sum())
    return bool((pull > noise).any())


def _not_converged(point: Linearisation, step: _TripStep, iterations: int) -> InputError:
    levels = point.problem.trips.levels
    names = [
        f"{role} {level}" for role in ("stratum", "year") if role in levels for level in levels[role].shown()
    ]
    moves = np.abs(step.change * point.reach)[: len(names)]
    moving = [names[k] for k in np.argsort(-moves) if moves[k] >= 0.1 * moves.max()]
    other_scale = " or fit on the Poisson scale," if point.problem.scale.name == "natural" else ""
    return InputError(
        f"The fit has not converged at iteration {iterations}, so there is no result. Still moving: "
        f"{listing(moving)}. Merge thinly fished strata with their neighbours,{other_scale} or raise "
        "max_iterations (--max-iterations)."
    )

"""The paper's check of bi-normality: the mean score of one variable along the scores of the other."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.hermite.fleet import Options, Vessel

CLASS_WIDTH = 0.5
GROUP_SIZE = 25


def mean_scores(vessel: Vessel, given: str, by: str, options: Options) -> dict[str, Floats]:
    """Return n, score, estimate, se and expected, for each class or group along the given variable."""
    # Regressing the scores themselves gives what bi-normality expects of them. With ties it is no line.
    as_scores = vessel._replace(
        catch=vessel.catch._replace(values=np.ascontiguousarray(vessel.catch.scores)),
        effort=vessel.effort._replace(values=np.ascontiguousarray(vessel.effort.scores)),
    )
    n_hauls = len(vessel.hauls.catch)
    expected = getattr(as_scores.refit(np.ones((1, n_hauls), np.int64), options), given).regression[0]
    along, other = (vessel.catch, vessel.effort) if given == "catch" else (vessel.effort, vessel.catch)
    responses = other.scores[other.of_haul]

    ranks = np.append(0, np.cumsum(along.counts))
    if by == "class":
        firsts = ranks[np.flatnonzero(np.diff(np.floor(along.scores / CLASS_WIDTH), prepend=-np.inf))]
    else:
        firsts = np.arange(0, n_hauls, GROUP_SIZE)
    edges = np.append(firsts, n_hauls)
    n = np.diff(edges)

    def means(sums_by_class: Floats) -> Floats:
        # Tied hauls have no order, so a group that holds some of a class gets that share of its sum.
        return np.diff(np.interp(edges, ranks, np.append(0, np.cumsum(sums_by_class)))) / n

    return {
        "n": n.astype(np.int64),
        "score": means(along.counts * along.scores),
        "estimate": means(np.bincount(along.of_haul, responses)),
        "se": (responses - expected[along.of_haul]).std() / np.sqrt(n),
        "expected": means(along.counts * expected),
    }

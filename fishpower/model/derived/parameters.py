"""All the parameters of a fit at once, in the units of the data."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array
from fishpower.linear.base import block_slices
from fishpower.logbook.levels import ONE_LEVEL
from fishpower.logbook.spec import CONSTANT
from fishpower.model.component import PART_NAMES, ComponentFit
from fishpower.model.contrasts import EffectJacobian


def whole_gradients(solved: list[ComponentFit]) -> list[EffectJacobian]:
    """Return the gradients of all the parameters, with the covariates' shift in the first fixed factor."""
    blocks = block_slices([part.equations.size for part in solved])
    gradients = []
    for part, block in zip(solved, blocks, strict=True):
        model = part.equations
        parameters = np.full(blocks[-1].stop, -1)
        parameters[block] = np.arange(model.size)
        left = np.zeros((len(parameters), 1))
        right = np.zeros((model.size, 1))
        first = next(levels for f, levels in enumerate(model.blocks) if f not in part.frame.spec.random)
        left[block][first] = 1
        right[model.slopes, 0] = -model.sums.shift[:-1]
        gradients.append(EffectJacobian(parameters, 1.0 * (parameters >= 0), left, right))
    return gradients


def parameter_columns(parts: list[ComponentFit]) -> dict[str, Array]:
    frame = parts[-1].frame
    solved = [part for part in parts if part.has_model]
    spec = frame.spec
    terms: list[str] = []
    levels: list[str] = []
    for part in solved:
        for factor, level_indices in enumerate(part.level_indices):
            if part.omits(factor):  # its one parameter shares in the mean
                terms.append(CONSTANT.name)
                levels += map(str, ONE_LEVEL.shown())
            else:
                terms += [spec.terms[factor].name] * len(level_indices)
                levels += map(str, frame.levels[factor].take(level_indices).shown())
        terms = [*terms, *spec.covariates]
        levels = [*levels, *spec.covariates]
    pairs = zip(whole_gradients(solved), solved, strict=True)
    coefficients = sum(gradient.times(part.coefficients[:, None])[:, 0] for gradient, part in pairs)
    columns = {
        "term": np.array(terms, object),
        "level": np.array(levels, object),
        "coefficient": np.asarray(coefficients),
    }
    if len(parts) == 1:
        return columns
    return {"part": np.repeat(np.array(PART_NAMES, object), [len(p.coefficients) for p in parts])} | columns

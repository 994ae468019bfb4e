"""The families that users name, and the parts that each is made of."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fishpower._errors import InputError, check_choice
from fishpower._validation import as_number
from fishpower.linear.glm.families import BINOMIAL, GAMMA, NORMAL, POISSON, POISSON_COUNTS, Family
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import ModelSpec
from fishpower.model.component import ComponentFit
from fishpower.model.fitting import fit_part
from fishpower.tables.expressions.parser import enclosed

FamilyName: TypeAlias = Literal[
    "lognormal", "delta-lognormal", "delta-gamma", "poisson", "gamma", "tweedie", "negative-binomial"
]

_PARTS = {
    "lognormal": (NORMAL,),
    "delta-lognormal": (BINOMIAL, NORMAL),
    "delta-gamma": (BINOMIAL, GAMMA),
    "poisson": (POISSON,),
    "gamma": (GAMMA,),
}


class NamedFamily(NamedTuple):
    name: str
    parts: tuple[Family, ...]
    estimates_shape: bool = False  # if so, the part's theta or power is only where the search starts

    @classmethod
    def of(
        cls,
        name: str,
        tweedie_power: float | None = None,
        theta: float | None = None,
        *,
        is_mixed: bool = False,
    ) -> NamedFamily:
        """Beside random terms the Poisson is the law of counts: a quasi-likelihood has no integral."""
        check_choice("family", name, (*_PARTS, "tweedie", "negative-binomial"))
        for given, what, owner in [
            (tweedie_power, "A Tweedie power", "tweedie"),
            (theta, "theta", "negative-binomial"),
        ]:
            if given is not None and name != owner:
                raise InputError(f"{what} is given, but the family is {name}. Set it to {owner!r}.")
        if name == "negative-binomial":
            if theta is not None and not as_number(theta) > 0:
                raise InputError(f"theta={theta!r} must be a number above 0, or None to estimate it.")
            return cls(name, (Family("log", 1.0, float(theta or 1)),), theta is None)
        if name != "tweedie":
            return cls(name, (POISSON_COUNTS,) if is_mixed and name == "poisson" else _PARTS[name])
        if tweedie_power is not None and not 1 < as_number(tweedie_power) < 2:
            raise InputError(
                f"The Tweedie power {tweedie_power!r} must lie strictly between 1 and 2. For 1 use the "
                "family 'poisson', and for 2 'gamma'."
            )
        return cls(name, (Family("log", float(tweedie_power or 1.5)),), tweedie_power is None)

    @property
    def is_delta(self) -> bool:
        return len(self.parts) > 1

    @property
    def is_lognormal(self) -> bool:
        """Whether it is the plain lognormal, which is fitted from sums alone."""
        return self.parts == (NORMAL,)

    @property
    def is_presence(self) -> bool:
        """Whether it is the presence part of a delta model, taken on its own."""
        return self.parts == (BINOMIAL,)

    @property
    def is_for_counts(self) -> bool:
        return self.parts[0].theta > 0

    @property
    def keeps_zeros(self) -> bool:
        return self.parts[0] not in (NORMAL, GAMMA)

    def formula(self, design: ModelSpec) -> str:
        terms = design.right_side
        if self.name == "lognormal":
            return design.formula
        if self.name == "binomial":
            return f"logit P({design.catch} > 0) ~ {terms}"
        if len(self.parts) > 1:
            positive = NamedFamily(self.name.removeprefix("delta-"), self.parts[1:])
            presence = f"logit P({design.catch} > 0)"
            if design.positive_only:
                presence += f" ~ {design.for_presence().right_side}"
            return f"{presence} and, where positive, {positive.formula(design)}"
        offset = "" if design.effort is None else f"offset(ln {enclosed(design.effort)}) + "
        return f"ln E({design.catch}) ~ {offset}{terms}"

    def fit(self, sample: ModelFrame, like: list[ComponentFit] | None = None) -> list[ComponentFit]:
        """like is a fit of the same model to rows much like these."""
        if self.keeps_zeros and not sample.batches("A refit").map_reduce(_has_catch):
            raise InputError(
                f"Column {sample.design.catch!r} is zero in every usable row of {sample.source.name}, so "
                "there is nothing to fit. Check the column named."
            )
        if like is not None:
            return [ComponentFit.fit(_seen_by(part.family, sample), part.family, part) for part in like]
        return [
            fit_part(_seen_by(family, sample), family, estimate_shape=self.estimates_shape)
            for family in self.parts
        ]


def _seen_by(family: Family, sample: ModelFrame) -> ModelFrame:
    """Return the rows as one part takes them.

    A weight is a precision, and a presence or a count has none to set. Without random terms its weight can
    still say how much a row counts. Beside them it would be taken for a number of replicates that all agree,
    which invents a variance between levels.
    """
    if sample.design.random and not family.has_dispersion:
        sample = sample.unweighted()
    return sample.for_presence() if family == BINOMIAL else sample


def _has_catch(fitted: CodedBatch) -> bool:
    return bool(fitted.rows.y.max(initial=-np.inf) > -np.inf)

"""The families that users name, and the parts that each is made of."""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError, check_choice
from fishpower.linear.families import BINOMIAL, GAMMA, NORMAL, POISSON, Family
from fishpower.logbook.design import Design
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.logbook.sample import Sample
from fishpower.model.part import Part
from fishpower.tables.formulas import enclosed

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

    @classmethod
    def of(cls, name: str, tweedie_power: float | None = None) -> NamedFamily:
        check_choice("family", name, (*_PARTS, "tweedie"))
        if name != "tweedie":
            if tweedie_power is not None:
                raise InputError(f"A Tweedie power is given, but the family is {name}. Set it to 'tweedie'.")
            return cls(name, _PARTS[name])
        if tweedie_power is None:
            raise InputError(
                "The Tweedie family needs its power, between 1 and 2. Give tweedie_power=1.5, say, or "
                "--tweedie-power 1.5 to the command."
            )
        if not (isinstance(tweedie_power, Real) and 1 < float(tweedie_power) < 2):
            raise InputError(
                f"The Tweedie power {tweedie_power!r} must lie strictly between 1 and 2. For 1 use the "
                "family 'poisson', and for 2 'gamma'."
            )
        return cls(name, (Family("log", float(tweedie_power)),))

    @property
    def keeps_zeros(self) -> bool:
        return self.parts[0] not in (NORMAL, GAMMA)

    def formula(self, design: Design) -> str:
        terms = " + ".join(design.term_names)
        if self.name == "lognormal":
            return design.formula
        if self.name == "binomial":
            return f"logit P({design.catch} > 0) ~ {terms}"
        if len(self.parts) > 1:
            positive = NamedFamily(self.name.removeprefix("delta-"), self.parts[1:])
            return f"logit P({design.catch} > 0) and, where positive, {positive.formula(design)}"
        offset = "" if design.effort is None else f"offset(ln {enclosed(design.effort)}) + "
        return f"ln E({design.catch}) ~ {offset}{terms}"

    def fit(self, sample: Sample, like: list[Part] | None = None) -> list[Part]:
        """like is a fit of the same model to rows much like these."""
        if self.keeps_zeros and not sample.batches("A refit").total(_has_catch):
            raise InputError(
                f"Column {sample.design.catch!r} is zero in every usable row of {sample.source.name}, so "
                "there is nothing to fit. Check the column named."
            )
        if like is not None:
            return [Part.fit(sample, part.family, part) for part in like]
        return [Part.fit(sample, family) for family in self.parts]


def _has_catch(fitted: FittedRows) -> bool:
    return bool(fitted.rows.y.max(initial=-np.inf) > -np.inf)

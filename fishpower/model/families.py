"""The families that users name, and the parts that each is made of."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

from fishpower._errors import InputError, check_choice
from fishpower._validation import as_number
from fishpower.linear.glm.families import BINOMIAL, GAMMA, NORMAL, POISSON, POISSON_COUNTS, Family
from fishpower.logbook.spec import ModelSpec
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
    """A family as users name it. It only describes: `fitting` fits it.

    Attributes
    ----------
    name : str
    parts : tuple of Family
        The distribution of each component: one, or a delta model's presence and positive part.
    estimates_shape : bool
        If so, the part's theta or power is only where the search starts.
    """

    name: str
    parts: tuple[Family, ...]
    estimates_shape: bool = False

    @classmethod
    def of(
        cls,
        name: str,
        tweedie_power: float | None = None,
        theta: float | None = None,
        *,
        is_mixed: bool = False,
    ) -> NamedFamily:
        """Beside random terms the Poisson is the true one, for counts: a quasi-likelihood has no integral."""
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

    @property
    def positive(self) -> NamedFamily:
        """A delta family's second part, as a family of its own."""
        return NamedFamily("lognormal" if self.parts[-1] == NORMAL else "gamma", self.parts[-1:])

    @property
    def likelihood_scale(self) -> str:
        """What its likelihood describes. Only likelihoods of one thing can be compared."""
        if self.is_presence:
            return "presence"
        return "counts" if self.is_for_counts or self.parts == (POISSON,) else "CPUE"

    def formula(self, spec: ModelSpec) -> str:
        terms = spec.right_side
        presence = f"logit P({spec.catch} > 0)"
        if self.is_lognormal:
            return spec.formula
        if self.is_presence:
            return f"{presence} ~ {terms}"
        if self.is_delta:
            if spec.positive_only:
                presence += f" ~ {spec.for_presence().right_side}"
            return f"{presence} and, where positive, {self.positive.formula(spec)}"
        offset = "" if spec.effort is None else f"offset(ln {enclosed(spec.effort)}) + "
        return f"ln E({spec.catch}) ~ {offset}{terms}"


PRESENCE = NamedFamily("binomial", (BINOMIAL,))

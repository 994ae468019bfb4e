"""The kind of standard error that is asked for."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

from fishpower._errors import InputError, check_choice
from fishpower._machine import thread_count
from fishpower._random import Seed, generator, plain_seed
from fishpower._validation import check_integer
from fishpower.logbook.spec import Columns

SeKind: TypeAlias = Literal["classical", "robust", "cluster", "jackknife", "bootstrap"]
CLUSTERED = ("cluster", "jackknife", "bootstrap")


class ErrorOptions(NamedTuple):
    """The arguments that choose standard errors, as `Fit.effects` documents them.

    Attributes
    ----------
    se : str or None
    cluster : str, sequence of str or None
    replicates : int
    rng : int, Generator or None
    threads : int or None
    """

    se: str | None = "classical"
    cluster: Columns | None = None
    replicates: int = 200
    rng: Seed = None
    threads: int | None = None

    def checked(self) -> ErrorOptions:
        """Return the options with those that make no difference cleared, so that equal requests are equal."""
        check_choice("se", self.se, (None, "classical", "robust", *CLUSTERED))
        threads = None if self.threads is None else thread_count(self.threads)
        if self.cluster is not None and self.se in ("classical", "robust"):
            raise InputError(
                f"A cluster is named, but {self.se} errors take the rows as independent. Set se to "
                "'cluster', 'jackknife' or 'bootstrap'."
            )
        cluster = tuple(self.cluster) if isinstance(self.cluster, list | tuple) else (self.cluster,)
        if self.cluster is not None and not (cluster and all(isinstance(name, str) for name in cluster)):
            raise InputError("cluster must be the name of a column, or a list of names to cross.")
        named = self._replace(cluster=None if self.cluster is None else cluster, threads=threads)
        if self.se != "bootstrap":
            return ErrorOptions(self.se, named.cluster, threads=threads)
        replicates = check_integer("replicates", self.replicates, at_least=2, advice="The default is 200.")
        generator(self.rng)
        return named._replace(replicates=replicates, rng=plain_seed(self.rng))

    def in_words(self, clusters: str | None = None) -> str | None:
        """Return the kind of error, such as 'clustered by vessel (40 clusters)'."""
        if clusters is None:
            return "robust (HC1)" if self.se == "robust" else self.se
        if self.se == "bootstrap":
            seed = f", seed {self.rng}" if self.repeatable else ""
            return f"bootstrap of {self.replicates:,} replicates over {clusters}{seed}"
        return f"{'clustered by' if self.se == 'cluster' else 'jackknife over'} {clusters}"

    @property
    def repeatable(self) -> bool:
        return self.se != "bootstrap" or isinstance(plain_seed(self.rng), int)


def refuse_beside_random(options: ErrorOptions, random: object) -> None:
    if random and options.se not in (None, "classical"):
        raise InputError(
            f"se={options.se!r} cannot be combined with random terms, whose own variances already allow for "
            "rows that go together. Leave se at 'classical', and make what you would cluster by a random "
            "term."
        )

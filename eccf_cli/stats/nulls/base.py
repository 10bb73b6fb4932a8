"""What every null distribution offers, and how the user's choice becomes one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.errors import UsageError
from eccf_cli.stats.arrangements import Arrangements, has_few_arrangements
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Comparison, Hypothesis
from eccf_cli.stats.nulls import NULL_CHOICES, NULLS
from eccf_cli.stats.products import InnerProducts
from eccf_cli.stats.replicate_variance import VarianceTrend
from eccf_cli.stats.testability import smallest_permutation_p

# Moves a progress bar on by this amount.
Advance = Callable[[float], None]

# How a p-value can be obtained, by the names under which the run record counts them: from the
# Pearson III approximation, by exact enumeration, by Monte Carlo, by conditioning on a count, or
# from a reference distribution such as F.
WAYS = ("curve", "counted", "drawn", "conditioned", "formula")
PEARSON, ENUMERATED, MONTE_CARLO, CONDITIONED, FORMULA = range(len(WAYS))


def no_progress(amount: float) -> None:
    """Stand in for a progress bar."""


@dataclass(frozen=True, kw_only=True)
class PValues:
    """What a null distribution gives, with an entry for each feature."""

    p_value: Floats
    best: Ints  # The kernel that gave the strongest evidence.
    draws: int = 0  # The number of permutations.
    least_p: float = 0.0  # What the permutations allow, where their statistics are not given.
    null_ratios: Floats | None = None  # The first feature's ratio under each permutation.
    how: Ints | int = FORMULA  # An index of `WAYS`.
    mean_test: dict[str, Floats] = field(default_factory=dict)  # See `moderation.MEAN_TEST_TERMS`.


@dataclass(frozen=True)
class Null(ABC):
    """A way to tell how often chance alone would give so large a statistic."""

    choice: NullChoice

    name: ClassVar[str]
    recorded_as: ClassVar[str | None] = None  # In a run record, if not by its name.
    order: ClassVar[int] = 0  # The highest permutation moment that it needs.
    takes_sizes_by_feature: ClassVar[bool] = False  # Whether features may differ in group sizes.
    takes_restricted: ClassVar[bool] = False  # Whether it respects strata and units.

    @abstractmethod
    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        """Return the p-value of each feature's statistic."""

    @classmethod
    @abstractmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        """Return the end of the sentence "P-values came from …" in a methods paragraph."""

    def summary(self, hypothesis: Hypothesis) -> str:
        """Return a few words on the p-values, for the note that a screen prints."""
        return f"p-values by --null {self.name}"

    def smallest_p(self, hypothesis: Hypothesis) -> tuple[float, str]:
        """Return the least possible p-value, and whether `samples` or `permutations` limit it."""
        return smallest_permutation_p(hypothesis), "samples"


class NoNull(Null):
    """No p-values are wanted."""

    name = "none"
    takes_sizes_by_feature = True
    takes_restricted = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        best = products.adjusted_ratios.argmax(axis=0)
        return PValues(p_value=np.full(products.size, np.nan), best=best)

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return "nowhere"

    def summary(self, hypothesis: Hypothesis) -> str:
        return "no p-values"


@dataclass(frozen=True)
class NullChoice:
    """The user's `--null`, and the options that go with it."""

    method: str = "auto"
    _: KW_ONLY
    permutations: int = 999
    seed: int = 0
    fallback: str = "permutation"  # What `auto` does with a large, unrestricted design.
    stops_early: bool = False  # Whether a feature that is plainly no hit gets fewer permutations.
    shares_variance: bool = False
    # Under replicates: what all the features say of the variance between them.
    variance_trends: Mapping[Comparison, VarianceTrend] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method not in NULL_CHOICES:
            raise UsageError(f"--null is one of {', '.join(NULL_CHOICES)}, not {self.method!r}.")
        if self.permutations < 1:
            raise UsageError("--permutations must be at least 1. For no p-values use --null none.")
        if self.seed < 0:
            raise UsageError("--seed must not be negative.")

    @property
    def makes_one_test(self) -> bool:
        """Whether so few tests are made that each can afford permutations."""
        return self.fallback == "permutation" and not self.stops_early

    def resolve(self, design: Design, arrangements: Arrangements | None) -> Null:
        """Choose the null distribution for a design. With `arrangements`, it may list them all."""
        name = self.method
        if name == "auto" and design.replicates is not None:
            name = "replicates"
        elif name == "auto" and arrangements is not None and arrangements.is_enumerable:
            name = "exact"
        elif name == "auto":
            name = "permutation" if design.is_restricted else self.fallback
        if design.is_restricted and not NULLS[name].takes_restricted:
            raise UsageError(
                f"--null {name} assumes that any two samples can trade responses, which "
                "--strata and --units deny. Use --null permutation or auto."
            )
        return NULLS[name](self)

    def for_hypothesis(self, hypothesis: Hypothesis) -> Null:
        """Choose the null distribution for a hypothesis whose W all the features share."""
        design = hypothesis.design
        # With covariates, samples with equal responses no longer have equal rows in W.
        can_list = design.replicates is None and design.basis is None
        return self.resolve(design, hypothesis.arrangements if can_list else None)

    def allows_own_sizes(self, design: Design, sizes: Floats, lists_small: bool) -> Bools:
        """Tell which features can be tested together, though each has its own row of group sizes.

        With `lists_small`, `auto` leaves out those that have few permutations, so that each can
        have an exact test of its own.
        """
        allowed = np.full(len(sizes), self.resolve(design, None).takes_sizes_by_feature)
        if self.method == "auto" and (lists_small or self.fallback != "counted"):
            allowed &= ~has_few_arrangements(sizes)
        return allowed

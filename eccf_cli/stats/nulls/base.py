"""What every null offers, and how the user's choice becomes one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.errors import UsageError
from eccf_cli.stats.design import MOST_ENUMERATED, Arrangements, Design, log_multinomial
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls import NULL_CHOICES, NULLS
from eccf_cli.stats.products import InnerProducts

Advance = Callable[[float], None]

# How a p-value can be obtained, as the run record counts them.
WAYS = ("curve", "counted", "drawn", "conditioned", "formula")
CURVE, COUNTED, DRAWN, CONDITIONED, FORMULA = range(len(WAYS))


@dataclass(frozen=True)
class PValues:
    """An entry a variable. `best` is the kernel that gave the strongest evidence."""

    p_value: Floats
    best: Ints
    draws: int = 0
    null_ratios: Floats | None = None  # of the first variable, under each arrangement
    how: Ints | int = FORMULA
    parts: dict[str, Floats] = field(default_factory=dict)  # for a step that needs all features


@dataclass(frozen=True)
class Null(ABC):
    choice: NullChoice

    name: ClassVar[str]
    recorded_as: ClassVar[str | None] = None  # in a run record, if not by its name
    order: ClassVar[int] = 0  # of the kernel's terms that it needs
    takes_sizes_by_feature: ClassVar[bool] = (
        False  # whether each feature may bring its own level sizes
    )
    takes_restricted: ClassVar[bool] = False  # whether it respects strata and units

    @abstractmethod
    def p_values(self, products: InnerProducts, advance: Advance) -> PValues: ...

    @classmethod
    @abstractmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        """The end of the sentence "P-values came from …" in a methods paragraph."""

    def summary(self, hypothesis: Hypothesis) -> str:
        """For the note that a screen prints."""
        return f"p-values by --null {self.name}"

    def floor(self, hypothesis: Hypothesis) -> tuple[float, str]:
        """The least p-value that it can give, and whether `samples` or `permutations` set that."""
        return hypothesis.smallest_p, "samples"


class NoNull(Null):
    name = "none"
    takes_sizes_by_feature = takes_restricted = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        return PValues(np.full(products.size, np.nan), products.adjusted.argmax(axis=0))

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        return "nowhere"

    def summary(self, hypothesis: Hypothesis) -> str:
        return "no p-values"


@dataclass(frozen=True)
class NullChoice:
    """The user's `--null`. `fallback` is what `auto` does with a large, unrestricted design."""

    method: str = "auto"
    permutations: int = 999
    seed: int = 0
    fallback: str = "permutation"
    stops_early: bool = False
    shares_variance: bool = False

    def __post_init__(self) -> None:
        if self.method not in NULL_CHOICES:
            raise UsageError(f"--null is one of {', '.join(NULL_CHOICES)}, not {self.method!r}.")
        if self.permutations < 1:
            raise UsageError("--permutations must be at least 1. For no p-values use --null none.")
        if self.seed < 0:
            raise UsageError("--seed must not be negative.")

    def resolve(self, design: Design, arrangements: Arrangements | None) -> Null:
        """Give the arrangements if they may be listed."""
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
        # With covariates, samples with equal responses no longer have equal rows in W.
        design = hypothesis.design
        listable = design.replicates is None and design.basis is None
        return self.resolve(design, hypothesis.arrangements if listable else None)

    def takes_groups(self, design: Design, sizes: Floats, lists: bool) -> Bools:
        """Which features can be tested together, given a row of level sizes for each.

        With `lists`, `auto` leaves out those with few arrangements, to list each with its own W.
        """
        taken = np.full(len(sizes), self.resolve(design, None).takes_sizes_by_feature)
        if self.method == "auto" and (lists or self.fallback != "counted"):
            taken &= log_multinomial(sizes) > np.log(MOST_ENUMERATED + 0.5)
        return taken

"""The options that the methods share, named as on the command line."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from eccf_cli.data.study import Selection
from eccf_cli.data.values import BASES
from eccf_cli.errors import UsageError
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.nulls.base import NullChoice

# The options that list columns about the samples, and those that list names or globs.
COLUMN_LISTS = ("response", "covariates", "strata", "units", "replicates", "given", "each")
NAME_LISTS = ("features", "exclude", "categorical", "continuous")


@dataclass(frozen=True, kw_only=True)
class Options(Selection):
    needs_response: ClassVar[bool] = True

    response: tuple[str, ...]
    event: str | None = None
    time_if_censored: str | None = None
    order: tuple[str, ...] = ()
    impute: str | None = None
    kernel: str | None = None
    bandwidth: float | str | None = None
    alpha: float | None = None
    scale: bool | None = None
    slices: int | None = None
    top: int | None = None
    replicates: tuple[str, ...] = ()
    threads: int | None = None
    max_memory: int | str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.needs_response and not self.response:
            raise UsageError("Name the response with -y.")
        if bool(self.event) + bool(self.order) + (self.slices is not None) > 1:
            raise UsageError("--event, --order and --slices are for different kinds of response.")
        if self.time_if_censored and not self.event:
            raise UsageError("--time-if-censored is for survival times, so it needs --event.")
        if self.slices is not None and self.slices < 2:
            raise UsageError("--slices must be at least 2.")
        if self.top is not None and self.top < 1:
            raise UsageError("--top must be at least 1.")
        if self.min_detected is not None and not 0 <= self.min_detected < math.inf:
            raise UsageError("--min-detected is a number of samples, or a share from 0 to 1.")
        if isinstance(self.bandwidth, str) and not (
            self.bandwidth == "reference" and self.has_reference
        ):
            raise UsageError(
                "--bandwidth is a number. In screen and markers with --reference, it can also be "
                "the word reference."
            )
        check_choice("--impute", self.impute, (None, "median"))
        check_choice("--logged", self.logged, (None, *BASES))
        _ = self.resources, self.stated  # which check their options

    @cached_property
    def resources(self) -> Resources:
        return Resources.of(self.threads, self.max_memory, self.scheduler)

    @property
    def has_reference(self) -> bool:
        return False

    @property
    def takes_order(self) -> bool:
        """Whether `--order` could go with these options."""
        return self.slices is None

    @property
    def kernel_choices(self) -> dict[str, Any]:
        bandwidth = None if self.bandwidth == "reference" else self.bandwidth
        return {
            "kernel": self.kernel,
            "bandwidth": bandwidth,
            "alpha": self.alpha,
            "scale": self.scale,
        }


@dataclass(frozen=True, kw_only=True)
class InferenceOptions(Options):
    permutes_replicates: ClassVar[bool] = False

    null: str = "auto"
    permutations: int | None = None
    covariates: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    linear_covariates: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.permutations is not None and self.null not in ("auto", "permutation"):
            raise UsageError(f"--permutations has no use with --null {self.null}.")
        if self.linear_covariates and not self.covariates:
            raise UsageError("--linear-covariates says how --covariates enter, and needs them.")
        if self.replicates and (self.strata or self.units):
            raise UsageError(
                "--replicates takes the place of --strata and --units, so leave those out. A batch "
                "can go in --covariates."
            )
        has_no_use = self.permutations and not self.permutes_replicates
        if self.replicates and (has_no_use or self.null not in ("auto", "none")):
            raise UsageError(
                "--replicates has p-values of its own. Leave out --null and --permutations."
            )

    @property
    def null_choice(self) -> NullChoice:
        count = 999 if self.permutations is None else self.permutations
        return NullChoice(self.null, permutations=count, seed=self.seed)


def check_choice(option: str, value: object, allowed: tuple[str | None, ...]) -> None:
    if value not in allowed:
        raise UsageError(f"{option} is one of {', '.join(filter(None, allowed))}; not {value!r}.")

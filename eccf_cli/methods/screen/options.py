"""The options of a screen, and the combinations that make no sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from eccf_cli.data.transforms import TRANSFORMS
from eccf_cli.errors import UsageError
from eccf_cli.methods.options import InferenceOptions, check_choice
from eccf_cli.stats.nulls.base import NullChoice

SetMembers: TypeAlias = Mapping[str, Sequence[str]]

_PERMUTATIONS = 9999
_FOR_ONE_RESPONSE = (
    "event", "order", "sets", "one_vs_rest", "reference", "each", "explain", "share_variance",
    "match_depth", "top", "rank_by",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class ScreenOptions(InferenceOptions):
    kind: ClassVar[str] = "screen"
    needs_response = False  # --responses takes the place of -y
    has_directions: ClassVar[bool] = True  # whether the table has that column

    measure: str = "ech"
    fdr: float | None = None
    rank_by: str | None = None
    sets: SetMembers | None = None
    proportions: str | None = None
    one_vs_rest: bool = False
    reference: str | None = None
    each: tuple[str, ...] = ()
    effects: bool = False
    estimates: bool = False
    share_variance: bool = False
    # Only `markers` offers these three.
    levels: tuple[str, ...] = ()
    pool: tuple[str, ...] = ()
    direction: str | None = None
    explain: bool = False
    missing: str = "drop"
    shard: tuple[int, int] | None = None
    # For many responses. The second matrix and the summary's file count only as given or not.
    each_response: bool = False
    responses: object = None
    response_transform: str = "none"
    window: int | None = None
    write_below: float | None = None
    summary: object = None

    def __post_init__(self) -> None:
        if not self.response and self.responses is None:
            raise UsageError("Name the response with -y.")
        super().__post_init__()
        self._check_many_responses()
        check_choice("--rank-by", self.rank_by, (None, "score", "adjusted", "p"))
        if self.one_vs_rest and self.reference is not None:
            raise UsageError("A level is set against the rest or against --reference, not both.")
        if self.compares_levels and (self.event or self.order):
            raise UsageError(
                "Levels are compared as plain groups, so leave out --event and --order."
            )
        if self.proportions and (self.transform != "none" or self.match_depth or self.sets):
            raise UsageError(
                "--proportions uses no matrix: no --transform, --match-depth or --sets."
            )
        if self.proportions in (*self.response, *self.each):
            raise UsageError("--proportions must be another column than the response and --each.")
        if set(self.each) & set(self.response):
            raise UsageError("A column cannot be both the response and --each.")
        if self.sets is not None and (self.effects or self.estimates):
            raise UsageError("--effects and --estimates describe single features, so not --sets.")
        if self.share_variance and not (
            self.replicates and self.sets is None and self.kernel in (None, "linear", "adaptive")
        ):
            raise UsageError(
                "--share-variance is for the test of means under --replicates. It needs that "
                "option, single features, and the default or the linear kernel."
            )
        check_choice("--missing", self.missing, ("drop", "include"))
        if self.sets is not None and self.missing == "include":
            raise UsageError("--missing include is for single features. Sets take --impute median.")
        if self.null in ("asymptotic", "bound"):
            raise UsageError(
                f"--null {self.null} is too far off in the tail for a screen. Use auto, moments, "
                "permutation or none; or `eccf test` for one feature."
            )
        if self.fdr is not None and not 0 < self.fdr <= 1:
            raise UsageError(f"--fdr must be above 0 and at most 1, not {self.fdr}.")
        if self.null == "none" and (self.fdr is not None or self.rank_by == "p"):
            raise UsageError("--fdr and --rank-by p need p-values, which --null none leaves out.")
        if self.null == "none" and self.kernel == "adaptive":
            raise UsageError("--kernel adaptive chooses by p-value, which --null none leaves out.")
        if self.sets is not None and self.explain:
            raise UsageError("--explain describes single features, so it cannot go with --sets.")
        if self.bandwidth == "reference" and (
            self.measure != "ech"
            or self.kernel in ("distance", "linear")
            or self.transform == "rank"
            or self.sets is not None
        ):
            raise UsageError(
                "--bandwidth reference needs --measure ech and a kernel that has a bandwidth. It "
                "does not go with --sets or --transform rank."
            )
        if self.sets is None and self.impute:
            raise UsageError(
                "A screen scores each feature on the samples that have it: no --impute."
            )

    @property
    def has_many_responses(self) -> bool:
        """Whether each of several responses is tested alone."""
        return self.each_response or self.responses is not None

    def _check_many_responses(self) -> None:
        if not self.has_many_responses and (self.write_below is not None or self.summary):
            raise UsageError("--write-below and --summary need --each-response or --responses.")
        if self.responses is None and (
            self.window is not None or self.response_transform != "none"
        ):
            raise UsageError("--window and --response-transform need --responses MATRIX.")
        check_choice("--response-transform", self.response_transform, TRANSFORMS)
        if self.write_below is not None and not 0 < self.write_below <= 1:
            raise UsageError("--write-below is a p-value, above 0 and at most 1.")
        if self.window is not None and self.window < 0:
            raise UsageError("--window is a number of bases, from 0.")
        for name in _FOR_ONE_RESPONSE if self.has_many_responses else ():
            if getattr(self, name) not in (None, False, ()):
                raise UsageError(f"--{name.replace('_', '-')} is for a screen of one response.")
        if self.has_many_responses and self.null == "none":
            raise UsageError("Many responses are compared by their p-values, so no --null none.")

    @property
    def has_reference(self) -> bool:
        return self.reference is not None

    @property
    def ties_zeros(self) -> bool:
        return self.sets is None

    @property
    def names_levels(self) -> bool:
        """Whether the response is taken as levels, even if it looks continuous."""
        return (self.direction is not None or self.reference is not None) and not self.slices

    @property
    def compares_levels(self) -> bool:
        return self.one_vs_rest or self.reference is not None

    @property
    def takes_order(self) -> bool:
        return super().takes_order and not self.compares_levels

    @property
    def null_choice(self) -> NullChoice:
        asked = self.permutations is not None
        count = _PERMUTATIONS if self.permutations is None else self.permutations
        return NullChoice(
            self.null,
            permutations=count,
            seed=self.seed,
            fallback="permutation" if asked else "counted",
            stops_early=True,
            shares_variance=self.share_variance,
        )

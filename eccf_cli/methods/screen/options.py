"""The options of a screen, and the combinations that make no sense."""

from dataclasses import dataclass

from eccf_cli.errors import UsageError
from eccf_cli.methods.options import InferenceOptions, check_choice
from eccf_cli.methods.screen.sets import GeneSets
from eccf_cli.stats.nulls.base import NullChoice

_PERMUTATIONS = 9999


@dataclass(frozen=True, kw_only=True)
class ScreenOptions(InferenceOptions):
    measure: str = "ech"
    fdr: float | None = None
    rank_by: str | None = None
    sets: GeneSets | None = None
    one_vs_rest: bool = False
    explain: bool = False
    missing: str = "drop"
    shard: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--rank-by", self.rank_by, (None, "score", "adjusted", "p"))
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
        if self.sets is None and self.impute:
            raise UsageError(
                "A screen scores each feature on the samples that have it: no --impute."
            )

    @property
    def null_choice(self) -> NullChoice:
        asked = self.permutations is not None
        count = _PERMUTATIONS if self.permutations is None else self.permutations
        return NullChoice(self.null, count, self.seed, "permutation" if asked else "counted", True)

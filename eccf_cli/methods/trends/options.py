"""The options of `trends`."""

from dataclasses import dataclass

from eccf_cli.errors import UsageError
from eccf_cli.methods.options import Options


@dataclass(frozen=True, kw_only=True)
class TrendsOptions(Options):
    needs_response = False

    response: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    each: tuple[str, ...] = ()
    depth: str | None = None
    modules: int | None = None
    fdr: float = 0.05
    min_detected: float | None = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.fdr <= 1:
            raise UsageError(f"--fdr must be above 0 and at most 1, not {self.fdr}.")
        if self.modules is not None and self.modules < 1:
            raise UsageError("--modules must be at least 1.")
        if both := set(self.response) & {*self.strata, *self.covariates, *self.each, self.depth}:
            raise UsageError(
                f"{min(map(str, both))} is a coordinate, so it can have no other role."
            )

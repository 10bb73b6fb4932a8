"""`markers`: a screen of each level against the rest or a reference, with effect sizes."""

from dataclasses import dataclass

from eccf_cli.errors import UsageError
from eccf_cli.methods.screen.options import ScreenOptions


@dataclass(frozen=True, kw_only=True)
class MarkersOptions(ScreenOptions):
    """Pass these to `screen.run.screen`."""

    fdr: float | None = 0.05
    direction: str | None = "up"
    effects: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "one_vs_rest", self.reference is None)
        if self.null == "none" or self.fdr is None or self.direction is None:
            raise UsageError(
                "Markers are selected by --fdr and --direction, so they need p-values."
            )
        super().__post_init__()

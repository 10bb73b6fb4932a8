"""The options of the commands that test contrasts."""

from dataclasses import dataclass
from typing import ClassVar

from eccf_cli.errors import UsageError
from eccf_cli.methods.options import InferenceOptions, check_choice


@dataclass(frozen=True, kw_only=True)
class ContrastOptions(InferenceOptions):
    command: ClassVar[str]

    reference: str | None = None
    contrast: tuple[str, ...] = ()
    interaction: str | None = None
    each: tuple[str, ...] = ()
    fdr: float = 0.05
    normalise: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--normalise", self.normalise, (None, "median", "quantile"))
        if not 0 < self.fdr <= 1:
            raise UsageError(f"--fdr must be above 0 and at most 1, not {self.fdr}.")
        if self.contrast and self.reference is not None:
            raise UsageError("--contrast names its levels itself, so leave out --reference.")
        if {*self.each, self.interaction} & set(self.response) or self.interaction in self.each:
            raise UsageError("The response, --each and --interaction must be different columns.")
        if self.event or self.order or self.impute or self.transform == "rank":
            raise UsageError(
                f"{self.command} fits a linear model, so it takes no --event, --order, --impute or "
                "--transform rank. `eccf screen` does."
            )

    @property
    def takes_order(self) -> bool:
        return False

    @property
    def models_values(self) -> bool:
        return True

    @property
    def ties_zeros(self) -> bool:
        return True

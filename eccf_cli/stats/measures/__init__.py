"""The measures of dependence. Each is a way to build W, and a way to normalise ⟨K, W⟩."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from eccf_cli.errors import UsageError, suggestion
from eccf_cli.registry import Registry

if TYPE_CHECKING:
    from eccf_cli.stats.measures.base import Measure

MEASURES: Registry[type[Measure]] = Registry(
    __name__,
    {
        "ech": "ech.Ech",
        "dcor": "dcor.Dcor",
        "hsic": "hsic.Hsic",
        "mc": "mc.Mc",
        "cmc": "cmc.Cmc",
    },
)
# Those that need nothing but a feature and the response.
SCREEN_MEASURES = tuple(name for name in MEASURES if name != "cmc")


def make_measure(name: str, allowed: Sequence[str], **choices: Any) -> Measure:
    """Return the measure of this name with the user's choices, if the command allows it."""
    if name not in allowed:
        raise UsageError(f"There is no measure {name!r} here. {suggestion(name, allowed)}")
    return MEASURES[name](**choices)

"""Find the features that depend on an outcome in any way: in mean, spread or shape.

The names in `__all__` are the public interface. Every module of the package is private.
"""

from typing import TYPE_CHECKING

from eccf_cli.errors import EccfWarning
from eccf_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from eccf_cli.api.expression import diff, enrich, spread
    from eccf_cli.api.functions import (
        cmc_screen,
        kanova,
        markers,
        plot,
        read,
        report,
        screen,
        sdr,
        svs,
        test,
    )
    from eccf_cli.api.panels import predict, select
    from eccf_cli.api.positions import trends

__all__ = [
    "EccfWarning",
    "cmc_screen",
    "diff",
    "enrich",
    "kanova",
    "markers",
    "plot",
    "predict",
    "read",
    "report",
    "screen",
    "sdr",
    "select",
    "spread",
    "svs",
    "test",
    "trends",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `eccf --help` does not wait for numba and pandas.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from eccf_cli.api import expression, functions, panels, positions

    return (vars(functions) | vars(expression) | vars(panels) | vars(positions))[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The null distributions. Each tells how often chance alone would give so large a statistic."""

from __future__ import annotations

from typing import TYPE_CHECKING

from eccf_cli.registry import Registry

if TYPE_CHECKING:
    from eccf_cli.stats.nulls.base import Null

NULLS: Registry[type[Null]] = Registry(
    __name__,
    {
        "moments": "moments.Moments",
        "permutation": "permutation.Permutations",
        "asymptotic": "asymptotic.Limit",
        "bound": "asymptotic.Bound",
        "none": "base.NoNull",
        "exact": "permutation.Enumeration",
        "replicates": "replicates.Replicates",
        "counted": "exact_tails.MomentsWithExactTails",
    },
)
_ONLY_BY_AUTO = ("exact", "counted", "replicates")
NULL_CHOICES = ("auto", *(name for name in NULLS if name not in _ONLY_BY_AUTO))

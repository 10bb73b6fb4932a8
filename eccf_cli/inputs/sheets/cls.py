"""GSEA's and GenePattern's CLS files, which label the samples in the matrix's order."""

import re

from eccf_cli.errors import DataError
from eccf_cli.journal import Journal


def is_cls(lines: list[str]) -> bool:
    declares = re.fullmatch(r"\d+\s+\d+\s+1\s*|#numeric\s*", lines[0])
    return bool(declares) and len(lines) > 1 and lines[1].startswith("#")


def read_cls(lines: list[str], name: str, journal: Journal) -> tuple[list[str], bool]:
    """The labels, and whether they are classes and not numbers."""
    labels = lines[2].split() if len(lines) > 2 else []
    if lines[0].startswith("#"):
        return labels, False
    classes = lines[1][1:].split()
    (count, n_classes, _) = map(int, lines[0].split())
    used = list(dict.fromkeys(labels))
    if len(labels) != count or len(classes) != n_classes or len(used) > n_classes:
        raise DataError(
            f"{name} declares {count} samples in {n_classes} classes, but has {len(labels)} labels "
            f"of {len(used)} kinds under {len(classes)} names."
        )
    if set(used) <= set(classes):
        return labels, True
    if not set(used) <= set(map(str, range(n_classes))):
        return [classes[used.index(label)] for label in labels], True
    if used != list(map(str, range(len(used)))):
        journal.warn(
            f"{name} can be read in two ways. As in GenePattern, 0 is taken as {classes[0]!r}, so "
            f"the first sample is {classes[int(used[0])]!r}; GSEA would call it {classes[0]!r}. To "
            "be sure, write the names in place of the numbers."
        )
    return [classes[int(label)] for label in labels], True

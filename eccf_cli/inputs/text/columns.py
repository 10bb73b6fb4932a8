"""Two kinds of column that are no samples of their own: coordinates, and further units."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

from eccf_cli.data.variables import is_number
from eccf_cli.errors import DataError, UsageError, examples
from eccf_cli.inputs.request import Request
from eccf_cli.inputs.text.descriptions import fits

# By the block's name: each of its columns, and that column's sample.
Blocks: TypeAlias = dict[str, dict[int, str]]

_CHROMOSOME_NAME = r"#? ?(.*[ _.])?(chr\w*|seq[ _.]?(names?|id)|contig|scaffold|space)([ _.].*)?"
_CHROMOSOME = r"(chr|scaffold|contig|N[CTW]_)[\w.]+"
_UNIT = re.compile(
    r"(?<![a-z])(counts?|reads|fpkm|rpkm|tpm|cpm|rpm|umis?|raw|norm(ali[sz]ed)?|vst|rlog|signal|beta"
    r"|intensity|abundances?|lfq|ibaq|area|detection|conf|p[ ._]?val(ue)?)(?![a-z])",
    re.IGNORECASE,
)
_COUNTS = r"((raw|read|expected|est)[ _.]?)?(counts?|reads)|raw"
_MARK = re.compile(r"[_ .:|-]+")


def position(text: str) -> str:
    """In plain digits, if it is a whole number. R writes 100000 as 1e+05."""
    if text.isdecimal():
        return text
    if re.fullmatch(r"\d{1,3}(\W\d{3})+", text):
        return re.sub(r"\W", "", text)
    return f"{float(text):.0f}" if is_number(text) and float(text).is_integer() else text


def coordinates(names: Sequence[str], rows: list[list[str]], is_named: bool) -> tuple[int, ...]:
    """The columns of a chromosome, a start and an end: by their names, or else by their cells."""
    for k in range(min(len(names) - 3, 8) if rows else 0):
        holds_chromosomes = sum(fits(_CHROMOSOME, row[k]) for row in rows) > 0.8 * len(rows)
        if not (holds_chromosomes or fits(_CHROMOSOME_NAME, names[k])):
            continue
        places = ((position(row[k + 1]), position(row[k + 2])) for row in rows)
        spans = [(a, b) for a, b in places if a.isdecimal() and b.isdecimal()]
        if 2 * len(spans) <= len(rows):
            continue
        if fits(r".*(start|begin|from|left).*", names[k + 1]) and fits(
            r".*(end|stop|to|right).*", names[k + 2]
        ):
            return k, k + 1, k + 2
        if any(int(a) > int(b) for a, b in spans):
            continue
        are_far = sorted(int(a) for a, _ in spans)[len(spans) // 2] > 10_000
        shapes = [re.sub(r"\d+", "0", name) for name in names[k + 1 :]]
        is_like_samples = is_named and shapes[0] in shapes[2:]
        are_close = sum(int(b) < 1.1 * int(a) for a, b in spans) > 0.8 * len(spans)
        if are_far and (are_close or not is_like_samples) and len(rows) > 2:
            return k, k + 1, k + 2
    return ()


def described_blocks(patterns: Sequence[str], names: Sequence[str]) -> Blocks:
    """Group 1 of a pattern is the sample. A column belongs to the first pattern that it fits."""
    blocks: Blocks = {}
    for pattern in patterns:
        taken = {k for block in blocks.values() for k in block}
        found = {
            k: x
            for k, name in enumerate(names)
            if k not in taken and (x := re.fullmatch(pattern, name, re.I))
        }
        for first in list(found.values())[:1]:
            label = first.string[: first.start(1)] or first.string[first.end(1) :]
            blocks[label.strip("_ .:")] = {k: match[1] for k, match in found.items()}
    return blocks


def repeated_blocks(names: Sequence[str], columns: Sequence[int], layer: str | None) -> Blocks:
    """Where columns repeat the samples under several suffixes or prefixes. Counts come first.

    Two of those must be units, or one be what --layer names: S1_pre and S1_post are two samples.
    """
    if layer is None and not _UNIT.search("\t".join(names)):
        return {}
    sides: dict[tuple[bool, str], dict[str, int]] = defaultdict(dict)
    for k in columns:
        for mark in _MARK.finditer(names[k]):
            before = names[k][: mark.start()]
            after = names[k][mark.end() :]
            sides[True, after][before] = sides[False, before][after] = k
    several = {key: samples for key, samples in sides.items() if len(samples) > 1}
    best: Blocks = {}
    for (side, affix), samples in several.items():
        is_named = layer and _is_same(affix, layer)
        if not (is_named or _UNIT.search(affix)) or any(map(_UNIT.fullmatch, samples)):
            continue
        blocks = {
            label: {others[name]: name for name in samples}
            for (other_side, label), others in several.items()
            if other_side == side and others.keys() >= samples.keys()
        }
        are_units = is_named or sum(1 for label in blocks if _UNIT.search(label)) > 1
        if are_units and len(blocks) > 1 and _size(blocks) > max(_size(best), len(columns) / 2):
            best = blocks
    return dict(sorted(best.items(), key=lambda item: not fits(_COUNTS, item[0])))


def _size(blocks: Blocks) -> int:
    return sum(map(len, blocks.values()))


def _is_same(label: str, layer: str) -> bool:
    first, second = (re.sub(r"[\W_]|s\b", "", text.casefold()) for text in (label, layer))
    return first == second


def chosen_block(blocks: Blocks, owner: str, request: Request) -> dict[int, str]:
    layer = request.options.layer
    if layer is not None and not blocks:
        raise UsageError(f"--layer picks one of several matrices, and {owner} holds only one.")
    found = [x for x in blocks if layer is None or _is_same(x, layer)]
    found = found or [x for x in blocks if (layer or "").casefold() in x.casefold()]
    if blocks and (not found or (layer and len(found) > 1)):
        raise DataError(
            f"{owner} has no one block of columns {layer!r}. --layer can be {examples(blocks, 8)}."
        )
    if len(blocks) > 1:
        others = examples((x for x in blocks if x != found[0]), 8)
        request.journal.note(
            f"Reading the columns of {found[0]!r}. With --layer, {owner} also has {others}."
        )
    return blocks[found[0]] if blocks else {}

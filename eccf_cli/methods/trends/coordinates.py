"""Finding the coordinates that `-y` names, and checking what they are coordinates of."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.positions import MOST_COORDINATES, SPATIAL
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal

_COMPUTED = re.compile(
    r"pseudo.?time|umap|t.?sne|pca|(^|[\W_])(pc|dc)_?\d|dpt|diffmap|latent|phate|draw_graph"
    r"|velocity|scvi|harmony|embedding",
    re.IGNORECASE,
)
_IMAGE_ROW = re.compile(r"pxl_row.*|image.?row|y_centroid|array_row", re.IGNORECASE)
SECTION = re.compile(
    r"(.*[\W_])?(section|slide|slice|library|sample|batch|fov|replicate|donor|patient|subject|mouse"
    r"|animal|orig.ident|puck)([\W_]?(id|name|no))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Coordinates:
    """The columns that hold the coordinates."""

    names: tuple[str, ...]
    runs_down: bool  # Whether the second one does, as in an image.

    @property
    def are_computed(self) -> bool:
        """Whether their names say that they were computed from the features."""
        return any(_COMPUTED.search(name) for name in self.names)


def with_coordinates(
    dataset: Dataset, response: Sequence[str], journal: Journal
) -> tuple[Dataset, Coordinates]:
    """Return the dataset with the coordinates among its columns, and only its tissue's samples."""
    known = dataset.source.positions
    if not response and SPATIAL not in known:
        offer = f"; or one of the file's matrices, {examples(known, 8)}" if known else ""
        raise UsageError(
            f"{dataset.name} has no spatial coordinates. With -y, name one to three columns{offer}."
        )
    names: list[str] = []
    runs_down = False
    for name in dict.fromkeys(response or [SPATIAL]):
        key = next((x for x in (name, f"X_{name}") if x in known), None)
        if key is None or (response and dataset.has_column(name)):
            names.append(name)
            continue
        positions = known[key]()
        width = positions.coordinates.shape[1]
        _check_count(width, f"{key} has")
        own = [*"xyz"][:width] if key == SPATIAL else [f"{key}_{k + 1}" for k in range(width)]
        columns = {x: column.to_numpy() for x, column in positions.about.items()}
        columns = {str(x): column for x, column in columns.items() if x not in dataset.table}
        columns |= dict(zip(own, positions.coordinates.T, strict=True))
        declared = {x: kind for x, kind in dataset.declared.items() if x not in own}
        dataset = replace(dataset, table=dataset.table.assign(**columns), declared=declared)
        journal.note(f"The positions are the file's {key}, as {', '.join(own)}.")
        names += own
        runs_down = key == SPATIAL
    _check_count(len(names), "-y names")
    runs_down = len(names) > 1 and (runs_down or bool(_IMAGE_ROW.fullmatch(names[1])))
    return _within_tissue(dataset, journal), Coordinates(tuple(names), runs_down)


def _check_count(count: int, subject: str) -> None:
    if count > MOST_COORDINATES:
        raise UsageError(
            f"trends takes one to three coordinates, and {subject} {count}. `eccf screen` takes "
            "any number of columns as the response."
        )


def _within_tissue(dataset: Dataset, journal: Journal) -> Dataset:
    if "in_tissue" not in dataset.table:
        return dataset
    labels = as_labels(dataset.table["in_tissue"])
    is_outside = np.array([label in ("0", "False", "FALSE", "false") for label in labels])
    if not (count := (is_outside & dataset.matched).sum()):
        return dataset
    if count == dataset.matched.sum():
        raise DataError("Every spot has an in_tissue of 0, so none is left.")
    journal.note(f"Dropped {counted(count, 'spot')} outside the tissue.")
    return replace(dataset, matched=dataset.matched & ~is_outside)


def warn_of_sections(
    sheet: pd.DataFrame, positions: Floats, strata: Ints, journal: Journal
) -> None:
    """Warn if a column that the `strata` do not account for names sections that overlap."""
    rows = np.arange(0, len(sheet), max(1, len(sheet) // 50_000))
    places = pd.DataFrame(np.column_stack([positions, strata])[rows])
    is_repeated = places.duplicated(keep=False).mean() > 0.3
    for name, column in sheet.items():
        if not (is_repeated or SECTION.fullmatch(str(name))):
            continue
        codes = pd.factorize(column.iloc[rows])[0]
        if not 0 < codes.max() < rows.size / 20:
            continue
        # Sections of one array have the very same positions, and each has every position once.
        is_lattice = is_repeated and not places.assign(section=codes).duplicated().any()
        is_named = SECTION.fullmatch(str(name)) is not None
        if is_lattice or (is_named and _overlap(positions[rows], codes, strata[rows])):
            journal.warn(
                f"The {codes.max() + 1} levels of {name} share the same coordinates. If they are "
                "sections, their patterns blur, and their differences can pass for one. Pass "
                f"--strata {shlex.quote(str(name))}."
            )
            return


def _overlap(positions: Floats, codes: Ints, strata: Ints) -> bool:
    """Tell whether most rows have one of another level, and the same stratum, close by."""
    from scipy.spatial import KDTree

    points = np.column_stack([positions / np.ptp(positions, axis=0).max(), 10.0 * strata])
    some = np.arange(0, len(points), max(1, len(points) // 1000))
    neighbours = KDTree(points).query(points[some], min(8, len(points)))[1]
    return bool((codes[neighbours] != codes[some, None]).any(axis=1).mean() > 0.5)

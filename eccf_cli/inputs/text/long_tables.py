"""Long tables, which have a row for each feature in each sample."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block, InMemory, Plan, texts
from eccf_cli.data.selection import split_names
from eccf_cli.errors import DataError, UsageError, counted, suggestion
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.cells import not_a_number
from eccf_cli.inputs.text.feature_rows import Layout, blank_to_none


@dataclass(frozen=True)
class LongKind:
    name: str
    feature: tuple[str, ...]  # joined by `_`
    sample: str
    value: str
    finer: tuple[str, ...] = ()  # columns that join the feature's id, where they vary
    rerun: str | None = None  # a column that tells apart samples of one id
    zero_is_missing: bool = False


_FRAGMENTS = ("FragmentIon", "ProductCharge", "IsotopeLabelType")
KINDS = (
    LongKind("Olink table", ("OlinkID",), "SampleID", "NPX", rerun="PlateID"),
    LongKind("Spectronaut report", ("PG.ProteinGroups",), "R.FileName", "PG.Quantity"),
    LongKind("Spectronaut report", ("PG.ProteinAccessions",), "R.FileName", "PG.Quantity"),
    LongKind("DIA-NN report", ("Protein.Group",), "Run", "PG.MaxLFQ", zero_is_missing=True),
    *(
        LongKind("MSstats table", (peptide, "PrecursorCharge"), "Run", "Intensity", _FRAGMENTS)
        for peptide in ("PeptideSequence", "PeptideModifiedSequence")
    ),
    LongKind("MSstats protein table", ("Protein",), "originalRUN", "LogIntensities"),
)


def long_kind(names: Sequence[str], asked: str | None, owner: str) -> LongKind | None:
    """The kind that `--long` describes, or the known one that has these columns."""
    if asked is None:
        return next((k for k in KINDS if {*k.feature, k.sample, k.value} <= set(names)), None)
    wanted = split_names(asked, names)
    if len(set(wanted)) != 3 or len(wanted) != 3:
        raise UsageError(f"--long takes three columns, FEATURE,SAMPLE,VALUE; not {asked!r}.")
    for name in wanted:
        if name not in names:
            raise DataError(f"{owner} has no column {name!r}. {suggestion(name, names)}")
    return LongKind("long table", wanted[:1], *wanted[1:])


def read_long(kind: LongKind, layout: Layout, request: Request) -> Matrix:
    name = layout.body.file.name
    journal = request.journal
    table, values = _read(kind, layout, request)
    finer = [column for column in kind.finer if column in table and table[column].nunique() > 1]
    features, feature_ids = _ids(table, [*kind.feature, *finer])
    samples, sample_ids = _ids(table, [kind.sample])
    clashes = _clashes(features, samples, values)
    if clashes.size and kind.rerun in table:  # controls are run on every plate, under one id
        is_rerun = np.isin(samples, samples[clashes])
        labels = table[kind.sample].astype(object)
        table[kind.sample] = labels.mask(is_rerun, labels + "_" + table[kind.rerun].astype(object))
        samples, sample_ids = _ids(table, [kind.sample])
        journal.note(f"Samples that were run on several plates have the {kind.rerun} in their ids.")
        clashes = _clashes(features, samples, values)
    if clashes.size:
        feature = feature_ids[features[clashes[0]]]
        sample = sample_ids[samples[clashes[0]]]
        raise DataError(
            f"{name} has different values of {kind.value} for {feature!r} in {sample!r}. Keep one, "
            "or choose finer columns with --long FEATURE,SAMPLE,VALUE."
        )
    if len(feature_ids) * len(sample_ids) > max(1 << 24, 200 * len(table)):
        raise DataError(
            f"{name} has {len(feature_ids):,} features and {len(sample_ids):,} samples in only "
            f"{len(table):,} rows. Check the order in --long FEATURE,SAMPLE,VALUE."
        )
    matrix = np.full((len(feature_ids), len(sample_ids)), np.nan)
    known = ~np.isnan(values)
    matrix[features[known], samples[known]] = values[known]
    absent = matrix.size - np.unique(features * len(sample_ids) + samples).size
    journal.note(
        f"{name}: {kind.value} by {'_'.join([*kind.feature, *finer])} and {kind.sample}."
        + f" {counted(absent, 'pair')} without a row taken as missing." * bool(absent)
    )
    others = table.drop(columns=[*kind.feature[:1], kind.sample])
    about_samples = _constant(others, samples)
    about_features = _constant(others, features)
    for column in (x for x in others if request.wants(x) and x not in about_samples):
        labels = table[column].astype(object)
        usual = labels.groupby(samples).transform(lambda each: each.mode()[0])
        row = int((labels != usual).argmax())
        raise DataError(
            f"{column} differs within the sample {sample_ids[samples[row]]}, which has "
            f"{usual[row]} and {labels[row]} ({_place(layout, row)}). A sample needs one value of "
            "it."
        )
    annotation = {
        key: blank_to_none(texts(column.tolist()))
        for key, column in about_features.items()
        if key not in about_samples
    }
    block = replace(Block.of(feature_ids, 0, matrix), annotation=annotation)
    in_rows = request.options.features_in == "columns"
    return Matrix(InMemory(block, sample_ids), kind.name, in_rows, annotation=about_samples)


def _read(kind: LongKind, layout: Layout, request: Request) -> tuple[pd.DataFrame, Floats]:
    """The other columns as categories, which keeps a long file small; and the values."""
    names = layout.names
    column = np.array([layout.names.index(kind.value)])
    others = {
        name: k for k, name in reversed(list(enumerate(names))) if name and name != kind.value
    }
    pieces: dict[str, list[pd.Categorical]] = {name: [] for name in reversed(others)}
    numbers = []
    dialect = replace(layout.dialect, missing=(*layout.dialect.missing, "filtered"))
    for chunk in layout.body.chunks(Plan()):
        loaded = chunk.load(dialect.sep, len(names))
        for warning in loaded.warnings:
            request.journal.warn(warning)
        cells = loaded.cells
        values, words = cells.numbers(column, dialect)
        if words is not None and words.any():
            row = int(words.argmax())
            place = loaded.place(int(cells.lines[row]))
            text = cells.column(int(column[0]))[row]
            raise not_a_number(place, kind.value, text, dialect)
        numbers.append(values[:, 0])
        for name, parts in pieces.items() if len(cells) else ():
            parts.append(pd.Categorical(cells.column(others[name])))
    table = pd.DataFrame(
        {name: pd.api.types.union_categoricals(parts) for name, parts in pieces.items()}
    )
    values = np.concatenate(numbers)
    return table, np.where(values == 0, np.nan, values) if kind.zero_is_missing else values


def _place(layout: Layout, row: int) -> str:
    for chunk in layout.body.chunks(Plan()):
        loaded = chunk.load(layout.dialect.sep, len(layout.names))
        if row < len(loaded.cells):
            break
        row -= len(loaded.cells)
    return loaded.place(int(loaded.cells.lines[row]))


def refuse_if_long(layout: Layout, rows: list[list[str]], request: Request) -> None:
    """Read as a matrix, a long table has one sample, and each feature again and again."""
    names = layout.names
    first = layout.id_column
    if (
        layout.samples.size != 1
        or 2 * len({row[first] for row in rows}) > len(rows)
        or len(names) < 3
    ):
        return
    value = int(layout.samples[0])
    sample = max({*range(len(names))} - {first, value}, key=lambda k: len({row[k] for row in rows}))
    typos = "".join(f" It has no column {x!r}. {suggestion(x, names)}" for x in request.wanted)
    raise DataError(
        f"{layout.body.file.name} looks like a long table: pass --long "
        f"{shlex.quote(','.join(names[k] for k in (first, sample, value)))}.{typos}"
    )


def _ids(table: pd.DataFrame, columns: list[str]) -> tuple[Ints, list[str]]:
    """Each row's code, and the ids in the order in which they first appear."""
    codes = table.groupby(columns, sort=False, observed=True).ngroup().to_numpy()
    codes = pd.factorize(codes)[0]
    firsts = table[columns].iloc[np.unique(codes, return_index=True)[1]]
    return codes, ["_".join(row) for row in firsts.itertuples(index=False)]


def _clashes(features: Ints, samples: Ints, values: Floats) -> Ints:
    """Rows that give a pair another value than an earlier row did."""
    rows = pd.DataFrame({"feature": features, "sample": samples, "value": values})
    distinct = rows.dropna().drop_duplicates()
    return distinct.index[distinct.duplicated(["feature", "sample"])].to_numpy()


def _constant(table: pd.DataFrame, codes: Ints) -> pd.DataFrame:
    """The columns that have one value for each code, with a row a code."""
    firsts = np.unique(codes, return_index=True)[1]
    kept = [
        n
        for n, c in table.items()
        if np.array_equal(parts := c.cat.codes.to_numpy(), parts[firsts][codes])
    ]
    return table[kept].iloc[firsts].astype(object).reset_index(drop=True)

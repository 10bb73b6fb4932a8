"""Changes in spread: sum the samples, measure each one's spread, and regress that on the design."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.depth_checks import where_counts_are
from eccf_cli.data.study import Study
from eccf_cli.data.values import is_sparse
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.study import with_counts
from eccf_cli.methods.contrasts.design import ContrastDesign, Skipped, note_curves, open_design
from eccf_cli.methods.contrasts.values import Summed, prepared, summed
from eccf_cli.methods.result import Result
from eccf_cli.methods.spread import table
from eccf_cli.methods.spread.comparisons import SpreadTest, test_spreads
from eccf_cli.methods.spread.description import describe
from eccf_cli.methods.spread.layout import FEWEST_ROWS, is_within_replicates
from eccf_cli.methods.spread.options import SpreadOptions
from eccf_cli.methods.spread.variants import VariantOptions, scan_variants

_UNEVEN_GAPS = 0.2  # A difference between the levels' shares of missing values.


def spread(dataset: Dataset, options: SpreadOptions, journal: Journal) -> Result:
    """Test each feature for a change in spread, under each contrast."""
    if dataset.source.holds_variants:
        variant_options = VariantOptions(
            **{x.name: getattr(options, x.name) for x in fields(options)}
        )
        return scan_variants(*open_design(dataset, variant_options, journal), options, journal)
    study, design = open_design(with_counts(dataset, options, journal), options, journal)
    assert study.survey is not None
    if not study.survey.main.profile.features:
        return scan_variants(study, design, options, journal)

    features, log_base = prepared(study, options.normalise, journal)
    are_counts = log_base is None
    _check_values(study, design, are_counts, journal)
    sums = summed(study, features, design.pseudobulk_codes, log_base, journal)

    skipped = Skipped()
    tests = test_spreads(design, sums, features, are_counts, skipped)
    skipped.report(bool(tests), journal)
    _describe_design(tests, are_counts, journal)

    results = table.joined(tests, sums)
    ranking = table.rank(results, options.fdr)
    labels = [test.label for test in tests]
    table.summarise(labels, results, ranking, are_counts, options.fdr, journal)
    if not are_counts:
        _warn_of_uneven_gaps(tests, sums, ranking.selected, journal)
    journal.record(
        are_counts=are_counts,
        contrasts=list(dict.fromkeys(test.name for test in tests)),
        interaction=options.interaction,
        each=options.each,
        fdr=options.fdr,
        features=int(sums.is_listed.sum()),
    )
    shown = replace(study, features=features)
    in_words = partial(describe, tests, results, ranking, shown, sums, journal.settings)
    return table.result_of([test.name for test in tests], results, ranking, in_words)


def _check_values(study: Study, design: ContrastDesign, are_counts: bool, journal: Journal) -> None:
    """Object to values whose spread means something else than the user will think."""
    assert study.survey is not None
    profile = study.survey.main.profile
    if are_counts and profile.largest <= 2 and not design.contrasts[0].weights:
        raise DataError("No count is above 2. If these are genotypes, pass --categorical '*'.")
    if not are_counts and is_sparse(profile):
        journal.warn(
            "Most values are zero. Their spread follows their mean, so only features with few "
            f"zeros are tested. {where_counts_are(study.features.source)}"
        )
    sizes = np.bincount(design.pseudobulk_codes)
    if not is_within_replicates(design) and sizes.max() > 1 and not are_counts and np.ptp(sizes):
        journal.note("A subject with more rows has a steadier mean, and so seems to vary less.")


def _describe_design(tests: Sequence[SpreadTest], are_counts: bool, journal: Journal) -> None:
    layouts = list({id(test.layout): test.layout for test in tests}.values())
    model = layouts[0].model
    replicates = layouts[0].subset.design.replicates
    is_within = layouts[0].is_within
    measure = "coefficient of variation, without counting noise," if are_counts else "spread"
    where = f"within each {replicates.name}" if is_within and replicates else "between subjects"
    journal.note(f"Comparing the {measure} {where}, by the model {model.formula}.")
    note_curves((layout.model for layout in layouts), journal)
    if small := sum((~layout.is_used).sum() for layout in layouts):
        journal.note(
            f"Left out {counted(small, 'pseudobulk sample')} with under {FEWEST_ROWS} rows."
        )
    if not model.response.is_categorical:
        journal.note(f"log2_ratio and log2_fc are for each unit of {model.response.name}.")
    journal.record(
        model=model.formula,
        spread_of="rows" if is_within else "subjects",
        replicate_layout="within" if model.pseudobulk.is_within else "between",
    )


def _warn_of_uneven_gaps(
    tests: Sequence[SpreadTest], sums: Summed, selected: Bools, journal: Journal
) -> None:
    """Warn if many hits lack more values in one level, as under a limit of detection."""
    listed = np.flatnonzero(sums.is_listed)
    uneven: list[str] = []
    for test, is_hit in zip(tests, selected, strict=True):
        hits = listed[is_hit]
        members = test.layout.members[:, test.levels]
        gaps = np.isnan(sums.values[np.ix_(hits, test.layout.samples)]) @ members
        is_uneven = np.ptp(gaps / members.sum(axis=0), axis=1) > _UNEVEN_GAPS
        uneven += sums.features.names[hits[is_uneven]].tolist()
    if len(uneven) > max(2, 0.2 * selected.sum()):
        journal.warn(
            f"{len(uneven):,} hits lack far more values in one level than in another "
            f"({examples(uneven)}). If the low values are the ones lost, a shift alone narrows "
            "what is left. --min-detected 0.9 keeps the features that are nearly complete."
        )

"""A scan of genotypes for the variants that change the spread of a trait."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Column, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import names_at
from eccf_cli.data.study import Study
from eccf_cli.errors import DataError, UsageError, counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults, apply_test
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.contrasts.design import ContrastDesign, Skipped
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.spread import table
from eccf_cli.methods.spread.comparisons import NUMBERS, OK, TOO_FEW, direction_codes
from eccf_cli.methods.spread.layout import FEWEST_SUBJECTS
from eccf_cli.methods.spread.options import SpreadOptions
from eccf_cli.plots.features import qq
from eccf_cli.plots.genome import loci_of, manhattan
from eccf_cli.plots.style import Panel, Section
from eccf_cli.runtime.chunks import CACHE_CELLS, chunks
from eccf_cli.stats.columns import covariate_columns
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.spread.variants import Trait

_FEWEST_SAMPLES = 50
_MOST_TIED = 0.2  # The share of the samples that may have one value of the trait.


@dataclass(frozen=True, kw_only=True)
class VariantOptions(SpreadOptions):
    """Genotypes need no pass to tell what their values are."""

    @property
    def models_values(self) -> bool:
        return False


def scan_variants(
    study: Study, design: ContrastDesign, options: SpreadOptions, journal: Journal
) -> Result:
    """Test each variant for a change of the trait's spread with each allele."""
    name = f"{design.contrasts[0].name} per allele"
    _check_design(design, options)
    skipped = Skipped()
    traits = {}
    for subset in design.subsets:
        try:
            traits[subset] = _trait(subset)
        except DataError as error:
            skipped.add(subset, [name], str(error))
    skipped.report(bool(traits), journal)
    journal.note(
        "The features are genotypes. log2_ratio is the change of the trait's spread for each "
        "allele, and log2_fc that of its mean, in the trait's own units."
    )
    subsets = list(traits)
    results = apply_test(
        partial(_columns, [(subset.study_rows, trait) for subset, trait in traits.items()]),
        study.features,
        "Testing",
        comparisons=[subset.comparison for subset in subsets],
    )
    ranking = table.rank(results, options.fdr)
    labels = [str(replace(subset.comparison, level=name)) for subset in subsets]
    table.summarise(labels, results, ranking, False, options.fdr, journal)
    journal.record(
        spread_of="trait", each=options.each, fdr=options.fdr, features=len(results.features)
    )
    in_words = partial(_describe, study, subsets, results, ranking, options.fdr)
    return table.result_of([name] * len(subsets), results, ranking, in_words)


def _check_design(design: ContrastDesign, options: SpreadOptions) -> None:
    if design.contrasts[0].weights:
        raise UsageError(
            "With genotypes or categories as the features, spread needs a number as the response. "
            "`eccf screen` takes levels."
        )
    if options.replicates or options.units or options.interaction or options.normalise:
        raise UsageError(
            "With genotypes, spread takes no --replicates, --units, --interaction or --normalise."
        )


def _trait(subset: Hypothesis) -> Trait:
    """Fit the trait, or raise a `DataError` with the end of a sentence."""
    values = subset.observed[0].values
    design = subset.design
    adjusted = [*design.covariates, *filter(None, [design.strata])]
    columns = [covariate_columns(each, design.linear_covariates) for each in adjusted]
    covariates = np.hstack([np.empty((values.size, 0)), *columns])
    if values.size < (needed := max(_FEWEST_SAMPLES, 3 * covariates.shape[1])):
        raise DataError(f"there are {values.size} samples, and this design needs {needed}")
    if np.unique(values, return_counts=True)[1].max() > _MOST_TIED * values.size:
        raise DataError(
            "over a fifth of the samples have one value of the trait, so its spread follows its "
            "mean"
        )
    return Trait.of(values, covariates)


def _columns(traits: Sequence[tuple[Ints, Trait]], block: Block) -> dict[str, Column]:
    """Return subsets × variants of each column."""
    if block.levels:
        raise DataError(
            f"{block.names[block.is_text][0]} holds text. spread takes genotypes as copies of an "
            "allele, and `eccf screen` takes any categories."
        )
    numbers = np.full((len(NUMBERS), len(traits), len(block)), np.nan)
    wanted = np.flatnonzero(~block.is_rare)
    for k, (samples, trait) in enumerate(traits):
        for rows in chunks(wanted, samples.size, CACHE_CELLS):
            dosages = block.take(rows).dense()
            dosages = dosages if samples.size == dosages.shape[1] else dosages[:, samples]
            is_common = _has_carriers(dosages)
            effects = trait.effects(dosages[is_common])
            ratios = effects.log_ratio.times(1 / np.log(2)).columns.values()
            numbers[:, k, rows[is_common]] = *ratios, effects.mean, *[effects.p_values] * 2
    columns: dict[str, Column] = dict(zip(NUMBERS, numbers, strict=True))
    is_tested = columns["p_value"] <= 1
    columns["status"] = np.where(is_tested, OK, TOO_FEW)
    columns["direction"] = direction_codes(np.where(is_tested, columns["log2_ratio"], np.nan))
    return columns


def _has_carriers(dosages: Floats) -> Bools:
    """Tell which variants have enough samples that lack the commonest genotype."""
    counts = np.array([(np.abs(dosages - k) <= 0.5).sum(axis=1) for k in range(3)])
    return (~np.isnan(dosages)).sum(axis=1) - counts.max(axis=0) >= FEWEST_SUBJECTS


def _describe(
    study: Study,
    subsets: Sequence[Hypothesis],
    results: FeatureResults,
    ranking: Ranking,
    fdr: float,
) -> Description:
    """Describe the subset that has most hits."""
    most = int(ranking.selected.sum(axis=1).argmax())
    p_values = results.columns["p_value"][most]
    best = ranking.order[most, : (p_values <= 1).sum()]
    names_of = partial(names_at, results.features)

    panels: list[Panel] = [partial(qq, p_values=p_values[best])]
    caption = "The p-values for the trait's spread, against those that chance alone would give."
    if loci := loci_of(results.features.annotation):
        panels.insert(0, partial(manhattan, loci=loci, p_values=p_values, names_of=names_of))
        caption += " Left: the same along the genome, with a dashed line at 5 × 10⁻⁸."
    shown = best[:PLOTTED_FEATURES]
    sections = [Section(caption, 2.9, panels, (1.6, 1))] if best.size else []
    sections += leading_features(
        study,
        results.features.positions[shown],
        [subsets[most]] * shown.size,
        results.columns["q_value"][most, shown],
        fdr,
    )
    hits = ranking.selected_in_order(most)
    where = f" in {name}" if (name := subsets[most].comparison.subset) else ""
    finding = (
        f"Of {counted(best.size, 'variant')}, {prose.how_many(hits.size, 'changes', 'change')} the "
        f"spread of {subsets[most].observed[0].name}{where} at a false discovery rate of {fdr:g}"
        f"{prose.led_by(names_of(hits[:3]), hits.size)}."
    )
    methods = [
        "For each variant, the trait's deviations from a robust fit of the covariates and the "
        "dosage were regressed on the dosage. The t-test was corrected for their skewness.",
        prose.FALSE_DISCOVERY_RATE,
    ]
    return Description(finding, methods, sections)

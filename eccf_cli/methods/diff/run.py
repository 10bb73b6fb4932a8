"""Differential expression: a moderated test of means, joined to the test of distributions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Ints
from eccf_cli.data import depth_checks
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.depth import Layout
from eccf_cli.data.features import Features
from eccf_cli.data.study import Study
from eccf_cli.data.transforms import NORMALISING
from eccf_cli.data.variables import Variable, crossed, joint_codes
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.diff import distributions
from eccf_cli.methods.diff.contrasts import Contrast, against, baseline_of, parsed
from eccf_cli.methods.diff.description import describe
from eccf_cli.methods.diff.means import Means, Model
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.diff.table import Tested, table_of
from eccf_cli.methods.diff.values import Summed, prepared, summed
from eccf_cli.methods.result import Result
from eccf_cli.methods.screen.pairs import against_level
from eccf_cli.methods.screen.plan import level_named, within_each
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.points import Points


def diff(dataset: Dataset, options: DiffOptions, journal: Journal) -> Result:
    study, whole, modifier = _open(dataset, options, journal)
    contrasts = _contrasts(whole.observed[0], options, journal)
    parts, points = list(within_each(study, whole, options.each)), np.empty(whole.n, np.int64)
    first = 0
    for part in parts:
        points[_rows(part)] = first + _points(part, modifier and modifier.take(_rows(part)))
        first = points[_rows(part)].max() + 1

    features, base = prepared(
        replace(study.features, layout=Layout(is_allowed_for=True)), options.logged, journal
    )
    sums = summed(features, points, base, journal)
    chosen = _chosen(features, sums)
    tests = list(_test_means(parts, modifier, points, sums, base is None, contrasts, journal))
    _say_what_was_done(tests, base is None, journal)

    kind, scales = sums.features.feature_types[0], np.ones(whole.n)
    for each in tests:
        scales[each.rows] = each.means.scales[each.means.model.points.codes]
    shown = (
        features
        if base
        else distributions.normalised(features, kind, np.maximum(sums.totals, 1) * scales)
    )
    if base is None:
        depth_checks.record_depth(sums.totals * scales, study.features.layout, journal)
    if testable := [each for each in tests if each.is_tested_in_distribution]:
        if base is None:
            features, kept = distributions.matched(study, kind, sums.totals, scales, options.seed)
            journal.note(
                f"For p_distribution, depth is matched, which keeps {kept:.0%} of the reads."
            )
            journal.record(reads_kept=kept)
        positions = sums.features.positions
        wanted = positions[chosen & np.any([each.means.kept for each in testable], axis=0)]
        found = distributions.p_values(
            features, [x.hypothesis for x in testable], positions, wanted, options.seed
        )
        for each, p_values in zip(testable, found, strict=True):
            each.p_distribution[:] = p_values[each.means.kept]
    if len(testable) < len(tests):
        untested = dict.fromkeys(x.label for x in tests if not x.is_tested_in_distribution)
        journal.note(
            f"Only means are tested for {examples(untested)}. p_distribution needs a number, or "
            f"two levels with {distributions.FEWEST_ROWS} rows each, and no --interaction."
        )
    journal.record(
        are_counts=base is None,
        contrasts=list(dict.fromkeys(each.name for each in tests)),
        interaction=options.interaction,
        each=options.each,
        fdr=options.fdr,
        features=int(chosen.sum()),
        tests_distributions=bool(testable),
    )
    table, listing, columns = table_of(
        tests, sums.features, chosen, base is None, options.fdr, journal
    )
    in_words = partial(
        describe,
        tests,
        columns,
        sums.features.take(chosen),
        replace(study, features=shown),
        journal.settings,
    )
    return Result("diff", table, in_words, listing)


def _rows(hypothesis: Hypothesis) -> Ints:
    return np.arange(hypothesis.n) if hypothesis.rows is None else hypothesis.rows


def _open(
    dataset: Dataset, options: DiffOptions, journal: Journal
) -> tuple[Study, Hypothesis, Variable | None]:
    if options.transform in NORMALISING and options.transform != "clr":
        journal.note(
            f"diff normalises counts itself, so --transform {options.transform} is not used."
        )
        options = replace(options, transform="none")
    modifiers = [options.interaction] if options.interaction else []
    as_levels = [
        *modifiers,
        *(options.response if options.contrast or options.reference is not None else ()),
    ]
    study, response = open_study(
        dataset,
        replace(options, match_depth=False),
        journal,
        also=modifiers,
        each=options.each,
        as_levels=as_levels,
        fewest=3,
    )
    if len(response) > 1 and not all(variable.is_categorical for variable in response):
        raise UsageError(
            "diff takes one number as the response, or columns of levels, which it crosses."
        )
    design = checked_design(
        dataset, study, (crossed(response),), options, journal, checks_room=False
    )
    whole = Hypothesis(
        (crossed(response),), Ech("gaussian", resources=options.resources.serial), design
    )
    modifier = study.variables[options.interaction] if options.interaction else None
    if modifier is not None and not modifier.is_categorical:
        raise UsageError(f"--interaction needs groups, so {modifier.name} cannot be --continuous.")
    return study, whole, modifier


def _contrasts(response: Variable, options: DiffOptions, journal: Journal) -> list[Contrast]:
    if response.levels is None:
        if options.contrast or options.reference is not None:
            raise UsageError(
                f"--contrast and --reference need levels, and {response.name} is a number."
            )
        journal.note(f"log2_fc is the change for each unit of {response.name}.")
        return [Contrast(response.name, {})]
    if options.contrast:
        return [
            parsed(text, response.levels, response.name) for text in dict.fromkeys(options.contrast)
        ]
    if options.reference is not None:
        return against(level_named(options.reference, response), response.levels)
    reference = baseline_of(response.levels)
    journal.note(f"The reference is {reference}; --reference or --contrast chooses another.")
    return against(reference, response.levels)


def _points(part: Hypothesis, modifier: Variable | None) -> Ints:
    if (replicates := part.design.replicates or part.design.units) is None:
        return np.arange(part.n)
    points = Points.of(replicates, part.observed).codes
    return points if modifier is None else joint_codes([Variable("", 1.0 * points), modifier])


def _chosen(features: Features, sums: Summed) -> Bools:
    """The features that the table lists. The others still count in totals and in the prior."""
    view = features.view
    if not (view.include or view.exclude or view.min_detected):
        return np.ones(len(sums.features), bool)
    found = features.map(lambda block: block.positions[~block.is_rare], "Choosing", local=True)
    return np.isin(sums.features.positions, np.concatenate(list(found)))


def _test_means(
    parts: list[Hypothesis],
    modifier: Variable | None,
    points: Ints,
    sums: Summed,
    are_counts: bool,
    contrasts: list[Contrast],
    journal: Journal,
) -> Iterator[Tested]:
    skipped: dict[str, list[str]] = defaultdict(list)
    count = 0
    for part in parts:
        rows, means = _rows(part), None
        columns, codes = np.unique(points[rows], return_inverse=True)
        model = Model.of(part.observed[0], modifier and modifier.take(rows), part.design, codes)
        for contrast in contrasts:
            try:
                weights = model.tests(contrast)
                means = means or Means.of(
                    model, sums.features.names, sums.values[:, columns], are_counts
                )
            except DataError as error:
                skipped[str(error)].append(str(replace(part.comparison, level=contrast.name)))
                continue
            hypothesis = part
            if contrast.pair:
                levels = part.observed[0].labels()
                pair = np.flatnonzero(np.isin(levels, contrast.pair))
                hypothesis = against_level(
                    part.take(pair), *contrast.pair, levels[pair] != contrast.pair[0]
                )
            is_simple = modifier is None and (contrast.pair or not contrast.weights)
            is_tested = bool(is_simple and distributions.is_worth_testing(hypothesis))
            for name, each in weights.items():
                count += 1
                yield Tested(
                    name,
                    rows,
                    means,
                    *means.contrast(each),
                    hypothesis,
                    is_tested,
                    np.full(means.kept.sum(), np.nan),
                )
    for reason, names in skipped.items():
        if not count:
            raise DataError(f"{examples(names)} cannot be estimated: {reason}.")
        journal.warn(f"Skipped {examples(names, 8)}: {reason}.")


def _say_what_was_done(tests: list[Tested], are_counts: bool, journal: Journal) -> None:
    fits = list({id(each.means): each.means for each in tests}.values())

    def span(values: Sequence[float], form: str = ",.0f") -> str:
        return " to ".join(dict.fromkeys(format(x, form) for x in (min(values), max(values))))

    points, rows = (
        [x.model.points.sizes.size for x in fits],
        [x.model.points.codes.size for x in fits],
    )
    if points != rows:
        done = "Summed" if are_counts else "Averaged"
        journal.note(f"{done} the rows of each replicate and level, into {span(points)} points.")
    if are_counts:
        kept = f"{span([x.kept.sum() for x in fits])} of {counted(fits[0].kept.size, 'feature')}"
        journal.note(f"Kept {kept} with enough reads. Normalised by TMM, and weighted by voom.")
    first = fits[0].model
    terms = " + ".join(
        [":".join(x.name for x in (first.response, first.modifier) if x), *first.adjusted]
    )
    prior = [x.moderated.prior_df for x in fits]
    journal.note(f"Fitted {terms}. Sharing variance adds {span(prior, '.3g')} degrees of freedom.")
    journal.record(
        model=terms,
        prior_df=[min(x, 1e12) for x in prior],
        prior_variance=[x.moderated.prior_variance for x in fits],
    )
    journal.record(replicate_layout="within" if first.points.is_within else "between")

"""Screening sets of features, each tested jointly."""

from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.data.blocks import Block, Plan, texts
from eccf_cli.data.gene_ids import Matching, may_be_member, possible_members
from eccf_cli.data.study import Study
from eccf_cli.errors import DataError, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.imputation import complete
from eccf_cli.methods.scoring.job import Family
from eccf_cli.methods.scoring.scores import CONSTANT, Scores
from eccf_cli.methods.screen.options import SetMembers
from eccf_cli.methods.screen.plan import ScreenPlan
from eccf_cli.stats.inference import Evidence, evaluate, joint_matrices
from eccf_cli.stats.nulls.base import Advance, NullChoice
from eccf_cli.stats.testability import is_testable


def score_sets(
    study: Study,
    sets: SetMembers,
    plan: ScreenPlan,
    impute: str | None,
    shard: tuple[int, int],
    journal: Journal,
) -> FeatureResults:
    """Score each set as if it were a feature, whose annotation is the `size` that matched."""
    block = study.features.collect(partial(may_be_member, possible_members(sets)))
    if not len(block):
        wanted = sorted({member for members in sets.values() for member in members})
        raise DataError(
            f"No member of any set is in the matrix. The sets have {examples(wanted)}; the matrix "
            f"has {examples(study.features.known_names())}. They must use the same ids or symbols."
        )
    block = complete(block, impute, journal)
    matching = Matching.of(sets, block)
    matching.report(journal)
    journal.note(
        f"{len(matching.matched):,} of the {len(matching.wanted):,} genes in the sets match a "
        "feature."
    )
    journal.note(
        "--sets asks whether a set's genes depend on the response at all. On a strong contrast, "
        "nearly every set does. `eccf enrich` asks which do so more than the other genes."
    )

    start, stop = Plan(shard=shard).share(len(sets))
    set_names = list(sets)[start:stop]
    members = [matching.members[name].tolist() for name in set_names]

    scores = plan.empty_scores(len(members))
    with journal.progress("Testing sets", len(members) * len(plan.hypotheses)) as advance:
        for part, family, theirs in plan.cut(block, scores):
            _score(study, part, members, family, plan.scoring.null, theirs, advance)
    heads = Block.of(set_names, start, np.empty((len(members), 0)))
    heads = replace(heads, annotation={"size": texts([len(rows) for rows in members])})
    return FeatureResults(heads, scores.arrays())


def _score(
    study: Study,
    block: Block,
    members: list[list[int]],
    family: Family,
    null: NullChoice,
    scores: Scores,
    advance: Advance,
) -> None:
    hypotheses = family.hypotheses

    def test(rows: list[int]) -> list[Evidence | None] | None:
        kept = (block.variable(row) for row in rows if not block.is_rare[row])
        if (matrices := joint_matrices(list(kept), hypotheses[0])) is None:
            return None
        return [
            evaluate(matrices, each, null) if is_testable(each) else None for each in hypotheses
        ]

    scores.n[:] = hypotheses[0].n
    for row, results in enumerate(study.features.resources.map(test, members)):
        if results is None and members[row]:
            scores.status[:, row] = CONSTANT
        for index, evidence in enumerate(results or ()):
            if evidence is not None:
                scores.enter((index, np.array([row])), evidence, hypotheses[index])
        advance(len(hypotheses))

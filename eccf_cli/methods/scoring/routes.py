"""The routes by which a feature gets its score and its p-value, and the loop that runs them.

A route is given a `ScoringJob`, if its condition holds. It enters in `job.scores` the results of
the features that it can take, and yields jobs for the rest. Those go on to the later routes.

A *shortcut* gives what the later routes would give, only faster, so any of them can be left out.
The other routes say what the test is. The last one is the literal test, and takes everything.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.data.blocks import Block
from eccf_cli.methods.scoring import categorical, genotypes, missing, plain, reference, triage
from eccf_cli.methods.scoring.job import Family, Scoring, ScoringJob
from eccf_cli.methods.scoring.missingness import enter_missingness_p_values
from eccf_cli.methods.scoring.scores import OK, Scores


@dataclass(frozen=True)
class Route:
    """One way to test features. A route that takes all that it is given may return None."""

    name: str
    applies: Callable[[ScoringJob], bool]
    run: Callable[[ScoringJob], Iterable[ScoringJob] | None]
    is_shortcut: bool = False


def _always(job: ScoringJob) -> bool:
    return True


def _wants_missingness_test(job: ScoringJob) -> bool:
    return job.scoring.checks_missingness


def _then_test_missingness(job: ScoringJob) -> Iterator[ScoringJob]:
    yield job
    enter_missingness_p_values(job, score_block)


def _shortcut(
    name: str,
    applies: Callable[[ScoringJob], bool],
    run: Callable[[ScoringJob], Iterable[ScoringJob] | None],
) -> Route:
    return Route(name, applies, run, is_shortcut=True)


ROUTES = (
    _shortcut("genotype sums", genotypes.can_be_summed, genotypes.by_sums),
    _shortcut("reference sums", reference.can_be_summed, reference.by_sums),
    _shortcut("reference values", reference.is_left_by_sums, reference.by_values),
    Route("reference pairs", reference.has_reference, reference.pair_by_pair),
    # These two test no feature. After them a job has `features`, which are testable and of one
    # type.
    Route("missingness", _wants_missingness_test, _then_test_missingness),
    Route("triage", _always, triage.sort_features),
    _shortcut("each level at once", plain.is_one_vs_rest, plain.each_level_at_once),
    Route("missing as a value", missing.counts_as_value, missing.with_missing_as_value),
    Route("missing as a level", missing.counts_as_level, missing.with_missing_as_level),
    _shortcut("categories together", categorical.has_one_response, categorical.together),
    Route("categories one by one", categorical.forms_groups, categorical.one_by_one),
    _shortcut("complete", _always, plain.complete_features),
    _shortcut("own level sizes", missing.is_against_plain_groups, missing.by_level_sizes),
    _shortcut("own weights", missing.can_be_stacked, missing.by_stacked_weights),
    Route("literal", _always, plain.by_missing_pattern),
)


def score_block(
    block: Block, family: Family, scoring: Scoring, scores: Scores | None = None
) -> Scores:
    """Test a block's features against a family of hypotheses.

    The results go in `scores`, if given, along with the effect sizes that it has room for.
    """
    scores = scores or Scores.empty((len(family.hypotheses), len(block)))
    job = ScoringJob(
        scoring=scoring,
        family=family,
        scores=scores,
        block=block,
        rows=np.arange(len(block)),
        indices=np.arange(len(family.hypotheses)),
    )
    _run_routes(job, first=0)
    return scores


def _run_routes(job: ScoringJob, first: int) -> None:
    """Give a job to the first route that applies, and what that leaves to the routes after it."""
    if not job.rows.size or not job.indices.size:
        return
    number = next(k for k in range(first, len(ROUTES)) if ROUTES[k].applies(job))
    for rest in ROUTES[number].run(replace(job, route=number)) or ():
        _run_routes(rest, number + 1)


def count_routes(scores: Scores) -> dict[str, int]:
    """Return how many tests took each route, for those that any took."""
    counts = np.bincount(scores.route[scores.status == OK], minlength=len(ROUTES)).tolist()
    return {route.name: count for route, count in zip(ROUTES, counts, strict=True) if count}

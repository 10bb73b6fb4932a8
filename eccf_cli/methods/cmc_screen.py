"""Screening by conditional martingale correlation (S-CMC)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, coordinates
from eccf_cli.engine.basics import batch as batches
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import first_pass, prose
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.first_pass import Marginal
from eccf_cli.methods.common.imputation import filled
from eccf_cli.methods.common.study import describe, open_study
from eccf_cli.methods.common.tables import model_size
from eccf_cli.methods.options import Options
from eccf_cli.methods.result import Description, Result
from eccf_cli.settings import Settings
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import evaluate
from eccf_cli.stats.measures.cmc import Cmc
from eccf_cli.stats.measures.mc import Mc
from eccf_cli.stats.nulls.base import NullChoice

COLUMNS = ["rank", "feature", "role", "score", "mc", "cmc", "selected", "status"]


@dataclass(frozen=True, kw_only=True)
class CmcOptions(Options):
    given: tuple[str, ...] = ()
    conditioning: int | None = None
    quantile: float | None = None

    @property
    def ties_zeros(self) -> bool:
        return True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.given and self.conditioning is not None:
            raise UsageError("--given names the conditioning set, so it needs no --conditioning.")
        if self.conditioning is not None and self.conditioning < 1:
            raise UsageError(
                "--conditioning must be at least 1. For none, use `screen --measure mc`."
            )
        if self.quantile is not None and not 0 < self.quantile < 1:
            raise UsageError(f"--quantile must be above 0 and below 1, not {self.quantile}.")
        if self.quantile is not None and (self.event or self.order):
            raise UsageError("--quantile needs a plain continuous response: no --event or --order.")
        if set(self.given) & set(self.response):
            raise UsageError("A column cannot be both the response and --given.")


def cmc_screen(dataset: Dataset, options: CmcOptions, journal: Journal) -> Result:
    """Score each feature for an effect on the mean, both alone and given a conditioning set."""
    mc = Mc(**options.kernel_choices, resources=options.resources.serial)
    columns = [name for name in options.given if dataset.has_column(name)]
    as_numbers = options.quantile is not None
    study, observed = open_study(dataset, options, journal, also=columns, as_numbers=as_numbers)
    hypothesis = Hypothesis(_target(observed, options.quantile), mc, Design())
    options.resources.require_square(hypothesis.n, 4)
    if not np.all(mc.weights_normaliser(hypothesis.weights)):
        raise DataError("Only one sample differs in the response, which is too few to score.")
    given = _named_set(dataset, study, options, journal)

    table, p_values = _score_marginally(study, hypothesis, given, options.impute, journal)
    given = given or _leading_set(study, table, options, journal)
    _check_set(list(given.values()), journal)
    table = _with_given(table.rename(columns={"score": "mc"}), given, hypothesis)
    table["cmc"], conditional_p_values = _score_conditionally(study, hypothesis, given, options)
    first_pass.warn_if_like_noise([*p_values, *conditional_p_values], 2 * len(table), journal)
    n_candidates = _combine_scores(table, journal)

    order = np.concatenate([list(given), first_pass.best_first(table["score"])])
    size = model_size(hypothesis.n, order.size, options.top, journal)
    if size <= len(given) and n_candidates:
        journal.warn(f"The conditioning set fills the model size of {size}. Raise --top.")
    names = [variable.name for variable in given.values()]
    journal.note(
        f"Conditioned on {examples(names, 8)}; scored {counted(n_candidates, 'candidate')}; "
        f"{size} selected."
    )
    journal.record(
        measure="cmc",
        kernel=mc.kernel_name,
        scale=mc.scaled,
        given=names,
        quantile=options.quantile,
        top=size,
    )

    def in_words(final: pd.DataFrame) -> Description:
        shown = order[len(given) :][:PLOTTED_FEATURES]
        hypotheses = [replace(hypothesis, observed=observed)] * shown.size
        leading = leading_features(study, shown, hypotheses)
        methods = _methods(journal.settings)
        name = prose.response(journal.settings)
        return first_pass.describe(final, ("mc", "cmc"), leading, methods, name)

    return first_pass.result_of("cmc-screen", table, order, size, COLUMNS, in_words)


def _score_marginally(
    study: Study,
    hypothesis: Hypothesis,
    given: dict[int, Variable],
    impute: str | None,
    journal: Journal,
) -> tuple[pd.DataFrame, list[pd.Series]]:
    """Return the table of marginal scores, and the p-values of the best that are not given."""
    blocks = study.features.map(partial(_marginal_scores, hypothesis, impute), "Marginal scores")
    pieces, best = zip(*blocks, strict=True)
    table = first_pass.gathered(pieces, journal)
    return table, [each.drop(list(given), errors="ignore") for each in best]


def _score_conditionally(
    study: Study, hypothesis: Hypothesis, given: dict[int, Variable], options: CmcOptions
) -> tuple[pd.Series, Sequence[pd.Series]]:
    """Return each feature's score given the conditioning set, and the p-values of the best."""
    resources = options.resources.serial
    cmc = Cmc(**options.kernel_choices, resources=resources, given=tuple(given.values()))
    conditional = replace(hypothesis, measure=cmc)
    _ = conditional.weights  # Built once here, and not once on each thread or worker.
    blocks = study.features.map(
        partial(_conditional_scores, conditional, options.impute),
        "Conditional scores",
        reserved=24 * hypothesis.n**2,
        reports=False,
    )
    scores, best = zip(*(piece for pieces in blocks for piece in pieces), strict=True)
    return pd.concat(scores), best


def _combine_scores(table: pd.DataFrame, journal: Journal) -> int:
    """Enter each candidate's `score`, and return how many candidates there are.

    It is the larger of mc and cmc, each as a share of its maximum. One that is never positive has
    no say.
    """
    candidates = (table["role"] == "candidate") & (table["status"] == "ok")
    explained = candidates & table["cmc"].isna()
    if explained.any():
        journal.note(
            f"The conditioning set explains {examples(table.loc[explained, 'feature'])} fully; "
            "such a feature has a cmc of 0."
        )
    table["cmc"] = table["cmc"].fillna(0.0).where(candidates)
    scores = table.loc[candidates, ["mc", "cmc"]]
    largest = scores.max()
    table["score"] = (scores / largest.where(largest > 0)).max(axis=1).fillna(0.0)
    return int(candidates.sum())


def _methods(settings: Settings) -> Iterator[str]:
    response = prose.response(settings)
    yield from prose.preparation(settings)
    target = f"{settings['quantile']:g} quantile" if settings["quantile"] else "mean"
    yield (
        f"Features were screened for an effect on the {target} of {response}, given "
        f"{', '.join(settings['given'])}, by {prose.measure(settings)}. "
        f"{settings['top']} were kept."
    )


def _target(response: tuple[Variable, ...], quantile: float | None) -> tuple[Variable, ...]:
    if quantile is None:
        return response
    if len(response) > 1 or response[0].is_categorical:
        raise UsageError("--quantile needs one continuous response.")
    (y,) = response
    below = y.values <= np.quantile(y.values, quantile)
    if min(below.sum(), (~below).sum()) < 2:
        raise DataError(
            f"--quantile {quantile} puts {below.sum()} of {below.size} samples in one class of "
            f"{y.name}, and each class needs two. Choose one nearer the middle."
        )
    return (Variable(y.name, quantile - below),)


def _named_set(
    dataset: Dataset, study: Study, options: CmcOptions, journal: Journal
) -> dict[int, Variable]:
    """Return `--given` by position in the file. Columns of a sheet get negative positions."""
    given = {}
    features = study.features.unselected()
    wanted = [name for name in options.given if not dataset.has_column(name)]
    block = features.named(wanted, list(dataset.table)) if wanted else None
    for k, name in enumerate(dict.fromkeys(options.given)):
        if block is None or name not in wanted:
            describe(study.variables[name], "Given", journal)
            given[-1 - k] = study.variables[name]
            continue
        one = filled(block.take([wanted.index(name)]), options.impute)
        if np.isnan(one.dense()).any():
            raise DataError(f"The given feature {name!r} has missing values. Try --impute median.")
        given[int(one.positions[0])] = one.variable(0)
    return given


def _leading_set(
    study: Study, table: pd.DataFrame, options: CmcOptions, journal: Journal
) -> dict[int, Variable]:
    """Return the best features by their positions. By default they are √(n/ln n)."""
    n = len(study.samples)
    count = options.conditioning
    ranked = first_pass.best_first(table["score"])
    most = max(1, ranked.size - 1)
    if count is not None and count > most:
        journal.note(f"--conditioning {count} would leave no candidate, so {most} are taken.")
    positions = ranked[: min(count or int(math.sqrt(n / math.log(n))), most)]
    block = filled(study.features.at(positions), options.impute)
    return dict(zip(positions.tolist(), block.variables(), strict=True))


def _check_set(given: list[Variable], journal: Journal) -> None:
    n = given[0].values.size
    basis = np.empty((n, 0))
    for variable in given:
        if variable.is_constant:
            raise DataError(f"{variable.name!r} is constant, so it cannot be conditioned on.")
        added = extend_basis(basis, coordinates(variable, scale=True))
        if not added.shape[1]:
            journal.warn(f"{variable.name!r} is collinear with the rest of the conditioning set.")
        basis = np.hstack([basis, added])
    if basis.shape[1] > n - 4:
        raise DataError(f"The conditioning set is too large for {n} samples. Make it smaller.")


def _with_given(
    table: pd.DataFrame, given: dict[int, Variable], hypothesis: Hypothesis
) -> pd.DataFrame:
    """Mark the conditioning set, with a row for each member that is not a selected feature."""
    absent = {position: v for position, v in given.items() if position not in table.index}
    rows = [
        (
            v.name,
            evaluate(hypothesis.measure.matrices([v]), hypothesis, NullChoice("none")).score[0],
            "ok",
        )
        for v in absent.values()
    ]
    if rows:
        table = pd.concat([table, pd.DataFrame(rows, list(absent), ["feature", "mc", "status"])])
    return table.assign(role=np.where(table.index.isin(list(given)), "given", "candidate"))


def _marginal_scores(
    hypothesis: Hypothesis, impute: str | None, block: Block
) -> tuple[Marginal, pd.Series]:
    """Return a block's rows of the table, and the p-values of its best features."""
    marginal = Marginal.of(block, hypothesis, impute)
    whole = first_pass.complete_features(block, impute)
    return marginal, first_pass.best_p_values(whole, marginal.rows["score"].to_numpy(), hypothesis)


def _conditional_scores(
    hypothesis: Hypothesis, impute: str | None, block: Block
) -> list[tuple[pd.Series, pd.Series]]:
    """Return each piece's scores, with NaN where nothing is left, and its best p-values."""
    measure = hypothesis.measure
    null = NullChoice("none")
    out = []
    assert isinstance(measure, Cmc)
    for piece in first_pass.varying_pieces(block, impute):
        scores = np.full(len(piece), np.nan)
        smooth = np.flatnonzero(~piece.categorical)
        left = measure.residuals(first_pass.centred_rows(piece.values[smooth], measure.scaled).T).T
        varying = left.any(axis=1)
        if varying.any():
            matrix = measure.kernels()[0].on_features(
                batches.from_dense(left[varying]), hypothesis.n
            )
            scores[smooth[varying]] = evaluate([matrix], hypothesis, null).score
        for row in np.flatnonzero(piece.categorical).tolist():
            matrices = measure.matrices([piece.variable(row)])
            scores[row] = evaluate(matrices, hypothesis, null).score[0]
        best = first_pass.best_p_values(piece.with_rows(smooth, left), scores[smooth], hypothesis)
        out.append((pd.Series(scores, piece.positions), best))
    return out

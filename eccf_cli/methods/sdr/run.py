"""Sufficient dimension reduction: a few directions that keep what the features say of y."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable
from eccf_cli.errors import DataError, UsageError, counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common.folds import training_sets
from eccf_cli.methods.common.imputation import filled
from eccf_cli.methods.common.repeats import warn_of_repeats
from eccf_cli.methods.common.replicates import replicates_of
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.tables import renamed_annotation, samples_table
from eccf_cli.methods.models.features import FittedFeatures
from eccf_cli.methods.models.fitted import FittedModel, Projection
from eccf_cli.methods.models.outcome import Outcome
from eccf_cli.methods.models.panel_fit import PanelFit, Problem
from eccf_cli.methods.models.predictor import Predictor
from eccf_cli.methods.options import Options, check_choice
from eccf_cli.methods.result import Listing, Result
from eccf_cli.methods.sdr.cross_validation import NeighbourValidation, held_out
from eccf_cli.methods.sdr.description import describe
from eccf_cli.methods.sdr.features import choose_features
from eccf_cli.runtime.resources import MOST_PAIRWISE_SAMPLES
from eccf_cli.stats import directions
from eccf_cli.stats.directions import Directions, DirectionSearch
from eccf_cli.stats.responses import response_of

Response = Sequence[Variable]


@dataclass(frozen=True, kw_only=True)
class SdrOptions(Options):
    dim: int | str = "auto"
    cv: int | None = None
    held_out: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--kernel", self.kernel, (None, "distance", "gaussian"))
        if self.dim != "auto" and not (str(self.dim).isdecimal() and int(self.dim) > 0):
            raise UsageError(f"--dim is auto or a whole number from 1, not {self.dim!r}.")
        if self.cv is not None and self.cv < 2:
            raise UsageError("--cv needs at least 2 folds.")
        if self.held_out and self.cv is None:
            raise UsageError("--held-out takes each sample's scores from the folds of --cv.")
        if self.replicates and self.cv is None:
            raise UsageError("--replicates keeps a replicate within one fold, so it needs --cv.")


def sdr(dataset: Dataset, options: SdrOptions, journal: Journal) -> tuple[Result, FittedModel]:
    """Find the linear combinations of the features on which the response depends most."""
    study, response = open_study(dataset, options, journal)
    kind = response_of(response)
    _check_size(len(study.samples))
    search = DirectionSearch(
        kernel=options.kernel or "distance",
        slices=options.slices,
        seed=options.seed,
        resources=options.resources,
    )
    folds = _folds(dataset, study, response, options, journal)
    _check_slices(response, min(map(len, folds), default=len(study.samples)), search)
    chosen, screened = choose_features(study, response, folds, options, journal)
    block, *fold_blocks = _read_features(study, chosen, options)

    values = np.ascontiguousarray(block.dense().T)
    mean = values.mean(axis=0)
    fit, loadings, eigenvalues = _fit(values - mean, response, search, options, journal)
    scores = (values - mean) @ loadings
    is_sliced = search.kernel == "distance" and kind.can_be_sliced and not kind.is_grouped
    journal.record(
        default_slices=search.slice_count(response) if is_sliced and not options.slices else None
    )
    extras = _report(fit, eigenvalues, screened, search, journal)

    cv = None
    if folds:
        fits = _fold_fits(folds, fold_blocks, response, loadings.shape[1], search, journal)
        cv = held_out(response, fits, scores)
        extras["cv"] = cv.summary
        scores = cv.positions if options.held_out else scores
    _report_validation(cv, screened, journal)

    projection = Projection(mean, loadings)
    model = FittedModel(
        features=FittedFeatures.of(study, block, options.impute),
        outcome=Outcome.of(kind, journal.settings.get("event", {}).get("values", ())),
        projection=projection,
        predictor=_predictor((values - mean) @ loadings, response),
    )
    by_sample = pd.DataFrame(scores, columns=projection.columns)
    samples = samples_table(dataset, study, by_sample, kind.column_names)
    table, listing = _loadings_table(block, projection.columns, loadings)
    in_words = partial(describe, kind, scores, len(block), eigenvalues, cv, journal.settings)
    return Result("sdr", table, in_words, listing, samples, extras), model


def _predictor(scores: Floats, response: Response) -> Predictor | None:
    """Fit one response on the directions, as `select` would on features."""
    kind = response_of(response)
    if len(response) > 1 and not kind.is_grouped:
        return None
    means, deviations = scores.mean(axis=0), scores.std(axis=0)
    problem = Problem(((scores - means) / deviations).T, kind, np.empty((len(scores), 0)))
    return Predictor.of(PanelFit.of(problem, range(means.size)), means, deviations)


def _check_size(n: int) -> None:
    if n > MOST_PAIRWISE_SAMPLES:
        raise DataError(
            f"sdr compares pairs of samples, and its limit is {MOST_PAIRWISE_SAMPLES:,}, not "
            f"{n:,}. Fit on some, with --where, and place the others with --project."
        )


def _folds(
    dataset: Dataset, study: Study, response: Response, options: SdrOptions, journal: Journal
) -> list[Ints]:
    """Return the training samples of each fold of `--cv`."""
    if options.cv is None:
        return []
    replicates = replicates_of(study, options)
    folds = training_sets(response, options.cv, options.seed, replicates)
    journal.record(replicates=replicates.name if replicates else None)
    if replicates is None:
        warn_of_repeats(dataset, study, response, (), journal)
    return folds


def _read_features(study: Study, chosen: Sequence[Ints], options: SdrOptions) -> list[Block]:
    """Read several lists of features, by their positions, in one pass."""
    wanted = np.unique(np.concatenate(chosen))
    needed = 48.0 * len(study.samples) * wanted.size
    options.resources.require(needed, "The fit", "Screen first, with --top.")
    pool = filled(study.features.at(wanted), options.impute)
    return [pool.take(np.searchsorted(pool.positions, positions)) for positions in chosen]


def _fit(
    centred: Floats,
    response: Response,
    search: DirectionSearch,
    options: SdrOptions,
    journal: Journal,
) -> tuple[Directions, Floats, Floats | None]:
    """Whiten, choose the dimension and search. Return the fit, loadings and any eigenvalues."""
    whiten = directions.whitening(centred)
    z = _whitened(centred, whiten)
    dim, eigenvalues = _dimension(z, centred.shape[1], response, search, options, journal)
    with journal.progress("Fitting", None):
        fit = directions.fit_directions(z, response, dim, search)
    loadings = whiten @ fit.basis
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(dim)])
    return fit, loadings, eigenvalues


def _report_validation(cv: NeighbourValidation | None, screened: bool, journal: Journal) -> None:
    if cv is not None:
        journal.record(neighbours=cv.neighbours)
        journal.note(
            f"Held-out {'R²' if cv.metric == 'r2' else cv.metric} {cv.score:.3f} against a "
            f"baseline of {cv.baseline:.3f} ({cv.folds} folds, {cv.neighbours} neighbours)."
        )
    elif screened:
        journal.warn(
            "Directions fitted to screened features separate even random labels. "
            "Check them with --cv 5."
        )


def _loadings_table(
    block: Block, names: Sequence[str], loadings: Floats
) -> tuple[pd.DataFrame, Listing]:
    annotation = renamed_annotation(block.annotation)
    columns = {"feature": block.names} | dict(zip(names, loadings.T, strict=True))
    listing = Listing(np.arange(1, len(block) + 1), np.zeros(len(block), bool), [*annotation])
    return pd.DataFrame(columns | annotation), listing


def _check_slices(response: Response, n: int, search: DirectionSearch) -> None:
    slicing = search.kernel == "distance" or search.slices is not None
    count = search.slice_count(response)
    if slicing and not all(variable.is_categorical for variable in response) and n < 2 * count:
        raise DataError(
            f"{n} samples to fit are too few for {count} slices of two or more. Pass fewer "
            "--slices, or --kernel gaussian, which smooths."
        )


def _whitened(centred: Floats, whiten: Floats) -> Floats:
    """Whiten and round, so that the last bits, which a unit alters, cannot steer the search."""
    return np.round(centred @ whiten, 8)


def _dimension(
    z: Floats,
    p: int,
    response: Response,
    search: DirectionSearch,
    options: SdrOptions,
    journal: Journal,
) -> tuple[int, Floats | None]:
    rank = z.shape[1]
    wanted = 1 if options.dim == "auto" else int(options.dim)
    if wanted >= rank:
        features = counted(p, "feature") + (f", of rank {rank}" if rank < p else "")
        raise DataError(f"--dim must be below the number of features: {wanted} of {features}.")
    if rank < p:
        journal.note(f"The {p} features are collinear, of rank {rank}. They share their loadings.")
    journal.record(dim_estimated=False)
    if options.dim != "auto":
        return wanted, None
    with journal.progress("Choosing the dimension", None):
        eigenvalues, distinct = directions.local_eigenvalues(z, response, search)
    if distinct < 4:
        dim = min(int(search.slice_codes(response).max()), 2, rank - 1)
        journal.warn(
            f"The dimension cannot be estimated: too few distinct neighbourhoods of "
            f"{directions.neighbourhood_size(rank, response)} samples vary in the response. "
            f"Using {dim}; --dim chooses."
        )
        return dim, eigenvalues if distinct else None
    journal.record(dim_estimated=True)
    dim = directions.elbow(eigenvalues, distinct)
    shown = ", ".join(f"{value:.3g}" for value in eigenvalues[: max(8, dim + 2)])
    journal.note(f"Chose {counted(dim, 'direction')}, from the eigenvalues {shown}.")
    return dim, eigenvalues


def _report(
    fit: Directions,
    eigenvalues: Floats | None,
    screened: bool,
    search: DirectionSearch,
    journal: Journal,
) -> dict[str, dict[str, object]]:
    name, value = ("ECD", 2 * fit.value) if search.kernel == "distance" else ("ECH", fit.value)
    dim = fit.basis.shape[1]
    summary = f"{name}-SDR with {counted(dim, 'direction')} reached {name} {value:.6g}"
    if fit.converged:
        journal.note(f"{summary}, and converged.")
    else:
        journal.warn(f"{summary}, but did not converge. Try another --seed, or fewer features.")
    journal.record(
        measure="ech",
        kernel=search.kernel,
        dim=dim,
        screened=screened,
    )
    listed = None if eigenvalues is None else eigenvalues.tolist()
    return {"fit": {"criterion": value, "converged": fit.converged, "eigenvalues": listed}}


def _fold_fits(
    folds: list[Ints],
    blocks: list[Block],
    response: Response,
    dim: int,
    search: DirectionSearch,
    journal: Journal,
) -> Iterator[tuple[Ints, Floats]]:
    with journal.progress("Cross-validating", len(folds)) as advance:
        for rows, block in zip(folds, blocks, strict=True):
            values = block.dense().T
            centred = values - values[rows].mean(axis=0)
            whiten = directions.whitening(centred[rows])
            z = _whitened(centred, whiten)
            training = [variable.take(rows) for variable in response]
            fit = directions.fit_directions(z[rows], training, min(dim, z.shape[1]), search)
            yield rows, z @ fit.basis
            advance(1)

"""Sufficient dimension reduction: a few directions that keep what the features say of y."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.variables import Variable
from eccf_cli.errors import DataError, UsageError, counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common.folds import training_sets
from eccf_cli.methods.common.imputation import filled
from eccf_cli.methods.common.new_samples import FittedFeatures
from eccf_cli.methods.common.repeats import warn_of_repeats
from eccf_cli.methods.common.replicates import replicates_of
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.tables import renamed_annotation, samples_table
from eccf_cli.methods.options import Options, check_choice
from eccf_cli.methods.result import Listing, Result
from eccf_cli.methods.sdr.cross_validation import held_out
from eccf_cli.methods.sdr.description import describe
from eccf_cli.methods.sdr.features import choose_features
from eccf_cli.methods.sdr.projection import Projection
from eccf_cli.runtime.resources import MOST_PAIRWISE_SAMPLES
from eccf_cli.stats import directions
from eccf_cli.stats.directions import Directions, Search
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


def sdr(dataset: Dataset, options: SdrOptions, journal: Journal) -> tuple[Result, Projection]:
    study, response = open_study(dataset, options, journal)
    if (n := len(study.samples)) > MOST_PAIRWISE_SAMPLES:
        raise DataError(
            f"sdr compares pairs of samples, and its limit is {MOST_PAIRWISE_SAMPLES:,}, not "
            f"{n:,}. Fit on some, with --where, and place the others with --project."
        )
    search = Search(options.kernel or "distance", options.slices, options.seed, options.resources)
    folds, replicates = [], replicates_of(study, options)
    if options.cv is not None:
        folds = training_sets(response, options.cv, options.seed, replicates)
        journal.record(replicates=replicates.name if replicates else None)
        if replicates is None:
            warn_of_repeats(dataset, study, response, (), journal)
    _check_slices(response, min(map(len, folds), default=n), search)
    chosen, screened = choose_features(study, response, folds, options, journal)
    wanted = np.unique(np.concatenate(chosen))
    options.resources.require(48.0 * n * wanted.size, "The fit", "Screen first, with --top.")
    pool = filled(study.features.at(wanted), options.impute)
    block, *fold_blocks = (
        pool.take(np.searchsorted(pool.positions, positions)) for positions in chosen
    )

    values = np.ascontiguousarray(block.dense().T)
    mean = values.mean(axis=0)
    whiten = directions.whitening(values - mean)
    z = _whitened(values - mean, whiten)
    dim, eigenvalues = _dimension(z, len(block), response, search, options, journal)
    with journal.progress("Fitting", None):
        fit = directions.fit_directions(z, response, dim, search)
    loadings = whiten @ fit.basis
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(dim)])
    kind = response_of(response)
    is_sliced = search.kernel == "distance" and kind.is_plain and not kind.is_grouped
    journal.record(
        default_slices=search.slice_count(response) if is_sliced and not options.slices else None
    )
    extras = _report(fit, eigenvalues, screened, search, journal)

    cv = None
    if folds:
        fits = _fold_fits(folds, fold_blocks, response, dim, search, journal)
        cv = held_out(response, fits, (values - mean) @ loadings)
        extras["cv"] = cv.summary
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

    projection = Projection(
        FittedFeatures.of(study, block, kind.column_names, options.impute), mean, loadings
    )
    scores = cv.positions if cv and options.held_out else (values - mean) @ loadings
    samples = samples_table(
        dataset, study, pd.DataFrame(scores, columns=projection.columns), kind.column_names
    )
    annotation = renamed_annotation(block.annotation)
    columns = {"feature": block.names} | dict(zip(projection.columns, loadings.T, strict=True))
    listing = Listing(np.arange(1, len(block) + 1), np.zeros(len(block), bool), [*annotation])
    in_words = partial(describe, kind, scores, len(block), eigenvalues, cv, journal.settings)
    table = pd.DataFrame(columns | annotation)
    return Result("sdr", table, in_words, listing, samples, extras), projection


def _check_slices(response: Response, n: int, search: Search) -> None:
    slicing = search.kernel == "distance" or search.slices is not None
    count = search.slice_count(response)
    if slicing and not all(variable.is_categorical for variable in response) and n < 2 * count:
        raise DataError(
            f"{n} samples to fit are too few for {count} slices of two or more. Pass fewer "
            "--slices, or --kernel gaussian, which smooths."
        )


def _whitened(centred: Floats, whiten: Floats) -> Floats:
    """Rounded, so that the last bits, which a change of unit alters, cannot steer the search."""
    return np.round(centred @ whiten, 8)


def _dimension(
    z: Floats, p: int, response: Response, search: Search, options: SdrOptions, journal: Journal
) -> tuple[int, Floats | None]:
    rank, wanted = z.shape[1], 1 if options.dim == "auto" else int(options.dim)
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
        dim = min(int(search.codes(response).max()), 2, rank - 1)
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
    fit: Directions, eigenvalues: Floats | None, screened: bool, search: Search, journal: Journal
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
    found = None if eigenvalues is None else eigenvalues.tolist()
    return {"fit": {"criterion": value, "converged": fit.converged, "eigenvalues": found}}


def _fold_fits(
    folds: list[Ints],
    blocks: list[Block],
    response: Response,
    dim: int,
    search: Search,
    journal: Journal,
) -> Iterator[tuple[Ints, Floats]]:
    with journal.progress("Cross-validating", len(folds)) as advance:
        for rows, block in zip(folds, blocks, strict=True):
            values = block.dense().T
            centred = values - values[rows].mean(axis=0)
            whiten = directions.whitening(centred[rows])
            z, training = _whitened(centred, whiten), [variable.take(rows) for variable in response]
            yield (
                rows,
                z
                @ directions.fit_directions(z[rows], training, min(dim, z.shape[1]), search).basis,
            )
            advance(1)

"""Checks of the response and the design, which say what was inferred and what cannot work."""

import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study, prepare
from eccf_cli.data.variables import (
    MOST_LEVELS,
    Variable,
    crossed,
    embed,
    is_number,
    joint_codes,
    sliced,
)
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.options import InferenceOptions, Options
from eccf_cli.stats.design import Design, covariate_columns, extend_basis
from eccf_cli.stats.problem import FEWEST_SAMPLES


def open_study(
    dataset: Dataset,
    options: Options,
    journal: Journal,
    *,
    response: Sequence[str] | None = None,
    also: Sequence[str] = (),
    as_levels: Sequence[str] = (),
    as_numbers: bool = False,
) -> tuple[Study, tuple[Variable, ...]]:
    """The study and its checked response. `also` names further columns that samples must have."""
    response = list(dict.fromkeys(response or options.response))
    if isinstance(options, InferenceOptions):
        also = [*also, *options.covariates, *options.strata, *options.units]
        as_levels = [*as_levels, *options.strata, *options.units]
    study = prepare(
        dataset,
        options.selection,
        [*response, *also],
        options.resources,
        journal,
        as_levels=as_levels,
        as_numbers=response if options.slices or as_numbers else (),
    )
    if len(study.samples) < FEWEST_SAMPLES:
        raise DataError(
            f"Only {counted(len(study.samples), 'sample')} can be used, and at least "
            f"{FEWEST_SAMPLES} are needed. `eccf inspect` shows how the file is read."
        )
    variables = tuple(study.variables[name] for name in response)
    for variable in variables:
        if variable.is_constant:
            value = variable.labels()[0]
            raise DataError(f"The response {variable.name} is constant: every sample has {value}.")
        describe(variable, "Response", journal)
        _check_slices(variable, options.slices, journal)
    journal.record(
        response={
            v.name: {"type": "categorical", "levels": v.levels}
            if v.levels
            else {"type": "continuous"}
            for v in variables
        },
        slices=options.slices,
        seed=options.seed,
        threads=options.resources.threads,
    )
    return study, variables


def describe(variable: Variable, role: str, journal: Journal) -> None:
    """Say how a column was typed, and object to levels that cannot work."""
    name, levels, n = variable.name, variable.levels or (), variable.values.size
    coded = bool(levels) and all(map(is_number, levels))
    option = shlex.quote(name)
    if len(levels) == n:
        remedy = f"Pass --continuous {option}" if coded else "Choose a column that forms groups"
        raise DataError(
            f"Every sample has its own value of {name} ({examples(levels)}), so there are no "
            f"groups to compare. {remedy}."
        )
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name} has {len(levels):,} levels, and the limit is {MOST_LEVELS:,}. Merge levels, "
            f"keep some with --where, or pass --continuous {option} if they are numbers."
        )
    override = ""
    if coded:
        override = f" To treat the codes as numbers, pass --continuous {option}."
    elif not levels and np.unique(variable.values).size <= min(30, n // 2):
        override = f" To treat the values as groups, pass --categorical {option}."
    journal.note(f"{role} {name} ({counted(n, 'sample')}): {variable.describe()}.{override}")
    if not levels:
        return
    alone = [
        level for level, size in zip(levels, np.bincount(variable.codes), strict=True) if size == 1
    ]
    if alone:
        remedy = shlex.quote(f"{name}!={','.join(alone[:20])}")
        journal.warn(
            f"{name} has {counted(len(alone), 'level')} with one sample ({examples(alone)}). "
            f"To drop such a level: --where {remedy}"
        )
    spellings = defaultdict(list)
    for level in levels:
        spellings[unicodedata.normalize("NFKC", level).casefold().rstrip(".")].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            journal.warn(
                f"Levels {examples(alike)} of {name} differ only in case or typography; they "
                "are kept apart."
            )


def _check_slices(variable: Variable, slices: int | None, journal: Journal) -> None:
    if slices is None:
        return
    if variable.is_categorical:
        journal.warn(f"--slices leaves {variable.name} as it is, because it is categorical.")
        return
    n, sizes = variable.values.size, np.bincount(sliced(variable, slices).codes)
    if sizes.size < 2 or sizes.max() < 2 or slices > n:
        cause = "ties put all samples in one" if sizes.size < 2 else f"there are only {n} samples"
        raise DataError(
            f"{variable.name} cannot be cut into {slices} slices: {cause}. Change --slices."
        )
    journal.note(
        f"{variable.name} is cut into {sizes.size} slices of {sizes.min()} to {sizes.max()}."
    )
    if sizes.min() < 5 or sizes.max() > (n + 1) // 2:
        journal.warn(f"Slices work best with 5 to {n // 2} samples each. Consider other --slices.")


def checked_design(
    study: Study, response: Sequence[Variable], options: InferenceOptions, journal: Journal
) -> Design:
    strata, units = (
        crossed([study.variables[name] for name in names]) if names else None
        for names in (options.strata, options.units)
    )
    for variable in (strata, units):
        if variable is not None and not variable.is_categorical:
            raise DataError(
                f"{variable.name} labels strata or units, so it cannot be --continuous."
            )
    if units is not None:
        _check_units(units, response, strata, journal)
    if strata is not None:
        for variable in response:
            if is_constant_within(variable, strata):
                raise DataError(
                    f"{variable.name} is constant within each {strata.name}, so permuting within "
                    f"--strata changes nothing. To permute whole groups, use --units {strata.name}."
                )
        journal.note(f"Permuting within {len(strata.levels or ()):,} strata of {strata.name}.")
    covariates = _checked_covariates(
        [study.variables[c] for c in options.covariates], response, journal
    )
    journal.record(
        covariates=[covariate.name for covariate in covariates],
        strata=strata and strata.name,
        units=units and units.name,
    )
    return Design(covariates, strata, units)


def is_constant_within(variable: Variable, groups: Variable) -> bool:
    return bool(joint_codes([groups, variable]).max() == joint_codes([groups]).max())


def _check_units(
    units: Variable, response: Sequence[Variable], strata: Variable | None, journal: Journal
) -> None:
    for variable in response:
        if not is_constant_within(variable, units):
            raise DataError(
                f"--units moves each {units.name} whole, but {variable.name} varies within one. "
                f"To compare samples of the same {units.name}, use --strata {units.name}."
            )
    if strata is not None and not is_constant_within(strata, units):
        raise DataError(f"Each {units.name} must lie within one stratum of {strata.name}.")
    sizes = np.bincount(units.codes)
    journal.note(
        f"Permuting {sizes.size:,} whole units of {units.name}, of {sizes.min()} to "
        f"{counted(sizes.max(), 'sample')}."
    )


def _checked_covariates(
    candidates: Sequence[Variable], response: Sequence[Variable], journal: Journal
) -> tuple[Variable, ...]:
    kept: list[Variable] = []
    n = response[0].values.size
    basis = np.empty((n, 0))
    for covariate in candidates:
        for variable in response:
            if _determines(covariate, variable):
                raise DataError(
                    f"The covariate {covariate.name} determines the response {variable.name}, so "
                    "nothing would be left to test. Remove it from --covariates."
                )
        if not covariate.is_constant and not any(covariate is other for other in kept):
            describe(covariate, "Covariate", journal)
        added = extend_basis(basis, covariate_columns(covariate))
        if added.shape[1]:
            kept.append(covariate)
            basis = np.hstack([basis, added])
        else:
            cause = "is constant" if covariate.is_constant else "repeats the other covariates"
            journal.warn(f"Dropped the covariate {covariate.name}: it {cause}.")
    if not kept:
        return ()
    names = ", ".join(covariate.name for covariate in kept)
    if n < basis.shape[1] + 4:
        raise DataError(
            f"The covariates ({names}) take {basis.shape[1]} of only {n} degrees of freedom."
        )
    for variable in response:
        columns = embed([variable], scale=True)
        share = ((basis.T @ columns) ** 2).sum() / (columns**2).sum()
        if share > 1 - 1e-9:
            raise DataError(
                f"The covariates ({names}) together determine the response {variable.name}."
            )
        if share > 0.5:
            journal.warn(
                f"The covariates explain {share:.0%} of {variable.name}. P-values can be too small "
                "where they nearly determine a feature too; `eccf test --given` is safer there."
            )
    return tuple(kept)


def _determines(covariate: Variable, response: Variable) -> bool:
    if covariate.is_categorical:
        return len(covariate.levels or ()) < covariate.values.size and is_constant_within(
            response, covariate
        )
    ranks, own = joint_codes([covariate]), joint_codes([response])
    return np.array_equal(ranks, own) or np.array_equal(ranks, own.max() - own)

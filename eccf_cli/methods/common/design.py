"""From the design options to a `Design`, refusing those that cannot work."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import TINY
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, embed, joint_codes
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.repeats import warn_of_repeats
from eccf_cli.methods.common.replicates import replicates_of
from eccf_cli.methods.common.study import describe
from eccf_cli.methods.common.subject_ids import warn_of_numbered_blocks, warn_of_reused_ids
from eccf_cli.methods.options import InferenceOptions
from eccf_cli.stats.columns import covariate_columns, extend_basis
from eccf_cli.stats.design import Design
from eccf_cli.stats.responses import response_of


def checked_design(
    dataset: Dataset,
    study: Study,
    response: Sequence[Variable],
    options: InferenceOptions,
    journal: Journal,
    checks_room: bool = True,
) -> Design:
    """Return the design. With `checks_room`, a few samples must be left beyond the covariates."""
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
                    f"--strata changes nothing. To compare whole {strata.name}s, use --replicates "
                    f"{strata.name}, or else --units {strata.name}."
                )
        journal.note(f"Comparing within {len(strata.levels or ()):,} strata of {strata.name}.")
    covariates = _checked_covariates(
        [study.variables[c] for c in options.covariates],
        response,
        options.linear_covariates,
        journal,
    )
    if checks_room and covariates:
        design = Design(covariates, linear_covariates=options.linear_covariates)
        if (n := len(study.samples)) < design.rank + 3:
            names = ", ".join(covariate.name for covariate in covariates)
            raise DataError(
                f"The covariates ({names}) take {design.rank - 1} of only {n} degrees of freedom."
            )
    replicates = replicates_of(study, options)
    if response:
        warn_of_numbered_blocks(covariates, response, options.continuous, journal)
    for subjects in filter(None, (replicates, units, strata, *covariates)):
        warn_of_reused_ids(
            subjects, subjects is replicates, dataset.table.iloc[study.rows], journal
        )
    if response and not (strata or units or replicates) and options.null != "none":
        warn_of_repeats(dataset, study, response, covariates, journal)
    journal.record(
        covariates=[covariate.name for covariate in covariates],
        strata=strata.name if strata else None,
        units=units.name if units else None,
        replicates=replicates.name if replicates else None,
        joins_linear=bool(replicates) and options.kernel in (None, "adaptive"),
        models_response=bool(covariates),
        linear_covariates=options.linear_covariates,
    )
    return Design(
        covariates,
        strata=strata,
        units=units,
        replicates=replicates,
        linear_covariates=options.linear_covariates,
    )


def is_constant_within(variable: Variable, groups: Variable) -> bool:
    return bool(joint_codes([groups, variable]).max() == joint_codes([groups]).max())


def _check_units(
    units: Variable, response: Sequence[Variable], strata: Variable | None, journal: Journal
) -> None:
    for variable in response:
        if not is_constant_within(variable, units):
            nested = f"{variable.name.partition(':')[0]},{units.name}"
            raise DataError(
                f"--units moves each {units.name} whole, but {variable.name} varies within one. "
                f"If it is the same {units.name} throughout, use --replicates {units.name}. If the "
                f"ids are reused from group to group, use --replicates {nested}."
            )
    if strata is not None and not is_constant_within(strata, units):
        raise DataError(f"Each {units.name} must lie within one stratum of {strata.name}.")
    sizes = np.bincount(units.codes)
    journal.note(
        f"Permuting {sizes.size:,} whole units of {units.name}, of {sizes.min()} to "
        f"{counted(sizes.max(), 'sample')}."
    )


def _checked_covariates(
    candidates: Sequence[Variable], response: Sequence[Variable], as_lines: bool, journal: Journal
) -> tuple[Variable, ...]:
    kept: list[Variable] = []
    if not candidates:
        return ()
    n = candidates[0].values.size
    basis = np.empty((n, 0))
    for covariate in candidates:
        for variable in response:
            if response_of([variable]).is_determined_by(covariate):
                raise DataError(
                    f"The covariate {covariate.name} determines the response {variable.name}, so "
                    "nothing would be left to test. Remove it from --covariates; if it names "
                    "subjects, give it to --replicates instead."
                )
        if not covariate.is_constant and not any(covariate is other for other in kept):
            describe(covariate, "Covariate", journal)
        added = extend_basis(basis, covariate_columns(covariate, as_lines))
        if added.shape[1]:
            kept.append(covariate)
            basis = np.hstack([basis, added])
        else:
            cause = "is constant" if covariate.is_constant else "repeats the other covariates"
            journal.warn(f"Dropped the covariate {covariate.name}: it {cause}.")
    if not kept:
        return ()
    names = ", ".join(covariate.name for covariate in kept)
    for variable in response:
        if variable.is_categorical:  # without indicators, since it may have thousands of levels
            sums = np.array([np.bincount(variable.codes, column) for column in basis.T])
            share = (sums**2).sum() / max(n - (np.bincount(variable.codes) ** 2).sum() / n, TINY)
        else:
            columns = embed(response_of([variable]).as_numbers(), scale=True)
            share = ((basis.T @ columns) ** 2).sum() / (columns**2).sum()
        if share > 1 - 1e-9 and n > basis.shape[1] + 1:
            raise DataError(
                f"The covariates ({names}) together determine the response {variable.name}."
            )
    return tuple(kept)


def warn_of_determined(levels: Sequence[object], design: Design, journal: Journal) -> None:
    names = ", ".join(covariate.name for covariate in design.covariates)
    journal.warn(
        f"The level {examples(levels, 8)} cannot be told from {names}, which sets it apart from "
        "all the others. It is not tested. To test it unadjusted, leave that out of --covariates."
    )

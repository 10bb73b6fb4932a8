"""Noticing ids of subjects that are misread: as a number, or as the same subject in two groups."""

import re
import shlex
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from eccf_cli.data.variables import Variable, as_labels, from_labels, joint_codes
from eccf_cli.journal import Journal
from eccf_cli.methods.common.repeats import SUBJECT

_BLOCK = re.compile(r"(.*[\W_])?(batch|block|plate|lane|run|site|cent(re|er))([\W_]?id)?", re.I)
# What no subject can have two of.
_INBORN = re.compile(r"(.*[\W_])?(geno(type)?|strain|sex|gender|species|breed)", re.IGNORECASE)


def warn_of_numbered_blocks(
    covariates: Sequence[Variable],
    response: Sequence[Variable],
    declared_numbers: Container[str],
    journal: Journal,
) -> None:
    """Warn of a covariate that is taken for a number, but only numbers subjects or batches."""
    for covariate in covariates:
        name = covariate.name
        ids, sizes = np.unique(covariate.values, return_counts=True)
        if covariate.is_categorical or name in declared_numbers or (ids != np.rint(ids)).any():
            continue
        is_named = bool(SUBJECT.fullmatch(name) or _BLOCK.fullmatch(name))
        has_each_level_once = (
            (sizes == joint_codes(response).max() + 1).all()
            and joint_codes([covariate, *response]).max() + 1 == sizes.sum()
            and np.array_equal(ids, np.arange(1, ids.size + 1))
        )
        if (is_named and np.median(sizes) > 1) or has_each_level_once:
            option = shlex.quote(name)
            journal.warn(
                f"{name} is taken as a number, but its {ids.size} values look like labels. If they "
                f"name subjects, pass --replicates {option} in its place; for other groups, add "
                f"--categorical {option}. If it is a number, add --continuous {option}."
            )


def warn_of_reused_ids(
    subjects: Variable, is_declared: bool, sheet: pd.DataFrame, journal: Journal
) -> None:
    """Warn if most subjects seem to have two genotypes or sexes, so that their ids must repeat."""
    is_subject = is_declared or SUBJECT.fullmatch(subjects.name)
    # Littermates and twins do differ.
    is_family = re.search("litter|cage|tank|pair|twin|family|household", subjects.name, re.I)
    if not subjects.is_categorical or not is_subject or is_family:
        return
    for name in (str(name) for name in sheet if _INBORN.fullmatch(str(name))):
        trait = from_labels(name, as_labels(sheet[name])).values
        counts = pd.Series(trait).groupby(subjects.codes).nunique()
        # Among the many cells of one donor, a tumour's genotype can vary.
        if (counts > 1).mean() > 0.5 and np.median(np.bincount(subjects.codes)) <= 50:
            nested = shlex.quote(f"{name},{subjects.name}")
            journal.warn(
                f"Most values of {subjects.name} occur with more than one {name}, and are taken as "
                f"the same subject. If each {name} is numbered afresh, pass --replicates {nested}."
            )
            return

"""PLINK's conventions for pedigrees and phenotypes, which several formats follow."""

from collections.abc import Sequence

import pandas as pd

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]


def tidy_pedigree(table: pd.DataFrame, has_codes: bool = True) -> pd.DataFrame:
    """Blank PLINK's missing values: −9, NONE, and 0 for a parent, a sex or a disease status.

    Without `has_codes` it may be a file of covariates, in which sex can be coded 0 and 1.
    """
    table = table.copy()
    for name in table.columns.drop(["FID", "#FID", "IID", "#IID"], errors="ignore"):
        cells = table[name].mask(table[name].isin(["-9", "-9.0", "NONE"]), "")
        case_control = name == "PHENOTYPE" and cells.isin(["", "NA", "0", "1", "2"]).all()
        # 0/1 without a 2 is the other coding of controls and cases.
        coded = has_codes or (cells == "2").any()
        if (name in ("PAT", "MAT", "SEX") and coded) or (case_control and (cells == "2").any()):
            cells = cells.mask(cells == "0", "")
        table[name] = cells
    return table


def status_columns(table: pd.DataFrame) -> set[str]:
    """Those that hold 0, 1 and 2. In a phenotype that 0 is missing, but not in a covariate."""
    return {name for name in table if set(table[name].dropna()) - {"", "NA"} == {"0", "1", "2"}}


def unique_ids(families: Sequence[str], individuals: Sequence[str]) -> list[str]:
    """IID, or FID_IID where an IID recurs across families."""
    if len(set(individuals)) == len(individuals):
        return list(individuals)
    return [
        f"{family}_{individual}" for family, individual in zip(families, individuals, strict=True)
    ]

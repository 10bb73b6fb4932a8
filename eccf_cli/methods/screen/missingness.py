"""The warning that missing values follow the response, or a batch that goes with it."""

import shlex

import numpy as np
import pandas as pd
from scipy import special

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.variables import Variable, embed, infer, sliced
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.screen.plan import Origin
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.stats.columns import covariate_columns, extend_basis
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import benjamini_hochberg

_MOST_EXAMINED = 200


def warn_about_missingness(screened: Screened, origin: Origin | None, journal: Journal) -> None:
    p_values = screened.scores.missingness_p_value  # NaN without is_missing
    follows = _significant(p_values, screened.outline.floors[0]).any(axis=0)
    if not follows.any():
        return
    columns = np.flatnonzero(follows)[
        np.argsort(np.nanmin(p_values[:, follows], axis=0), kind="stable")
    ]
    where = f"In {counted(columns.size, 'feature')} ({examples(screened.features.names[columns])})"
    batch = None
    named = []
    if origin is not None:
        named = [covariate.name for covariate in origin.plan.whole.design.covariates]
        block = origin.study.features.at(screened.features.positions[columns[:_MOST_EXAMINED]])
        batch = _column_behind(1.0 * np.isnan(block.dense()).T, origin.sheet, origin.plan.whole)
    if batch is not None:
        journal.warn(
            f"{where} the missing values follow {batch}, which goes with the response. Pass "
            f"--covariates {shlex.quote(','.join([*named, batch]))}. Without that, --missing "
            "include would give false hits."
        )
    else:
        journal.warn(
            f"{where} the missing values follow the response. They are dropped, which hides that. "
            "To count them as evidence, pass --missing include, with any batch in --covariates."
        )


def _significant(p_values: Floats, floor: float) -> Bools:
    follows = benjamini_hochberg(p_values.ravel()).reshape(p_values.shape) <= 0.01
    # In a small study no one feature can show it, but too many can reach the least p-value.
    bar = max(1.01 * floor, 0.002)
    reached = p_values <= bar
    are_many = (
        reached.any() and special.pdtrc(reached.sum() - 1, bar * (p_values <= 1).sum()) < 0.005
    )
    return reached if are_many and not follows.any() else follows


def _column_behind(is_missing: Floats, sheet: pd.DataFrame, hypothesis: Hypothesis) -> str | None:
    """Return the column that best explains samples × features, if the response adds little."""
    response = embed(hypothesis.observed_kind.as_numbers(), scale=True)
    known = hypothesis.design.basis
    known = np.empty((len(is_missing), 0)) if known is None else known

    def explained(before: Floats, columns: Floats) -> tuple[float, Floats]:
        """Return the sum of squares for each added degree of freedom, and the added basis."""
        added = extend_basis(before, columns)
        if not added.size:
            return np.nan, added
        return float(((added.T @ is_missing) ** 2).sum() / added.shape[1]), added

    alone = explained(known, response)[0]
    best = {}
    for name, column in sheet.items():
        if (variable := _as_covariate(column)) is not None:
            gain, added = explained(known, covariate_columns(variable))
            if explained(np.hstack([known, added]), response)[0] < 0.25 * alone:
                best[str(name)] = gain
    return max(best, key=lambda name: best[name], default=None)


def _as_covariate(column: pd.Series) -> Variable | None:
    try:
        variable = infer(column)
    except DataError:
        return None
    if np.isnan(variable.values).any() or variable.is_constant:
        return None
    return variable if 3 * len(sliced(variable, 2).levels or ()) <= len(column) else None

"""The test of spread on another command's study, for a figure that would mark such changes."""

from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Ints
from eccf_cli.data.normalisation import survey
from eccf_cli.data.study import Study
from eccf_cli.data.transforms import NORMALISING
from eccf_cli.errors import DataError
from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.design import ContrastDesign, Skipped
from eccf_cli.methods.contrasts.parsing import against
from eccf_cli.methods.contrasts.values import prepared, summed
from eccf_cli.methods.spread.comparisons import test_spreads
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import benjamini_hochberg


def changes_in_spread(study: Study, hypothesis: Hypothesis, positions: Ints, fdr: float) -> Bools:
    """Tell which of the features at these positions `spread` selects, for two levels.

    None is selected where the study has too little evidence for that test.
    """
    levels = hypothesis.observed[0].levels or ()
    if not positions.size or len(levels) != 2:
        return np.zeros(positions.size, bool)
    quiet = Journal()
    try:
        study = _as_read(study, quiet).take(
            np.isin(np.arange(len(study.samples)), hypothesis.study_rows)
        )
        features, log_base = prepared(study, None, quiet)
        design = ContrastDesign([replace(hypothesis, rows=None)], None, against(levels[0], levels))
        sums = summed(study, features, design.pseudobulk_codes, log_base, quiet)
        tests = test_spreads(design, sums, features, log_base is None, Skipped())
    except DataError:
        tests = []
    selected = [
        sums.features.positions[benjamini_hochberg(test.columns["p_value"]) <= fdr]
        for test in tests
    ]
    return np.isin(positions, selected)


def _as_read(study: Study, journal: Journal) -> Study:
    """Return the study with its values settled, and with any counts as the file has them."""
    features = replace(study.features, journal=journal)
    raw = replace(features, view=features.view.untransformed())
    surveyed = survey(raw, "none")
    values = raw.decide(surveyed.main.profile)
    if values.are_counts or features.view.transform.name in (*NORMALISING, "rank"):
        features = raw
    return replace(study, features=replace(features, values=values), survey=surveyed)

"""What `test` and `kanova` share: features taken together, and the picture of their samples."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, check_levels
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.joint.spectrum import spectrum
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.figures import Beside, sample_map
from eccf_cli.methods.common.imputation import load_complete, varies
from eccf_cli.plots.samples import null_histogram
from eccf_cli.plots.style import Section, chance
from eccf_cli.stats.inference import Evidence
from eccf_cli.stats.nulls.asymptotic import LARGEST_BOUND
from eccf_cli.stats.responses import response_of


def joint_features(study: Study, impute: str | None, journal: Journal) -> list[Variable]:
    """Return the selected features that are complete and vary."""
    block = load_complete(study, impute, journal)
    varying = varies(block)
    if not varying.any():
        raise DataError(f"Every feature is constant ({examples(block.names)}): nothing to test.")
    if not varying.all():
        journal.note(f"Left out {counted((~varying).sum(), 'constant feature')}.")
    variables = block.take(varying).variables()
    check_levels(block.names[varying], np.array([len(v.levels or ()) for v in variables]))
    names = examples(variable.name for variable in variables)
    journal.note(f"Testing {counted(len(variables), 'feature')} ({names}).")
    return variables


def note_limits(evidence: Evidence, subject: str, journal: Journal) -> None:
    """Say so if a test's p-value could not have been small, or could not be given."""
    if evidence.smallest_p > 0.05:
        few_draws = evidence.method == "permutation" and evidence.draws < 100
        remedy = "Raise --permutations." if few_draws else "The design has too few arrangements."
        journal.warn(
            f"No p-value for {subject} can be below {evidence.smallest_p:.2g}, so it cannot be "
            f"significant at 0.05. {remedy}"
        )
    if evidence.method == "bound" and evidence.p_value[0] == 1:
        journal.note(f"The bound holds only up to {LARGEST_BOUND}, so a larger one is given as 1.")


def permutation_null(evidence: Evidence, title: str) -> Beside | None:
    if (drawn := evidence.null_scores) is None:
        return None
    caption = "the statistic under each permutation, and the observed one."
    return Beside(caption, lambda axes: null_histogram(axes, title, drawn, evidence.score[0]))


def facts(lines: Sequence[str], p_values: Sequence[float], n: int) -> str:
    """Return a table's rows as a panel's title. Of many, it has those with the least p-values."""
    chances = ("" if np.isnan(p) else f", {chance('p', p)}" for p in p_values)
    rows = list(map(str.__add__, lines, chances))
    if len(rows) > 6:
        strongest = np.sort(np.argsort(np.asarray(p_values), kind="stable")[:5])
        rows = [*(rows[k] for k in strongest.tolist()), f"and {len(rows) - 5} weaker terms"]
    return "\n".join(rows) + f", n = {n:,}"


def ordination(
    matrix: KernelMatrices, response: Sequence[Variable], beside: Beside | None, title: str
) -> Section:
    """Return the samples in their first two kernel principal coordinates."""
    values, vectors = spectrum(matrix, matrix.width if matrix.width <= 500 else 16)
    values = np.maximum(values[:2], 0)
    vectors = vectors[:, :2]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]])
    shares = values / (matrix.terms(1)[0, T] or 1.0)
    kind = "Principal" if matrix.shape.is_linear else "Kernel principal"
    axes = tuple(f"{kind} coordinate {k} ({s:.0%})" for k, s in enumerate(shares, 1))
    coordinates = vectors * np.sqrt(values * matrix.unit[0])
    kept = 2 if shares[1] > 1e-9 else 1
    caption = "The samples on the main axes of the kernel's space, where alike samples are near."
    return sample_map(coordinates[:, :kept], axes, response_of(response), caption, beside, title)

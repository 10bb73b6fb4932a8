"""The parts of a study that the user names: the subsets of `--each`, and single levels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, is_number
from eccf_cli.errors import DataError, UsageError, suggestion
from eccf_cli.stats.hypothesis import Comparison, Hypothesis


def within_each(study: Study, whole: Hypothesis, columns: Sequence[str]) -> Iterator[Hypothesis]:
    """Give the hypothesis within each level of the crossed columns, or whole without any."""
    if not columns:
        yield whole
        return
    subsets = crossed([study.variables[name] for name in columns])
    if not subsets.is_categorical:
        raise UsageError(f"--each needs groups, so {subsets.name} cannot be --continuous.")
    for code, name in enumerate(subsets.levels or ()):
        part = whole.take(np.flatnonzero(subsets.codes == code))
        yield replace(part, serves_many=whole.serves_many, comparison=Comparison(name))


def level_named(name: str, groups: Variable) -> str:
    """Return the level that the user means, which may be a number written in another way."""
    levels = groups.levels or ()
    equal = [x for x in levels if is_number(x) and is_number(name) and float(x) == float(name)]
    if name not in levels and len(equal) != 1:
        raise DataError(f"{groups.name} has no level {name!r}. {suggestion(name, levels)}")
    return name if name in levels else equal[0]

"""The design of a linear model: its subsets, pseudobulk samples, models and contrasts."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.names import is_baseline, names_a_control
from eccf_cli.data.study import Study
from eccf_cli.data.transforms import LOG_BASES, NORMALISING
from eccf_cli.data.variables import Variable, crossed, indicators, joint_codes
from eccf_cli.errors import DataError, UsageError, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.subsets import level_named, within_each
from eccf_cli.methods.contrasts.options import ContrastOptions
from eccf_cli.methods.contrasts.parsing import Contrast, against, baseline_of, parsed
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.regression import Regression


@dataclass(frozen=True, eq=False)
class ContrastDesign:
    """The contrasts that are to be tested, and the subsets of `--each` in which they are."""

    subsets: Sequence[Hypothesis]
    modifier: Variable | None  # The column of --interaction.
    contrasts: Sequence[Contrast]

    @cached_property
    def pseudobulk_codes(self) -> Ints:
        """Each row's pseudobulk sample, numbered through all the subsets."""
        codes = np.empty(sum(subset.n for subset in self.subsets), np.int64)
        first = 0
        for subset in self.subsets:
            rows = subset.study_rows
            own = Pseudobulk.under(subset.design, subset.observed).codes
            if self.modifier is not None:
                own = joint_codes([Variable("", 1.0 * own), self.modifier.take(rows)])
            codes[rows] = first + own
            first += own.max() + 1
        return codes

    def model(self, subset: Hypothesis) -> tuple[LinearModel, Ints]:
        """Return a subset's model, and the numbers of its pseudobulk samples."""
        rows = subset.study_rows
        numbers, codes = np.unique(self.pseudobulk_codes[rows], return_inverse=True)
        modifier = self.modifier and self.modifier.take(rows)
        return LinearModel.of(subset.observed[0], modifier, subset.design, codes), numbers


@dataclass
class Skipped:
    """The comparisons that cannot be estimated, by the reason."""

    names: dict[str, list[str]] = field(default_factory=dict)

    def add(self, subset: Hypothesis, names: Iterable[str], reason: str) -> None:
        """Enter some of a subset's comparisons. The `reason` is the end of a sentence."""
        for name in names:
            self.names.setdefault(reason, []).append(str(replace(subset.comparison, level=name)))

    def vectors(
        self, subset: Hypothesis, model: LinearModel, contrast: Contrast
    ) -> dict[str, Floats]:
        """Return the `contrast_vectors` that can be estimated, and enter the others."""
        try:
            vectors, lost = model.contrast_vectors(contrast)
        except DataError as error:
            self.add(subset, [contrast.name], str(error))
            return {}
        self.add(subset, lost, "a cell of the design is empty or confounded")
        return vectors

    def report(self, is_any_left: bool, journal: Journal) -> None:
        """Warn of them, or raise a `DataError` if no comparison is left."""
        for reason, names in self.names.items():
            if not is_any_left:
                raise DataError(f"{examples(names)} cannot be estimated: {reason}.")
            journal.warn(f"Skipped {examples(names, 8)}: {reason}.")


def note_curves(models: Iterable[LinearModel], journal: Journal) -> None:
    """Say which covariates are curves, since a formula would suggest lines."""
    if curved := list(dict.fromkeys(name for model in models for name in model.curved)):
        journal.note(
            f"{', '.join(curved)} {'is a curve' if len(curved) == 1 else 'are curves'} in that "
            "model. --linear-covariates fits a line, as the same formula does in limma."
        )
        journal.record(curved_covariates=curved)


def open_design(
    dataset: Dataset, options: ContrastOptions, journal: Journal
) -> tuple[Study, ContrastDesign]:
    """Open the study, and check its response, design and contrasts."""
    if options.transform in NORMALISING and options.transform != "clr":
        journal.note(
            f"{options.command} normalises counts itself, so --transform {options.transform} is "
            "not used."
        )
        options = replace(options, transform="none")
    if options.logged and options.transform in LOG_BASES:
        journal.warn(f"--logged is not used, since --transform {options.transform} sets the base.")
    modifiers = [options.interaction] if options.interaction else []
    names_levels = options.contrast or options.reference is not None
    study, columns = open_study(
        dataset,
        replace(options, match_depth=False),
        journal,
        also=modifiers,
        each=options.each,
        as_levels=[*modifiers, *(options.response if names_levels else ())],
        fewest=3,
    )
    if len(columns) > 1 and not all(variable.is_categorical for variable in columns):
        raise UsageError(
            f"{options.command} takes one number as the response, or columns of levels, which it "
            "crosses."
        )
    response = crossed(columns)
    design = checked_design(dataset, study, (response,), options, journal, checks_room=False)
    whole = Hypothesis((response,), Ech("gaussian", resources=options.resources.serial), design)
    modifier = study.variables[options.interaction] if options.interaction else None
    if modifier is not None and not modifier.is_categorical:
        raise UsageError(f"--interaction needs groups, so {modifier.name} cannot be --continuous.")
    contrasts = _contrasts(response, options, journal)
    return study, ContrastDesign(list(within_each(study, whole, options.each)), modifier, contrasts)


def _contrasts(response: Variable, options: ContrastOptions, journal: Journal) -> list[Contrast]:
    levels = response.levels
    if levels is None:
        if options.contrast or options.reference is not None:
            raise UsageError(
                f"--contrast and --reference need levels, and {response.name} is a number."
            )
        return [Contrast(response.name, {})]
    if options.contrast:
        distinct: dict[frozenset[tuple[str, float]], Contrast] = {}
        for contrast in (parsed(text, levels, response.name) for text in options.contrast):
            distinct.setdefault(frozenset(contrast.weights.items()), contrast)
        return list(distinct.values())
    if options.reference is not None:
        return against(level_named(options.reference, response), levels)
    reference = baseline_of(levels)
    journal.note(f"The reference is {reference}; --reference or --contrast chooses another.")
    controls = [level for level in levels if names_a_control(level)]
    if not is_baseline(reference) and controls and reference not in controls:
        journal.warn(
            f"The reference is {reference}, but {controls[0]} looks like the control. To set "
            f"the others against it, pass --reference {shlex.quote(controls[0])}."
        )
    return against(reference, levels)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel:
    """The linear model of one subset. Its variables have a value for each pseudobulk sample."""

    pseudobulk: Pseudobulk
    response: Variable
    modifier: Variable | None
    regression: Regression
    adjusted_variables: Sequence[Variable]  # What else is in the model, at each sample's first row.
    curved: Sequence[str]  # Those of them that are numbers, and enter as curves.

    @classmethod
    def of(
        cls, response: Variable, modifier: Variable | None, design: Design, codes: Ints
    ) -> LinearModel:
        """Build it from variables by row, and from `codes`, each row's pseudobulk sample."""
        replicates = design.replicates or design.units
        pseudobulk = Pseudobulk.from_codes(codes, replicates or Variable("", 1.0 * codes))
        if response.is_categorical:
            response = response.take(pseudobulk.first_rows)
            tested = indicators(response)
        else:
            values = pseudobulk.means(response.values)
            response = Variable(response.name, values)
            tested = ((values - values.mean()) / (values.std() or 1))[:, None]
        intercepts = []
        if modifier is not None:
            modifier = modifier.take(pseudobulk.first_rows)
            groups = indicators(modifier)
            tested = (groups[:, :, None] * tested[:, None]).reshape(pseudobulk.count, -1)
            if not response.is_categorical:
                intercepts.append(groups)
        others = [*design.covariates, design.strata, replicates if pseudobulk.is_within else None]
        return cls(
            pseudobulk=pseudobulk,
            response=response,
            modifier=modifier,
            regression=pseudobulk.regression(tested, design, also_adjusted=intercepts),
            adjusted_variables=[x.take(pseudobulk.first_rows) for x in others if x is not None],
            curved=[
                each.name
                for each in design.covariates
                if not (each.is_categorical or pseudobulk.has_lines(design.linear_covariates))
            ],
        )

    @property
    def adjusted(self) -> list[str]:
        """The names of what else is in the model."""
        return [variable.name for variable in self.adjusted_variables]

    @property
    def groups(self) -> Variable | None:
        """The response's levels crossed with those of `--interaction`, as far as there are any."""
        factors = [x for x in (self.response, self.modifier) if x and x.is_categorical]
        return crossed(factors) if factors else None

    @property
    def clusters(self) -> Ints | None:
        """The replicates, if each has a slope of its own against which the common one is tested."""
        return self.pseudobulk.clusters(self.response)

    @property
    def formula(self) -> str:
        """Its terms, as R would write them."""
        tested = ":".join(each.name for each in (self.response, self.modifier) if each)
        return " + ".join([tested, *self.adjusted])

    @property
    def smallest_level(self) -> float:
        """The size of the smallest level; or for a number, 1 over the largest leverage."""
        if self.response.is_categorical:
            return np.bincount((self.groups or self.response).codes).min()
        centred = self.response.values - self.response.values.mean()
        return 1 / (1 / centred.size + (centred**2).max() / (centred @ centred))

    def contrast_vectors(self, contrast: Contrast) -> tuple[dict[str, Floats], list[str]]:
        """Return the columns' weights for each test of a contrast, and the tests that are lost.

        If none can be estimated, a `DataError` has the end of a sentence that says why.
        """
        levels = self.response.levels or ()
        if absent := [level for level in contrast.weights if level not in levels]:
            raise DataError(f"there is no sample of {absent[0]}")
        if self.response.is_constant:
            raise DataError("the response does not vary")
        if levels:
            weights = np.array([contrast.weights.get(level, 0) for level in levels])
        else:
            weights = np.array([1 / self.response.values.std()])
        width = self.regression.columns.shape[1]
        vectors = {
            name: np.pad(vector, (0, width - vector.size))
            for name, vector in self._by_modifier(contrast.name, weights).items()
        }
        everyone = np.ones((1, self.pseudobulk.count), bool)
        lost = [
            name
            for name, vector in vectors.items()
            if not self.regression.is_estimable(everyone, vector / np.abs(vector).max())[0]
        ]
        if len(lost) == len(vectors):
            causes = ", ".join([*self.adjusted, *([self.modifier.name] if self.modifier else [])])
            raise DataError(f"{self.response.name} cannot be told from {causes}")
        if self.regression.normal_equations(1.0 * everyone)[2][0] >= everyone.size:
            columns = ", ".join([self.response.name, *self.adjusted])
            raise DataError(
                f"{columns} use up all {everyone.size} samples, so no variance can be estimated"
            )
        return {name: x for name, x in vectors.items() if name not in lost}, lost

    def _by_modifier(self, name: str, weights: Floats) -> dict[str, Floats]:
        """Set the contrast in each group of `--interaction` against that in the baseline group."""
        if self.modifier is None:
            return {name: weights}
        groups = self.modifier.levels or ()
        first = groups.index(baseline_of(groups))
        unit = np.eye(len(groups))
        return {
            f"{name} in {group} vs {groups[first]}": np.kron(unit[k] - unit[first], weights)
            for k, group in enumerate(groups)
            if k != first
        }

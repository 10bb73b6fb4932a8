"""Effect sizes: how much a feature differs, beside whether it does. They ignore covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import texts
from eccf_cli.data.names import is_baseline
from eccf_cli.engine import batch as batches
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.effects import DETECTED, RANKS, SQUARES, SUM, level_sums, pair_aucs
from eccf_cli.engine.points import linear_sums
from eccf_cli.journal import Journal
from eccf_cli.methods.screen.cohorts import Cohort
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.own import level_sizes
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.groups import Grouped
from eccf_cli.stats.responses.survival import Survival

BETWEEN_GROUPS = ("log2_fc", "auc", "pct_in", "pct_out", "mean_in", "mean_out", "sd_ratio")
GENOTYPES = ("af", "af_in", "af_out")
NAMES = ("level", "reference")
# Kept with each row until all are known, to tell whether the values are logarithms.
LOWEST, HIGHEST, FRACTIONAL = ".lowest", ".highest", ".fractional"
WELCH = ".welch"  # the t statistic, by which a plot tells a difference that is not in the mean
PRIVATE = (LOWEST, HIGHEST, FRACTIONAL, WELCH)
BASES = {"2": 2.0, "e": np.e, "10": 10.0, "no": None}


@dataclass(frozen=True)
class Effects:
    """Of `problem`'s response. Each of the `levels` is set against the rest, and gives a row.

    Without `levels` there is one row: for two levels, the other against the likelier baseline, and
    for more, each feature's highest against its lowest.
    """

    problem: Problem
    levels: Ints | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        kind = self.problem.kind
        if not isinstance(kind, Grouped):
            return ("concordance" if isinstance(kind, Survival) else "spearman", "af")
        named = NAMES if self.levels is None else ()
        return (*named, *BETWEEN_GROUPS, "af_in", "af_out", *PRIVATE)

    def of(self, cohort: Cohort) -> dict[str, Any]:
        """By column, rows × features. Text has no effect size."""
        batch, kind = cohort.batch, self.problem.kind
        lowest, highest = batch.atom[batch.start], batch.atom[batch.start + batch.n_atoms - 1]
        has_alleles = not {"alt", "allele_1"}.isdisjoint(cohort.block.annotation)  # as dosages do
        is_genotype = (cohort.block.categorical | has_alleles) & (lowest >= 0) & (highest <= 2)
        if isinstance(kind, Grouped):
            found = self._between_groups(cohort, kind)
            for side in ("in", "out"):
                found[f"af_{side}"] = np.where(is_genotype, found[f"mean_{side}"] / 2, np.nan)
            second = batch.atom[batch.start + (batch.n_atoms > 1)]
            fractional = (np.array([lowest, second, highest]) % 1 != 0).any(axis=0)
            found |= {LOWEST: lowest, HIGHEST: highest, FRACTIONAL: 1.0 * fractional}
        else:
            means = (
                batch.anchors + batches.project(batch, np.ones((1, cohort.width)))[:, 0] / batch.n
            )
            found = {
                self.columns[0]: self._trend(cohort),
                "af": np.where(is_genotype, means / 2, np.nan),
            }
        is_text = cohort.block.is_text
        return {name: np.where(is_text, np.nan, own) for name, own in found.items()}

    def _trend(self, cohort: Cohort) -> Floats:
        out, name = np.full(cohort.rows.size, np.nan), self.columns[0]
        if len(self.problem.response) > 1:
            return out
        whole = cohort.batch.n == cohort.width
        if whole.any():
            out[whole] = self.problem.kind.effect(cohort.batch.take(whole))[name]
        for alike, samples in cohort.take(~whole).by_pattern() if not whole.all() else ():
            problem = self.problem.take(samples)
            if not problem.response[0].is_constant:
                out[np.searchsorted(cohort.rows, alike.rows)] = problem.kind.effect(alike.batch)[
                    name
                ]
        return out

    def _between_groups(self, cohort: Cohort, kind: Grouped) -> dict[str, Any]:
        batch, codes, everyone = cohort.batch, kind.groups.codes[0], kind.groups.sizes
        sizes, places = everyone, batches.locate(batch)
        if (batch.n < cohort.width).any():
            sizes = level_sizes(codes, everyone.size, ~np.isnan(cohort.block.dense()))
        sums = level_sums(batch, places, codes, sizes)
        if cohort.block.detected is not None:
            sums[:, :, DETECTED] = level_sizes(codes, everyone.size, cohort.block.detected)
        counts = (np.broadcast_to(each, sums.shape[:2]) for each in (sizes, everyone))
        sums = np.dstack([sums, *counts]).transpose(2, 1, 0)  # sums × levels × features
        names, found = kind.levels.levels or (), {}
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.levels is not None:
                inside = sums[:, self.levels]
                outside, n_in = sums.sum(axis=1, keepdims=True) - inside, inside[-2]
                auc = (inside[RANKS] - n_in * (n_in + 1) / 2) / (n_in * outside[-2])
            else:
                pairs, features = _pairs(names, sums[RANKS] / sums[-2]), np.arange(batch.size)
                inside, outside = (sums[:, side, features][:, None] for side in pairs)
                both = floats(np.vstack([inside[-2], outside[-2]]).T)
                auc = pair_aucs(batch, places, codes, ints(pairs.T), both)[None]
                found = dict(zip(NAMES, texts(names)[pairs], strict=True))
            for side, own in (("in", inside), ("out", outside)):
                found[f"pct_{side}"] = 100 * own[DETECTED] / own[-1]
                mean = batch.anchors + batch.ranges * own[SUM] / own[-2]
                found[f"mean_{side}"] = np.where(
                    np.abs(mean) > 1e-13 * batch.ranges, mean, 0 * mean
                )
            sd_in, sd_out = _deviations(inside), _deviations(outside)
            gap = inside[SUM] / inside[-2] - outside[SUM] / outside[-2]
            welch = gap / np.sqrt(sd_in**2 / inside[-2] + sd_out**2 / outside[-2])
            design = self.problem.design
            if design.is_restricted or design.covariates or design.replicates is not None:
                whole = sums.sum(axis=1)
                spread = (whole[SQUARES] - whole[SUM] ** 2 / whole[-2]) * batch.ranges**2
                welch = np.broadcast_to(self._adjusted_shifts(cohort, spread), welch.shape)
            return found | {"auc": auc, "sd_ratio": sd_in / sd_out, WELCH: welch}

    def _adjusted_shifts(self, cohort: Cohort, sums_of_squares: Floats) -> Floats:
        """As Welch's t, for two levels under the design. It is NaN where there is no such test."""
        problem, batch, design = self.problem, cohort.batch, self.problem.design
        out, whole = np.full(batch.size, np.nan), batch.n == cohort.width
        if len(problem.levels.levels or ()) != 2 or not whole.any():
            return out
        batch = batch.take(whole)
        if design.replicates is not None:
            model = problem.point_model
            p_values = model.p_values(linear_sums(batch, batch.ranges, model.layout))
            out[whole] = -special.ndtri(p_values / 2)
        elif design.basis is not None and not design.is_restricted:
            columns = np.hstack(
                [design.basis, extend_basis(design.basis, problem.levels.values[:, None])]
            )
            parts = batches.project(batch, floats((columns - columns.mean(axis=0)).T))
            left = sums_of_squares[whole] - (parts**2).sum(axis=1)
            out[whole] = parts[:, -1] / np.sqrt(left / (cohort.width - design.rank - 1))
        return out


def _deviations(sums: Floats) -> Floats:
    squares = sums[SQUARES] - sums[SUM] ** 2 / sums[-2]
    return np.sqrt(np.where(squares > 1e-12 * sums[SQUARES], squares, 0) / (sums[-2] - 1))


def _pairs(names: Sequence[str], mean_ranks: Floats) -> Ints:
    """2 × features of levels. Ranks choose, since in a sparse feature one sample can set a mean."""
    if len(names) == 2:
        first, second = map(is_baseline, names)
        return np.tile([[0], [1]] if second and not first else [[1], [0]], mean_ranks.shape[1])
    highest = np.nanargmax(mean_ranks, axis=0)
    others = np.where(np.arange(len(names))[:, None] == highest, np.inf, mean_ranks)
    return np.array([highest, np.nan_to_num(others, nan=1e300).argmin(axis=0)])


def finish(table: pd.DataFrame, logged: str | None, journal: Journal) -> pd.DataFrame:
    """Add the fold changes. `logged` is a key of `BASES`, or None to tell from the values."""
    table = table.drop(columns=[c for c in GENOTYPES if c in table and table[c].isna().all()])
    if "log2_fc" not in table:
        return table
    guess = "" if logged else ", by their look; --logged corrects that"
    logged = logged or _guess_base(table, journal)
    base, inside, outside = BASES[logged], table["mean_in"], table["mean_out"]
    with np.errstate(divide="ignore", invalid="ignore"):
        if base is None:
            change = np.log2(inside / outside).where((inside >= 0) & (outside >= 0))
        else:
            change = (inside - outside) * np.log2(base)
    how = "not logged" if base is None else f"logged in base {logged}"
    journal.note(f"For log2_fc, the values are taken as {how}{guess}.")
    journal.record(logged=logged)
    return table.assign(log2_fc=change)


def _guess_base(table: pd.DataFrame, journal: Journal) -> str:
    lowest, highest, middle = table[LOWEST], table[HIGHEST], table["mean_out"]
    if not table[FRACTIONAL].mean() > 0.5 or highest.max() > 40:
        return "no"
    if (lowest < 0).mean() > 0.9 and (middle.abs() < 0.1 * (highest - lowest)).mean() > 0.9:
        journal.note(
            "The features look centred or scaled, so means and percentages say little of "
            "abundance. An .h5ad file may have the values from before in --layer raw."
        )
    detected = table["pct_out"].mean() / 100
    if lowest.min() >= 0 and not 2 < highest.max() < 8 * middle.mean() / detected:
        return "no"  # shares, or the long tail of abundances
    return "e" if lowest.min() >= 0 and detected < 0.6 else "2"  # single cells use log1p

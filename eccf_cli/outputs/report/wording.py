"""A result in words: its finding in a sentence, and a key to its columns."""

import re
from typing import Any

import pandas as pd

from eccf_cli.data.names import readable_names
from eccf_cli.errors import counted
from eccf_cli.outputs.plots.style import chance

_KEYS = {
    "rank": "The place in the order, from 1.",
    "feature": "The feature's id in the matrix.",
    "score": "How strongly it depends on the response. Larger is stronger.",
    "adjusted": "The score, moved so that chance alone gives 0 on average.",
    "n": "The number of samples used.",
    "p_value": "How often chance alone would give evidence this strong.",
    "q_value": "The false discovery rate at which it would just be called a hit.",
    "direction": "The level with the highest mean, or which way the feature goes with the "
    "response.",
    "selected": "Whether it is among the chosen features.",
    "status": "ok, or why it has no score: constant, too_few samples, or filtered as rare.",
    "subset": "The part of the samples that this row is about.",
    "level": "The group that this row is about.",
    "reference": "The group that it is compared with.",
    "log2_fc": "The log₂ fold change of the level over the reference.",
    "auc": "The chance that a sample of the level is higher than one of the reference.",
    "pct_in": "The percentage of the level's samples in which the feature is detected.",
    "pct_out": "The same for the reference.",
    "mean_in": "The level's mean, after any transform.",
    "mean_out": "The reference's mean.",
    "sd_ratio": "The level's standard deviation over the reference's.",
    "af": "The frequency of the counted allele.",
    "af_in": "The frequency of the counted allele in the level.",
    "af_out": "The same in the reference.",
    "spearman": "The rank correlation with the response.",
    "concordance": "The share of pairs in which the earlier event has the higher value.",
    "size": "The number of the set's members that the matrix has.",
    "best_kernel": "The kernel that gave the strongest evidence.",
    "pattern": "A description of the dependence. It is not a test.",
    "measure": "The measure of dependence.",
    "statistic": "The measure's value, before it is scaled to a score.",
    "null": "How the p-value was obtained.",
    "permutations": "The number of arrangements behind the p-value.",
    "source": "The term, or the pair of levels, that the row tests.",
    "term": "The term that the pair of levels belongs to.",
    "df": "The degrees of freedom.",
    "sum_sq": "The variation that it accounts for, in the kernel's space.",
    "mean_sq": "That variation for each degree of freedom.",
    "F": "Its mean square over the residual's.",
    "r2": "Its share of all the variation.",
    "stage": "Whether it was selected by its own score (marginal) or in stage two (conditional).",
    "conditional_score": "Its dependence on the response and all other features together.",
    "role": "Whether it was conditioned on (given) or ranked (candidate).",
    "mc": "How well it predicts the response's mean, alone.",
    "cmc": "How well it does so given the conditioning set.",
}


def key_of(column: str) -> str:
    if re.fullmatch(r"dir\d+", column):
        return f"The feature's weight in direction {column[3:]}, in its own units."
    return _KEYS.get(column, "Annotation, as the input files have it.")


def finding(table: pd.DataFrame, record: dict[str, Any]) -> str:
    settings = record["settings"]
    response = ", ".join(settings["response"])
    if "source" in table:
        terms = table.iloc[: table["source"].str.startswith("Residual").argmax()]
        what = "the spread about the groups' centres" if settings["dispersion"] else "the variation"
        parts = [f"{t.source} explains {t.r2:.1%}{_p(t.p_value)}" for t in terms.itertuples()]
        return f"Of {what}, {'; '.join(parts)}."
    if "measure" in table:
        p_value = table["p_value"].iat[0]
        if pd.isna(p_value):
            return f"The features' dependence on {response} scores {table['score'].iat[0]:.3g}."
        verdict = "depend" if p_value <= 0.05 else "show no clear dependence"
        return f"The features, taken together, {verdict} on {response}{_p(p_value)}."
    if "dir1" in table:
        fitted = f"{counted(settings['dim'], 'direction')} in {counted(len(table), 'feature')}"
        if cv := record.get("cv"):
            quality = f"{cv['metric'].replace('r2', 'R²')} of {cv['score']:.2f}"
            return (
                f"With {fitted}, {response} has a held-out {quality}, against "
                f"{cv['baseline']:.2f} by chance."
            )
        return f"eccf fitted {fitted} to {response}. It was not checked on held-out samples."
    return _of_ranking(table, settings, response)


def _p(value: float) -> str:
    return "" if pd.isna(value) else f" ({chance('p', value)})"


def _of_ranking(table: pd.DataFrame, settings: dict[str, Any], response: str) -> str:
    noun, level = "gene set" if "size" in table else "feature", settings.get("fdr") or 0.05
    tested = counted(table.loc[table["status"] == "ok", "feature"].nunique(), noun)
    if "q_value" not in table or table["q_value"].isna().all():
        chosen = table[table["selected"]]
        return f"Of {tested}, {len(chosen):,} were selected for {response}{_led_by(chosen)}."
    if settings.get("direction"):
        markers, levels = table[table["selected"]], table["level"].nunique()
        return (
            f"{counted(len(markers), 'marker')} were found among {tested} at a false discovery "
            "rate "
            f"of {level:g}, for {markers['level'].nunique():,} of {counted(levels, 'level')} of "
            f"{response}."
        )
    hits = (
        table[table["q_value"] <= level]
        .sort_values("rank", kind="stable")
        .drop_duplicates("feature")
    )
    where = " in at least one comparison" if table["rank"].duplicated().any() else ""
    count = (
        f"{len(hits):,} depend" if len(hits) > 1 else f"{'one' if len(hits) else 'none'} depends"
    )
    return (
        f"Of {tested}, {count} on {response}{where} at a false discovery rate of "
        f"{level:g}{_led_by(hits)}."
    )


def _led_by(table: pd.DataFrame) -> str:
    top = table.head(3)
    names = readable_names(top["feature"].tolist(), dict(top.items()))
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"{', led by' if len(table) > 3 else ':'} {listed}" if names else ""

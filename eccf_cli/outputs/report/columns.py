"""The key to a report's columns."""

import re

ANNOTATION = "Annotation, as the input files have it."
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
    "status": "ok, or why it has no score: such as constant, too_few samples or low_count.",
    "subset": "The part of the samples that this row is about.",
    "level": "The group that this row is about.",
    "reference": "The group that it is compared with.",
    "log2_fc": "The log₂ fold change of the level over the reference.",
    "estimate": "The log₂ fold change, the slope per SD of the response, or the log hazard ratio "
    "per SD of the feature, with the design in the model.",
    "ci_low": "The lower end of its 95% confidence interval.",
    "ci_high": "The upper end.",
    "contrast": "What is compared with what.",
    "mean_log2_cpm": "The mean of the log₂ counts per million, or of the log₂ values.",
    "p_mean": "The p-value of the test of means.",
    "p_distribution": "The p-value of the test of whole distributions.",
    "log2_ratio": "The log₂ ratio of spreads: of the true levels' CVs for counts, and otherwise of "
    "standard deviations.",
    "p_any": "The p-value for any change in spread, even one that the mean explains.",
    "q_any": "The false discovery rate for that.",
    "scale": "The width of the grid that shows the trend best, in the coordinates' units.",
    "detected": "A feature's rows that are not zero, or a sample's features.",
    "module": "Its group, among hits whose smoothed levels have a like shape.",
    "correlation": "The mean correlation of the set's genes, once the design is allowed for.",
    "sample": "The sample's id, or the replicate's.",
    "predicted": "The likeliest level, or the predicted number.",
    "probability": "The model's chance of that level.",
    "depth": "Its number of reads.",
    "median": "Its median log₂ value.",
    "median_correlation": "Its median correlation with the other samples.",
    "response": "The response that this row is about.",
    "distance": "The bases by which the feature lies after the response, or before it if negative.",
    "set": "The gene set's name.",
    "leading_features": "The set's members that go furthest in its direction.",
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
    "form": "How it enters the model: as a line, as a curve, or in a product with another. "
    "It is other if it was chosen for something else, such as the spread that it gives.",
    "stability": "The share of the cross-validation's folds that chose it.",
    "substitutes": "Features that are like it, and would also pass in its place.",
    "stage": "Whether it was selected by its own score (marginal) or in stage two (conditional).",
    "conditional_score": (
        "Its dependence on all other features together, more than on the response."
    ),
    "role": "Whether it was conditioned on (given) or ranked (candidate).",
    "mc": "How well it predicts the response's mean, alone.",
    "cmc": "How well it does so given the conditioning set.",
}


def key_of(column: str) -> str:
    if re.fullmatch(r"dir\d+", column):
        return f"The feature's weight in direction {column[3:]}, in its own units."
    if column.startswith("score_"):
        return f"The model's chance of {column[6:]}."
    if re.fullmatch(r"pc\d", column):
        return f"Its score on principal component {column[2:]}."
    if column.startswith("peak_"):
        return f"The {column[5:]} at which its smoothed level is highest."
    return _KEYS[column]

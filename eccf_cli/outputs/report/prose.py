"""A methods paragraph that fits the settings of a run, with the works that it cites."""

from collections.abc import Iterator
from typing import Any

from eccf_cli.outputs.report.references import REFERENCES
from eccf_cli.stats.measures import MEASURES
from eccf_cli.stats.nulls import NULLS

_TRANSFORMS = {
    "log": "natural logarithms",
    "log1p": "log(1 + x)",
    "logcpm": "log₂(1 + counts per million)",
    "lognorm": "ln(1 + counts per 10,000)",
    "proportion": "their shares of each sample's total",
    "clr": "centred log-ratios",
    "rank": "their ranks",
}
Settings = dict[str, Any]


def methods_paragraph(command: str, record: dict[str, Any]) -> tuple[str, list[str]]:
    settings, version = record["settings"], record["versions"]["eccf"]
    sentences = [f"{settings['samples']:,} samples were analysed with eccf {version}."]
    sentences += _preparation(settings)
    sentences += _ANALYSES[command](settings, ", ".join(settings["response"]))
    sentences += _design(settings, command)
    sentences += _p_values(settings, is_screen=_ANALYSES[command] is _screen)
    if cv := record.get("cv"):
        repeated = "The screen and the fit were" if settings["screened"] else "The fit was"
        whole = (
            f", each {settings['replicates']} held out whole" if settings.get("replicates") else ""
        )
        sentences.append(
            f"{repeated} repeated in {cv['folds']} folds{whole}. Prediction from the "
            f"{settings['neighbours']} nearest neighbours had a held-out "
            f"{cv['metric'].replace('r2', 'R²')} of {cv['score']:.3f}, against "
            f"{cv['baseline']:.3f} without the features."
        )
    text = " ".join(sentences)
    cited = (key for key in REFERENCES if key in text or f"{key[:-5]} ({key[-4:]})" in text)
    return text, [f"{key[:-5]} ({key[-4:]}). {REFERENCES[key]}" for key in cited]


def _preparation(settings: Settings) -> Iterator[str]:
    if settings.get("feature_type"):
        yield f"Only features of the type {settings['feature_type']} were used."
    if least := settings.get("min_detected"):
        count = f"{least:.4g}" if least >= 1 else f"{100 * least:.4g}% of the"
        yield f"Features detected in fewer than {count} samples were set aside."
    if settings["transform"] in _TRANSFORMS:
        yield f"Values were replaced by {_TRANSFORMS[settings['transform']]}."
    if settings.get("missing") == "include":
        yield "A missing value counted as a value of its own."
    if settings.get("pool"):
        yield f"Levels were pooled ({'; '.join(settings['pool'])})."
    is_continuous = any(each["type"] == "continuous" for each in settings["response"].values())
    if settings.get("slices") and is_continuous:
        yield f"The response was cut into {settings['slices']} slices."
    if settings.get("order"):
        yield f"The response's levels were taken as ordered ({' < '.join(settings['order'])})."
    if event := settings.get("event"):
        yield (
            f"The response was a censored time, with {event['events']:,} events ({event['column']} "
            f"= {', '.join(event['values'])}), and entered through its martingale increments "
            "(compare Fernández et al. 2023)."
        )


def _measure(settings: Settings) -> str:
    names, kernels = settings["measure"], settings["kernel"]
    pairs = zip(names, kernels, strict=True) if isinstance(names, list) else [(names, kernels)]
    phrases = []
    for name, kernel in pairs:
        if kernel == "adaptive":
            kernel = "Gaussian, distance and rank kernels"
        elif kernel in ("distance", "linear"):
            kernel = f"{kernel} kernel"
        else:
            width = f" of bandwidth {settings['bandwidth']:g}" if settings.get("bandwidth") else ""
            width = width or (" at the median bandwidth" if name == "ech" else "")
            kernel = (
                f"{'inverse multiquadric' if kernel == 'imq' else kernel.title()} kernel{width}"
            )
        phrases.append(MEASURES[name].title + ("" if name == "dcor" else f" with the {kernel}"))
    return " and by ".join(phrases)


def _screen(settings: Settings, response: str) -> Iterator[str]:
    subject = "Each gene set, taken jointly," if settings.get("sets") else "Each feature"
    against = response
    if settings.get("one_vs_rest") or settings.get("reference") is not None:
        against = f"each level of {response} against {settings.get('reference') or 'the rest'}"
    within = f", within each {', '.join(settings['each'])}," if settings.get("each") else ""
    yield f"{subject} was scored for dependence on {against}{within} by {_measure(settings)}."
    if direction := settings.get("direction"):
        way = {"up": "higher", "down": "lower"}.get(direction)
        also = f", and a {way} mean and mean rank in their level" if way else ""
        yield f"Markers had q ≤ {settings['fdr']:g}{also}."


def _test(settings: Settings, response: str) -> Iterator[str]:
    given = f", given {', '.join(settings['given'])}," if settings["given"] else ""
    yield f"Independence of the features and {response}{given} was tested by {_measure(settings)}."
    if settings["weight"] == "density":
        estimator = ", in its unbiased form" if settings["unbiased"] else ""
        yield f"The criterion was weighted by the response's density{estimator}."
    if settings["symmetric"]:
        yield "Its two directions were added."


def _kanova(settings: Settings, response: str) -> Iterator[str]:
    distances = "the given" if settings["metric"] == "given" else settings["metric"]
    yield (
        f"A kernel ANOVA of {distances} distances on {' + '.join(settings['terms'])} used "
        f"{_measure(settings)}."
    )
    if settings["residuals"]:
        yield "Each level's mean was removed first."
    if settings["dispersion"]:
        yield "It compared the samples' distances to their groups' centroids (Anderson 2006)."
    if len(settings["terms"]) > 1:
        yield f"Sums of squares were {'marginal' if settings['by'] == 'margin' else 'sequential'}."
        if settings["null"] in ("permutation", "exact") and not settings["units"]:
            yield "Residuals of the reduced model were permuted (Freedman and Lane 1983)."
    if settings["pairwise"]:
        yield "Tests of pairs of levels were adjusted for the FDR (Benjamini and Hochberg 1995)."


def _svs(settings: Settings, response: str) -> Iterator[str]:
    yield (
        f"Sufficient variable selection (Yang, Yin and Zhang 2019; Ke 2019) for {response}, by "
        f"{_measure(settings)}, kept {settings['top'] - settings['stage_two']} features by their "
        f"marginal score and {settings['stage_two']} more by the {settings['path']} path."
    )


def _cmc(settings: Settings, response: str) -> Iterator[str]:
    target = f"{settings['quantile']:g} quantile" if settings["quantile"] else "mean"
    yield (
        f"Features were screened for an effect on the {target} of {response}, given "
        f"{', '.join(settings['given'])}, by {_measure(settings)}; {settings['top']} were kept."
    )


def _sdr(settings: Settings, response: str) -> Iterator[str]:
    if settings["screened"]:
        yield (
            f"The top {settings['top']} features were chosen by {MEASURES['ech'].title} with the "
            "Gaussian kernel."
        )
    method = "the expected conditional difference (Sheng and Yuan 2023)"
    if settings["kernel"] == "gaussian":
        method = f"{MEASURES['ech'].title} with a Gaussian kernel of fixed width (Ke 2019)"
    fitted = "One direction was" if settings["dim"] == 1 else f"{settings['dim']} directions were"
    cut = f", cut into {settings['default_slices']} slices," if settings["default_slices"] else ""
    yield f"{fitted} fitted to {response}{cut} by maximising {method}."
    if settings["dim_estimated"]:
        yield "Their number was estimated from directions fitted to nearest neighbours."


_ANALYSES = {
    "screen": _screen,
    "markers": _screen,
    "merge": _screen,
    "test": _test,
    "kanova": _kanova,
    "svs": _svs,
    "cmc-screen": _cmc,
    "sdr": _sdr,
}


def _design(settings: Settings, command: str) -> Iterator[str]:
    if settings.get("replicates") and command != "sdr":
        how = "between" if settings.get("replicate_layout") == "between" else "within"
        level = "Each term was tested at its own level."
        level = level if command == "kanova" else f"Comparisons were made {how} replicates."
        yield f"Each {settings['replicates']} counted as one replicate. {level}"
    if settings.get("covariates"):
        form = "a line" if settings.get("linear_covariates") else "a cubic in its ranks"
        if settings.get("replicates") and not settings.get("linear_covariates"):
            form += ", or a line below 15 points"
        yield (
            f"The effect of {', '.join(settings['covariates'])} was removed from the kernel; any "
            f"continuous covariate entered as {form}."
        )
    if settings.get("strata"):
        yield f"Permutations stayed within each {settings['strata']}."
    if settings.get("units"):
        yield f"Each {settings['units']} was permuted as a whole."


def _p_values(settings: Settings, is_screen: bool) -> Iterator[str]:
    null, count = settings.get("null", "none"), settings.get("permutations") or 0
    if null == "none":
        return
    source = NULLS[settings.get("null_in_full") or null].source(count, is_screen)
    yield f"P-values came from {source}."
    if settings.get("joins_linear"):
        yield "That p-value was joined with the linear kernel's, which tests the means."
    if settings.get("share_variance"):
        yield "For the means, residual variances were shared across features (Smyth 2004)."
    if "adaptive" in settings["kernel"] or settings.get("joins_linear"):
        by_curve = null in ("moments", "replicates")
        rule = "Cauchy combination (Liu and Xie 2020)" if by_curve else "smallest p-value"
        yield f"The kernels were combined by their {rule}."
    if is_screen:
        yield "P-values were adjusted for the false discovery rate (Benjamini and Hochberg 1995)."
